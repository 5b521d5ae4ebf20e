"""Warnings about columns that are probably not what the caller takes them for."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from odrl_torch.data.cells import as_text, is_blank
from odrl_torch.data.columns import are_sentences
from odrl_torch.data.features import require_table
from odrl_torch.data.schema import Column
from odrl_torch.data.study import Study
from odrl_torch.errors import DataWarning, ValidityWarning, warn

_FEWEST_ROWS = 30
_MOST_ROWS = 4096
_MOST_BINS = 64
_DETERMINED = 0.9  # the share of a target's variance that one covariate must explain
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|mrn)([\W_].*)?|unnamed.*|index|rownames?|key"
    r"|(p|pt|pat|patient|subj|subject|user|case|person|customer|record|row)[\W_]?(id|idnum|no|num|number))"
    r"|.*[a-z](ID|Id)"
)
_PERSON = r"u?subj|subject|pat|patient|participant|respondent|person|individual|user|customer|client|member"
_PERSON_NAME = re.compile(
    rf"(?i)id|mrn|eid|seqn|{_PERSON}|({_PERSON}|p|pt)[\W_]?(id|idnum|no|nr|num|number|code|key)|id[\W_]?({_PERSON})"
)
_FEWEST_IDS, _REPEATED_SHARE = 10, 0.02  # fewer IDs are labels, and fewer repeats move no interval
_SWITCHES = 0.05  # of those that chance would give: with fewer, an ID's rows were assigned together
_HARM_NAME = re.compile(
    r"(?i)(?<![a-z])(death|died|dead|dth|deceased|mortality|relapse|readmi|churn|adverse)"
)
_NEGATION = re.compile(r"(?i)(?<![a-z])(no|not|non|without|free)(?![a-z])")
_MISSING_CODE = re.compile(r"-?(9+|9{2,}[78]|7{3,}|8{3,})")
_STRAY_ROWS, _STRAY_SHARE = 10, 0.05  # an arm below both, beside the largest, may be a slip of the keyboard


def warn_about_study(study: Study) -> None:
    """Warn of IDs, leaks, codes for missing, stray arms, and an outcome that may run the wrong way."""
    if len(study) < _FEWEST_ROWS:
        return
    warn_about_outcome(study)
    _warn_about_direction(study)
    _warn_about_arms(study)
    warn_about_columns(study, range(len(study.covariates.schema.columns)))


def warn_about_columns(study: Study, positions: Iterable[int]) -> None:
    """Warn of IDs, leaks and codes for missing among the covariates at ``positions``."""
    if len(study) < _FEWEST_ROWS or study.covariates.table is None:
        return
    if len(study) > _MOST_ROWS:
        study = study.take(np.sort(np.random.default_rng(0).choice(len(study), _MOST_ROWS, replace=False)))
    # The outcome is ranked, so that a few extreme values cannot carry its variance.
    _, rank, count = np.unique(study.outcome, return_inverse=True, return_counts=True)
    outcome = (np.cumsum(count) - count / 2)[rank]
    targets = np.column_stack([outcome, study.arm[:, None] == np.arange(study.n_arms)])
    targets -= targets.mean(axis=0)
    table = require_table(study.covariates, "A check of the columns")
    for j in positions:
        column, values = table.schema.columns[j], table.values[:, j]
        if fault := _fault(column, values, targets, study):
            words, remedy = fault
            warn(f"Column {column.name!r} {words}", DataWarning, remedies=[remedy])


def warn_about_outcome(study: Study) -> None:
    """Warn of an outcome that holds a code for missing, which would decide every mean."""
    if len(study) >= _FEWEST_ROWS and (fault := _missing_code(study.outcome)):
        warn(f"The outcome {study.coding.outcome_name!r} {fault} remove those rows.", DataWarning)


def id_columns(names: Iterable[str]) -> list[str]:
    """Those names that read as an ID. Beside CDISC's USUBJID, the others are unique only within a site."""
    names = [name for name in names if _PERSON_NAME.fullmatch(name) or _ID_NAME.fullmatch(name)]
    return [name for name in names if name.upper() == "USUBJID"] or names


def warn_of_repeated_ids(parts: Iterable[pd.DataFrame], treatment: pd.Series) -> None:
    """Warn if rows share a person's ID, or another ID whose rows all had one treatment."""
    arm = pd.factorize(treatment)[0]
    for name, cells in pd.concat(part.apply(_hashed) for part in parts).items():
        present = cells.to_numpy() != 0
        distinct, first, codes = np.unique(cells[present], return_index=True, return_inverse=True)
        repeated = len(codes) - len(distinct)
        if len(distinct) < _FEWEST_IDS or repeated < _REPEATED_SHARE * len(cells):
            continue
        switched = np.count_nonzero(arm[present] != arm[present][first][codes]) / repeated
        by_chance = 1 - np.sum((np.bincount(arm + 1) / len(arm)) ** 2)
        if _PERSON_NAME.fullmatch(str(name)) or switched < _SWITCHES * by_chance:
            warn(
                f"The {len(codes):,} rows have only {len(distinct):,} different values of {name!r}. Rows of "
                "one person or cluster are not independent, so the intervals will be too narrow. Give "
                f"groups={name!r}, or keep one row for each person.",
                ValidityWarning,
                remedies=("groups", "where"),
            )
            return


