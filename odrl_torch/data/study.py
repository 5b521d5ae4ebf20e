"""A study's checked and encoded columns, which both stages and the evaluation work from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.data.by_arm import as_cost, as_propensity, warn_if_contradicted
from odrl_torch.data.cells import Label
from odrl_torch.data.coding import Coding, infer_coding
from odrl_torch.data.features import Features, Repeats, read_features, require_table
from odrl_torch.data.frames import (
    as_column,
    as_groups,
    as_native,
    as_numbers,
    as_weights,
    check_aligned,
    find_columns,
)
from odrl_torch.data.outcomes import Dropped, missing_outcomes, with_placeholders
from odrl_torch.data.schema import Schema
from odrl_torch.errors import DataWarning, InputError, warn

__all__ = ["Coding", "Study", "make_study"]


@dataclass(frozen=True, eq=False)
class Study:
    """The rows of a study.

    Attributes:
        covariates: All that the nuisances adjust for.
        outcome: On y's own scale and sign; for two labels, 1 for the good one and 0 for the other.
        arm: Indexes into ``coding.labels``, so 0 is the control.
        coding: The caller's labels and the outcome's direction.
        propensity: Known probabilities of shape (n, arms), or None.
        weight: Sample weights with mean 1, or None.
        groups: Cluster codes, or None.
        cost: Costs of shape (n, arms) in the outcome's units, or None.
        tailor: The positions of the covariates that the rule may read, or None for all.
        observed: Whether each outcome was observed, or None if all were. The others hold a placeholder.
        dropped: The caller's rows that were left out for a missing outcome, or None.
        repeats: How the rows were found to repeat, where no groups were given.
        harms: Further outcomes that a limit bounds, with a column for each, or None.
    """

    covariates: Features
    outcome: np.ndarray
    arm: np.ndarray
    coding: Coding
    propensity: np.ndarray | None = None
    weight: np.ndarray | None = None
    groups: np.ndarray | None = None
    cost: np.ndarray | None = None
    tailor: tuple[int, ...] | None = None
    observed: np.ndarray | None = None
    dropped: Dropped | None = None
    repeats: Repeats | None = None
    harms: np.ndarray | None = None

    def __post_init__(self) -> None:
        memory.spill_fields(self)

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def n_arms(self) -> int:
        """The number of arms, the control included."""
        return len(self.coding.labels)

    @property
    def weights(self) -> np.ndarray:
        """The sample weights, which are 1 where none were given."""
        return memory.spill(np.ones(len(self))) if self.weight is None else self.weight

    @property
    def costs_vary(self) -> bool:
        """Whether an arm costs more for some rows than for others."""
        return self.cost is not None and bool(np.ptp(self.cost, axis=0).any())

    @cached_property
    def tailored(self) -> Features:
        """The covariates that the rule may read."""
        if self.tailor is None:
            return self.covariates
        return require_table(self.covariates, "tailor=").select(self.tailor)

    def facts(self) -> dict[str, Any]:
        """JSON values that describe the rows as a whole. Lists follow the arms, control first."""
        counted = self.weight if self.observed is None else self.weights * self.observed
        facts = {
            "n_rows": len(self),
            "arm_sizes": np.bincount(self.arm, minlength=self.n_arms).tolist(),
            "outcome_mean": float(np.average(self.outcome, weights=counted)),
            "known_propensity": self.propensity is not None,
            "weighted": self.weight is not None,
            "n_clusters": None if self.groups is None or self.repeats else len(pd.unique(self.groups)),
            "mean_cost": None if self.cost is None else np.average(self.cost, 0, self.weight).tolist(),
        }
        if self.observed is not None:
            facts["missing_by_arm"] = self.count_by_arm(~self.observed)
        if self.dropped is not None:
            facts["dropped_by_arm"] = self.dropped.by_arm
        return facts

    def count_by_arm(self, mask: np.ndarray) -> list[int]:
        """How many of the marked rows each arm has."""
        return np.bincount(self.arm[mask], minlength=self.n_arms).tolist()

    def scarce_arm(self) -> tuple[Label, int] | None:
        """The first arm with under 2 rows or clusters that have weight and an outcome, and its count.

        Cross-fitting needs each arm outside every fold.
        """
        counted = self.weights > 0 if self.observed is None else (self.weights > 0) & self.observed
        for k, label in enumerate(self.coding.labels):
            rows = counted & (self.arm == k)
            count = int(rows.sum()) if self.groups is None else len(pd.unique(self.groups[rows]))
            if count < 2:
                return label, count
        return None

    def kept(self, values: Any) -> Any:
        """A column of the caller's, without the rows that were dropped. Anything else is left as it is."""
        if self.dropped is None or values is None or np.ndim(native := as_native("A column", values)) == 0:
            return values
        return native[~self.dropped.rows] if len(native) == len(self.dropped.rows) else values

    def take(self, rows: np.ndarray | slice) -> "Study":
        """The given rows, by index, mask or slice. Weights and cluster codes keep their values."""
        columns: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, covariates=self.covariates.take(rows), dropped=None, **columns)

    def renumbered(self) -> "Study":
        """A part of a study as a study of its own, with weights of mean 1 and clusters numbered from 0."""
        return replace(
            self, weight=as_weights(self.weight, len(self)), groups=as_groups(self.groups, len(self))
        )


