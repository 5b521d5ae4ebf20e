"""Warnings about covariates that should probably not be covariates."""

import re

import numpy as np

from odrl_torch.data.schema import Column
from odrl_torch.data.study import Study
from odrl_torch.errors import warn

_FEWEST_ROWS = 30
_MOST_ROWS = 4096
_MOST_BINS = 64
_DETERMINED = 0.9  # the share of a target's variance that one covariate must explain
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|mrn)([\W_].*)?|unnamed.*|index|rownames?|key"
    r"|(p|pt|pat|patient|subj|subject|user|case|person|customer|record|row)[\W_]?(id|idnum|no|num|number))"
    r"|.*[a-z](ID|Id)"
)


def warn_about_covariates(study: Study) -> None:
    """Warn of covariates that look like IDs, or that all but determine the treatment or the outcome."""
    if len(study) < _FEWEST_ROWS:
        return
    if len(study) > _MOST_ROWS:
        study = study.take(np.sort(np.random.default_rng(0).choice(len(study), _MOST_ROWS, replace=False)))
    # The outcome is ranked, so that a few extreme values cannot carry its variance.
    _, rank, count = np.unique(study.outcome, return_inverse=True, return_counts=True)
    outcome = (np.cumsum(count) - count / 2)[rank]
    targets = np.column_stack([outcome, study.arm[:, None] == np.arange(study.n_arms)])
    targets -= targets.mean(axis=0)
    for column, values in zip(study.covariates.schema.columns, study.covariates.values.T, strict=True):
        if fault := _fault(column, values, targets, study):
            warn(f"Column {column.name!r} {fault}")


def _fault(column: Column, values: np.ndarray, targets: np.ndarray, study: Study) -> str | None:
    order = np.argsort(values)
    ordered = values[order]
    changes = np.flatnonzero((ordered[1:] != ordered[:-1]) & ~np.isnan(ordered[:-1])) + 1
    present = int(np.count_nonzero(~np.isnan(values)))
    if not present:
        return "is empty. Check the export, or drop it (--drop)."
    if _looks_like_id(column, values, len(changes) + 1, present):
        return "looks like an ID, which says nothing about a new subject. If it is one, drop it (--drop)."
    starts = np.append(0, changes)
    if column.levels is None:
        # Bins of similar size that never split a tie, with the gaps in one of their own.
        n_bins = min(_MOST_BINS, len(values) // 5)
        if len(starts) > n_bins:
            starts = starts[(np.diff(starts * n_bins // len(values), prepend=-1) > 0) | (starts == present)]
    explained = _explained(targets[order], starts)
    if explained[1:].max() >= _DETERMINED:
        return (
            f"all but determines the treatment {study.coding.treatment_name!r}. If it was recorded after the "
            "treatment was chosen, drop it (--drop). If it decided the treatment, the arms cannot be "
            "compared."
        )
    if explained[0] >= _DETERMINED:
        return (
            f"all but determines the outcome {study.coding.outcome_name!r}. Unless it is known before the "
            "treatment is chosen, drop it (--drop): it would hide the treatment's effect."
        )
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
