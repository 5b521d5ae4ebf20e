"""What evaluation needs from a policy, and a rule's decisions on the evaluated rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from odrl_torch.data.schema import Covariates, Schema, as_covariates
from odrl_torch.data.study import Coding, Study
from odrl_torch.data.vectors import check_aligned
from odrl_torch.errors import InputError

OBSERVED, RANDOM, RULE = "observed", "random allocation", "rule"
# Up to this share, a match with the training rows is taken for coincidence.
SEEN_BY_CHANCE = 0.02


class Policy(Protocol):
    """The part of `odrl_torch.ODRL` that evaluation uses."""

    nuisance: Any
    n_folds: int
    budget: Any
    accelerator: str
    random_state: Any
    rule_: Any
    schema_: Schema
    coding_: Coding
    summary_: dict[str, Any]

    def describe(self) -> str: ...
    def _study(self, X: Any, y: Any, **columns: Any) -> Study: ...
    def _fit_study(self, study: Study) -> Self: ...
    def _arms(self, covariates: Covariates) -> np.ndarray: ...
    def _ranking(self, covariates: Covariates) -> np.ndarray: ...
    def _priorities(self, covariates: Covariates) -> np.ndarray: ...
    def _allocate(self, priorities: np.ndarray, budget: float, weight: np.ndarray | None) -> np.ndarray: ...
    def _seen_share(self, study: Study) -> float: ...


@dataclass(frozen=True, eq=False)
class Decisions:
    """A rule's arm for each evaluated row.

    Attributes:
        arms: Arm codes of shape (1, n), or (folds, n) for a refitted rule, laid out as in `Sampling.mean`.
        optimistic: Whether the rule was trained on these rows.
    """

    arms: np.ndarray
    optimistic: bool = False

    @property
    def own(self) -> np.ndarray:
        """The decisions that are being evaluated."""
        return self.arms[0]

    def pick(self, scores: np.ndarray) -> np.ndarray:
        """Each row's score at its decision, from scores of shape (n, arms)."""
        return scores[np.arange(len(scores)), self.arms]


def by_fold(arms: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Reorder every refit's decision for every row, so that the fit that never saw the row comes first."""
    return np.take_along_axis(arms, (folds + np.arange(len(arms))[:, None]) % len(arms), axis=0)


def left_out(policy: Policy, study: Study) -> list[str]:
    """A sentence for each input that the fit had and the evaluation lacks, where that changes the answer."""
    inputs = {
        "mean_cost": (study.cost, "cost", "the values are not net of costs (cost=0 confirms that)"),
        "n_clusters": (study.groups, "groups", "the intervals take the rows to be independent"),
        "weighted": (study.weight, "sample_weight", "all rows count alike"),
    }
    return [
        f"The rule was fitted with {name} but is evaluated without, so {consequence}."
        for key, (given, name, consequence) in inputs.items()
        if np.any(policy.summary_.get(key)) and given is None
    ]


def is_policy(rule: Any) -> bool:
    """Whether ``rule`` is an ODRL estimator, as opposed to an array of decisions."""
    return hasattr(type(rule), "_fit_study")


def constant_name(label: Any) -> str:
    """The name of the rule that gives everyone one arm."""
    return f"always {label}"


def check_comparators(compare: Any, coding: Coding) -> dict[str, Any]:
    """The ``compare`` argument as a dictionary whose names clash with none of ours."""
    if compare is None:
        return {}
    if not isinstance(compare, Mapping) or not all(isinstance(name, str) for name in compare):
        raise InputError(
            "compare must map names to decisions or to ODRL models, such as {'guideline': decisions}, but "
            f"got a {type(compare).__name__}."
        )
    taken = {OBSERVED, RANDOM, RULE, *map(constant_name, coding.labels)}
    if clashes := sorted(taken & set(compare)):
        raise InputError(
            f"compare cannot use the name {clashes[0]!r}, which the report uses. Choose another."
        )
    return dict(compare)


def given_decisions(name: str, labels: Any, study: Study, **aligned: Any) -> Decisions:
    """Decisions that came as an array of treatment labels, for the rows of the ``aligned`` inputs."""
    if hasattr(labels, "predict"):
        raise InputError(f"{name} must be an array of treatment labels, but is a model. Pass its predict(X).")
    check_aligned(**aligned, **{name: labels})
    arms = study.coding.encode(labels, name)
    if len(arms) != len(study):
        raise InputError(
            f"{name} must have one label for each of {len(study):,} rows, but has {len(arms):,}."
        )
    return Decisions(arms[None])


def fitted_decisions(name: str, policy: Policy, study: Study, X: Any) -> Decisions:
    """The decisions of another fitted policy, which may use other columns or another control."""
    if not hasattr(policy, "rule_"):
        raise InputError(f"{name} is not fitted. Fit it first, or use cross_evaluate, which fits it by fold.")
    covariates = as_covariates(X, policy.schema_)
    arms = recode(name, policy.coding_, study.coding)[policy._arms(covariates)]
    theirs = recode(name, study.coding, policy.coding_)[study.arm]
    seen = policy._seen_share(replace(study, covariates=covariates, arm=theirs, coding=policy.coding_))
    return Decisions(arms[None], bool(seen > SEEN_BY_CHANCE))


def recode(name: str, source: Coding, target: Coding) -> np.ndarray:
    """For each arm code of ``source``, the code of the same arm in ``target``."""
    return target.encode(source.decode(np.arange(len(source.labels))), name)
