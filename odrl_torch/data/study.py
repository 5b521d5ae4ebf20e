"""A study's checked and encoded columns, which both stages and the evaluation work from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from odrl_torch.data.by_arm import as_cost, as_propensity, warn_if_contradicted
from odrl_torch.data.coding import Coding, infer_coding
from odrl_torch.data.features import Features, read_features, require_table
from odrl_torch.data.frames import as_column
from odrl_torch.data.schema import Schema
from odrl_torch.data.vectors import as_groups, as_weights, check_aligned
from odrl_torch.errors import InputError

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

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def n_arms(self) -> int:
        """The number of arms, the control included."""
        return len(self.coding.labels)

    @cached_property
    def tailored(self) -> Features:
        """The covariates that the rule may read."""
        if self.tailor is None:
            return self.covariates
        return require_table(self.covariates, "tailor=").select(self.tailor)

    def facts(self) -> dict[str, Any]:
        """JSON values that describe the rows as a whole. Lists follow the arms, control first."""
        return {
            "n_rows": len(self),
            "arm_sizes": np.bincount(self.arm, minlength=self.n_arms).tolist(),
            "outcome_mean": float(np.average(self.outcome, weights=self.weight)),
            "known_propensity": self.propensity is not None,
            "weighted": self.weight is not None,
            "n_clusters": None if self.groups is None else len(np.unique(self.groups)),
            "mean_cost": None if self.cost is None else np.average(self.cost, 0, self.weight).tolist(),
        }

    def take(self, rows: np.ndarray | slice) -> "Study":
        """The given rows, by index, mask or slice. Weights and cluster codes keep their values."""
        columns: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, covariates=self.covariates.take(rows), **columns)

    def renumbered(self) -> "Study":
        """A part of a study as a study of its own, with weights of mean 1 and clusters numbered from 0."""
        return replace(
            self, weight=as_weights(self.weight, len(self)), groups=as_groups(self.groups, len(self))
        )


def make_study(
    X: Any,
    y: Any,
    *,
    treatment: Any,
    control: Any = None,
    higher_is_better: bool = True,
    good_outcome: Any = None,
    propensity: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    cost: Any = None,
    tailor: Any = None,
    schema: Schema | None = None,
    coding: Coding | None = None,
    **reading: Any,
) -> Study:
    """Check and encode a study. Given a fitted model's ``schema`` and ``coding``, conform to those.

    ``reading`` holds the keywords of ``read_features``.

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
    covariates = read_features(X, **reading) if schema is None else schema.read(X)
    rows = X if hasattr(X, "iloc") else covariates  # only a pandas object has an index to compare
    check_aligned(X=rows, y=y, treatment=treatment, sample_weight=sample_weight, groups=groups, **indexed)
    n = len(covariates)
    if n == 0:
        raise InputError("X has no rows.")
    y, treatment = as_column("y", y, n), as_column("treatment", treatment, n)
    fitting = coding is None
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
    )
    if fitting:
        _check_arm_sizes(study)
    if study.propensity is not None and len(np.unique(arm)) == study.n_arms:
        warn_if_contradicted(study.propensity, arm, coding)
    return study


def _tailor(wanted: Any, covariates: Features) -> tuple[int, ...] | None:
    if wanted is None:
        return None
    schema = require_table(covariates, "tailor=").schema
    positions = schema.locate("tailor", wanted)
    if not positions:
        raise InputError(
            "tailor= lists the covariates that the rule may read, but is empty. Name at least one."
        )
    return None if len(positions) == len(schema.columns) else positions


def _check_arm_sizes(study: Study) -> None:
    """Cross-fitting needs each arm outside every fold, so in two rows or clusters at least."""
    counted = np.ones(len(study), bool) if study.weight is None else study.weight > 0
    for k, label in enumerate(study.coding.labels):
        rows = counted & (study.arm == k)
        count = int(rows.sum()) if study.groups is None else len(np.unique(study.groups[rows]))
        if count < 2:
            unit = ("row" if study.groups is None else "cluster") + "s" * (count != 1)
            raise InputError(
                f"Arm {label!r} of {study.coding.treatment_name!r} has only {count} {unit}"
                f"{'' if counted.all() else ' with positive weight'}, and cross-fitting needs at least 2. "
                "Check the label, or leave that arm out.",
                remedies=("arms",),
            )