def make_study(
    X: object,
    y: object,
    *,
    treatment: object,
    control: object = None,
    higher_is_better: bool = True,
    good_outcome: object = None,
    propensity: object = None,
    sample_weight: object = None,
    groups: object = None,
    cost: object = None,
    tailor: object = None,
    schema: Schema | None = None,
    coding: Coding | None = None,
    missing_outcome: str = "error",
    unknown: np.ndarray | None = None,
    harms: Sequence[str] = (),
    **reading: Any,
) -> Study:
    """Check and encode a study. Given a fitted model's ``schema`` and ``coding``, conform to those.

    ``reading`` holds the keywords of ``read_features``. ``unknown`` marks rows whose outcome counts as
    missing, whatever ``y`` holds. ``harms`` names columns of X that are outcomes, and so no covariates.

    Example:
        >>> study = make_study([[1], [2], [3], [4]], [5, 6, 7, 8], treatment=["sms", "none", "sms", "none"])
        >>> study.coding.labels, study.arm.tolist()
        (('none', 'sms'), [1, 0, 1, 0])
    """
    if y is None:
        raise InputError("Fitting requires y to be passed, but the target y is None.")
    # A plain list may have one value for each arm, not each row; its length is checked later.
    by_arm = {"propensity": propensity, "cost": cost}
    indexed = {name: v for name, v in by_arm.items() if isinstance(v, Mapping) or hasattr(v, "iloc")}
    X, harm_table = _set_aside(X, harms)
    covariates = read_features(X, **reading) if schema is None else schema.read(X)
    rows = X if hasattr(X, "iloc") else covariates  # only a pandas object has an index to compare
    check_aligned(X=rows, y=y, treatment=treatment, sample_weight=sample_weight, groups=groups, **indexed)
    n = len(covariates)
    if n == 0:
        raise InputError("X has no rows.")
    y, treatment = as_column("y", y, n), as_column("treatment", treatment, n)
    fitting = coding is None
    labelled = (good_outcome if coding is None else coding.good_outcome) is not None
    missing = missing_outcomes(y, labelled) | (False if unknown is None else unknown)
    y = with_placeholders(y, missing, missing_outcome)
    coding = coding or infer_coding(y, treatment, control, higher_is_better, good_outcome)
    arm = coding.encode(treatment)
    study = Study(
        covariates,
        coding.encode_outcome(y, n),
        arm,
        coding,
        as_propensity(propensity, arm, coding),
        as_weights(sample_weight, n),
        as_groups(groups, n),
        as_cost(cost, n, coding),
        _tailor(tailor, covariates),
        harms=harm_table,
    )
    if study.propensity is not None and np.bincount(arm, minlength=study.n_arms).all():
        warn_if_contradicted(study.propensity, arm, coding, study.groups)
    if missing.any():
        study = _without(study, missing) if missing_outcome == "drop" else replace(study, observed=~missing)
    if fitting or study.observed is not None:
        check_arm_sizes(study)
    return study


def _set_aside(X: object, harms: Sequence[str]) -> tuple[Any, np.ndarray | None]:
    """X without the columns of the harms, and their values."""
    if not harms:
        return X, None
    table = as_native("X", X) if hasattr(X, "columns") or hasattr(X, "column_names") else None
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"A limit on harm names the column {harms[0]!r}, so X must be a data frame that has it."
        )
    positions = find_columns(harms, list(table.columns), "X")
    values = [as_numbers("The harm", table.iloc[:, j], len(table)) for j in positions]
    return table.drop(columns=table.columns[positions]), np.column_stack(values)


def _without(study: Study, missing: np.ndarray) -> Study:
    counts = study.count_by_arm(missing)
    by_arm = zip(study.coding.labels, counts, study.facts()["arm_sizes"], strict=True)
    warn(
        f"Left out {sum(counts):,} of {len(study):,} rows, whose {study.coding.outcome_name!r} is missing: "
        + ", ".join(f"{count:,} of {size:,} in arm {label!r}" for label, count, size in by_arm)
        + ". The results describe the rest. To keep those rows, give missing_outcome='model'.",
        DataWarning,
    )
    return replace(study.take(~missing).renumbered(), dropped=Dropped(missing, counts))


def _tailor(wanted: object, covariates: Features) -> tuple[int, ...] | None:
    if wanted is None:
        return None
    schema = require_table(covariates, "tailor=").schema
    positions = schema.locate("tailor", wanted)
    if not positions:
        raise InputError(
            "tailor= lists the covariates that the rule may read, but is empty. Name at least one."
        )
    return None if len(positions) == len(schema.columns) else positions


def check_arm_sizes(study: Study) -> None:
    """Refuse an arm that is too small to be cross-fitted."""
    if (scarce := study.scarce_arm()) is None:
        return
    label, count = scarce
    unit = ("row" if study.groups is None else "cluster") + "s" * (count != 1)
    which = "" if study.weights.all() else " with positive weight"
    if study.observed is not None or study.dropped is not None:
        which = f"{which} and an outcome" if which else " with an outcome"
    raise InputError(
        f"Arm {label!r} of {study.coding.treatment_name!r} has only {count} {unit}{which}, and cross-fitting "
        "needs at least 2. Check the label, or leave that arm out.",
        remedies=("arms",),
    )
