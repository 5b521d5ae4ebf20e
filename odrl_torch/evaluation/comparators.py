"""The rules that a caller brings to an evaluation: arrays of labels, or other policies."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from odrl_torch.data.frames import check_aligned
from odrl_torch.data.study import Coding, Study
from odrl_torch.errors import InputError
from odrl_torch.inference.decisions import OBSERVED, RANDOM, RULE, Decisions, constant_name
from odrl_torch.policy.fitted import FittedPolicy

SEEN_BY_CHANCE = 0.02  # up to this share, a match with the training rows is taken for coincidence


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
        seen = policy.seen_share(policy.schema.read(X))
    except InputError:  # X holds what the rival decides by, but not all that it adjusted for
        seen = np.nan
    return Decisions(study.kept(arms)[None], bool(seen > SEEN_BY_CHANCE), bool(np.isnan(seen)))


def recode(name: str, source: Coding, target: Coding) -> np.ndarray:
    """For each arm code of ``source``, the code of the same arm in ``target``."""
    return target.encode(source.decode(np.arange(len(source.labels))), name)