def _hashed(ids: pd.Series) -> np.ndarray:
    """A number for each ID, which takes less memory than its text, and 0 for a blank."""
    return pd.util.hash_array(ids.astype(str).to_numpy(object)) * ~is_blank(ids)


def _warn_about_direction(study: Study) -> None:
    coding, name = study.coding, study.coding.outcome_name
    unstated = coding.higher_is_better and coding.good_outcome is None
    names_a_harm = _HARM_NAME.search(name) and not _NEGATION.search(name)
    if unstated and names_a_harm and np.isin(study.outcome, (0, 1)).all():
        warn(
            f"The rule will make {name!r} = 1 more likely. If 0 is the better outcome, give good_outcome=0. "
            "If 1 is, give good_outcome=1 to confirm it.",
            DataWarning,
        )


def _warn_about_arms(study: Study) -> None:
    sizes = np.bincount(study.arm, minlength=study.n_arms)
    for label, size in zip(study.coding.labels, sizes, strict=True):
        if size < min(_STRAY_ROWS, _STRAY_SHARE * sizes.max()):
            warn(
                f"Arm {label!r} of {study.coding.treatment_name!r} has only {size} rows, too few to learn "
                "from. If the label is mistyped or means missing, correct it or leave that arm out.",
                DataWarning,
                remedies=("arms",),
            )


def _missing_code(values: np.ndarray) -> str | None:
    """The start of a warning, where an extreme such as -999 or 99 stands apart from all the other values."""
    values = values[~np.isnan(values)]
    for code in (values.min(), values.max()):
        if not _MISSING_CODE.fullmatch(as_text(code)) or not len(rest := values[values != code]):
            continue
        low, high = rest.min(), rest.max()
        if low < high and (max(low - code, code - high) > high - low or code < 0 <= low):
            return f"is {as_text(code)} in places, far from all its other values. If that code means missing,"
    return None


def _fault(column: Column, values: np.ndarray, targets: np.ndarray, study: Study) -> tuple[str, str] | None:
    """What is wrong with a column, and the remedy's name."""
    order = np.argsort(values)
    ordered = values[order]
    changes = np.flatnonzero((ordered[1:] != ordered[:-1]) & ~np.isnan(ordered[:-1])) + 1
    present = int(np.count_nonzero(~np.isnan(values)))
    if not present:
        return "is empty. Check how the table was made, or drop the column.", "drop"
    if column.levels and len(changes) > max(present / 2, _FEWEST_ROWS / 2) and are_sentences(column.levels):
        return (
            "looks like free text, and is read as a category with a level for each wording. "
            "Name it in text= to embed it, or drop it."
        ), "drop"
    if _looks_like_id(column, values, len(changes) + 1, present):
        return "looks like an ID, which says nothing about a new subject. If it is one, drop it.", "drop"
    if column.levels is None and (fault := _missing_code(values)):
        return f"{fault} mark it as missing.", "missing"
    starts = np.append(0, changes)
    if column.levels is None:
        # Bins of similar size that never split a tie, with the missing values in one of their own.
        n_bins = min(_MOST_BINS, len(values) // 5)
        if len(starts) > n_bins:
            starts = starts[(np.diff(starts * n_bins // len(values), prepend=-1) > 0) | (starts == present)]
    explained = _explained(targets[order], starts)
    if explained[1:].max() >= _DETERMINED:
        return (
            f"almost fully determines the treatment {study.coding.treatment_name!r}. If it was recorded "
            "after the treatment was chosen, drop it. If it decided the treatment, the arms cannot be "
            "compared."
        ), "drop"
    if explained[0] >= _DETERMINED:
        return (
            f"almost fully determines the outcome {study.coding.outcome_name!r}. Unless it is known before "
            "the treatment is chosen, drop it: it would hide the treatment's effect."
        ), "drop"
    return None


def _looks_like_id(column: Column, values: np.ndarray, n_distinct: int, present: int) -> bool:
    if present < _FEWEST_ROWS:
        return False
    if column.levels is not None:
        return n_distinct > 0.9 * present
    if n_distinct < 0.1 * present or (values != np.round(values))[~np.isnan(values)].any():
        return False
    # Whole numbers: an ID is named as one, counts the rows, or fills its range with no repeat.
    unique = n_distinct == len(values)
    dense = unique and np.ptp(values) < 2 * len(values)
    return bool(_ID_NAME.fullmatch(column.name) or dense or (unique and (np.diff(values) > 0).all()))


def _explained(targets: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The adjusted R^2 of each centred target on the runs of rows that begin at ``starts``."""
    n, n_runs = len(targets), len(starts)
    if n_runs > n / 2:
        return np.zeros(targets.shape[1])
    between = (np.add.reduceat(targets, starts) ** 2 / np.diff(starts, append=n)[:, None]).sum(axis=0)
    total = np.einsum("ij,ij->j", targets, targets)
    # A target that is non-zero in a row or two can be matched by chance.
    varied = np.minimum((targets > 0).sum(axis=0), (targets < 0).sum(axis=0)) >= 5
    share = np.divide(between, total, out=np.zeros_like(total), where=varied)
    return 1 - (1 - share) * (n - 1) / (n - n_runs)
