"""The decisions that an evaluation scores: those of fitted policies, and arrays of labels."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from odrl_torch.data.frames import check_aligned
from odrl_torch.data.study import Coding, Study
from odrl_torch.errors import DataWarning, InputError, ValidityWarning, silenced, warn
from odrl_torch.inference.basis import OBSERVED, RANDOM, RULE, Decisions
from odrl_torch.memory import spill
from odrl_torch.policy.fitted import FittedPolicy

SEEN_BY_CHANCE = 0.02  # up to this share, a match with the training rows is taken for coincidence
_WITHOUT = {
    "cost": "the values are not net of costs (cost=0 confirms that)",
    "groups": "the intervals take the rows to be independent",
    "sample_weight": "all rows count alike",
}


def check_comparators(compare: Any, constants: Iterable[str]) -> dict[str, Any]:
    """The ``compare`` argument as a dictionary whose names clash with none of the report's own."""
    if not isinstance(compare, Mapping | None) or not all(isinstance(name, str) for name in compare or ()):
        raise InputError(
            "compare must map names to decisions or to models, such as {'guideline': decisions}, but "
            f"got a {type(compare).__name__}."
        )
    if clashes := sorted({OBSERVED, RANDOM, RULE, *constants}.intersection(compare or ())):
        raise InputError(
            f"compare cannot use the name {clashes[0]!r}, which the report uses. Choose another."
        )
    return dict(compare or {})


def held_out(arms: np.ndarray, seen: float, trained: str | None) -> Decisions:
    """The decisions of a fit that has ``seen`` a share of these rows. A warning names it as ``trained``."""
    if trained and seen > SEEN_BY_CHANCE:
        warn(
            f"About {seen:.0%} of these rows trained {trained}, so its result is optimistic. Evaluate on "
            "held-out rows, or use cross_evaluate.",
            ValidityWarning,
        )
    return Decisions(spill(arms)[None], bool(seen > SEEN_BY_CHANCE), bool(np.isnan(seen)))


def warn_of_omissions(noun: str, **columns: tuple[Any, Any]) -> None:
    """Warn of each keyword that the fit had and the evaluation lacks. Each comes as (had, given)."""
    for name, (had, given) in columns.items():
        if np.any(had) and given is None:
            warn(
                f"The {noun} was fitted with {name} but is evaluated without, so {_WITHOUT[name]}.",
                ValidityWarning,
            )


def warn_of_columns_left_out(policy: FittedPolicy, cost: object, groups: object, weight: object) -> None:
    """``warn_of_omissions`` for a single decision."""
    had = {"cost": "mean_cost", "groups": "n_clusters", "sample_weight": "weighted"}
    given = {"cost": cost, "groups": groups, "sample_weight": weight}
    warn_of_omissions("rule", **{name: (policy.summary.get(had[name]), given[name]) for name in had})


def given_decisions(name: str, labels: Any, study: Study, **aligned: Any) -> Decisions:
    """Decisions that came as an array of treatment labels, for the rows of the ``aligned`` inputs."""
    if hasattr(labels, "predict"):
        raise InputError(f"{name} must be an array of treatment labels, but is a model. Pass its predict(X).")
    check_aligned(**aligned, **{name: labels})
    arms = study.coding.encode(study.kept(labels), name)
    if len(arms) != len(study):
        raise InputError(
            f"{name} must have one label for each of {len(study):,} rows, but has {len(arms):,}."
        )
    return Decisions(arms[None])


def fitted_decisions(name: str, rival: Any, study: Study, X: Any, narrow: Any = None) -> Decisions:
    """The decisions of another fitted policy, which may use other columns or another control.

    ``narrow`` is an array X without the columns that only the evaluation adjusts for.
    """
    if not hasattr(rival, "policy_"):
        raise InputError(f"{name} is not fitted. Fit it first, or use cross_evaluate, which fits it by fold.")
    policy: FittedPolicy = rival.policy_
    if narrow is not None and narrow.shape[1] == len(policy.schema.inputs()):
        X = narrow
    arms = recode(name, policy.coding, study.coding)[policy.arms(policy.read(X))]
    try:
        with silenced(DataWarning):  # deciding has warned of the columns that matter
            seen = policy.seen_share(policy.schema.read(X))
    except InputError:  # X holds what the rival decides by, but not all that it adjusted for
        seen = np.nan
    return held_out(study.kept(arms), seen, None)


def recode(name: str, source: Coding, target: Coding) -> np.ndarray:
    """For each arm code of ``source``, the code of the same arm in ``target``."""
    return target.encode(source.decode(np.arange(len(source.labels))), name)
