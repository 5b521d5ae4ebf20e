"""The decisions that an evaluation scores: those of fitted policies, of refits, and arrays of labels."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from odrl_torch.data.frames import check_aligned
from odrl_torch.data.study import Coding, Study
from odrl_torch.errors import (
    BudgetWarning,
    DataWarning,
    InputError,
    OverlapWarning,
    ValidityWarning,
    silenced,
    warn,
)
from odrl_torch.inference.basis import OBSERVED, RANDOM, RULE, Decisions
from odrl_torch.memory import spill
from odrl_torch.stats.folds import resolve_seed

SEEN_BY_CHANCE = 0.02  # up to this share, a match with the training rows is taken for coincidence
# For each keyword, the facts of a fit that had it, and what comes of an evaluation without it.
_WITHOUT = {
    "cost": (["mean_cost"], "the values are not net of costs. Give cost=0 if you mean that"),
    "groups": (["n_clusters", "clustered"], "the intervals take the rows to be independent"),
    "sample_weight": (["weighted"], "all rows count alike"),
}
Fitted = TypeVar("Fitted")


def compared(
    compare: object, taken: Iterable[str], decide: Callable[[str, Any], Decisions]
) -> dict[str, Decisions]:
    """``decide(title, rival)`` for each rival in ``compare``, whose names must not be ``taken``."""
    if compare is None:
        return {}
    if not isinstance(compare, Mapping) or not all(isinstance(name, str) for name in compare):
        raise InputError(
            "compare must map names to decisions or to models, such as {'guideline': decisions}, but "
            f"got a {type(compare).__name__}."
        )
    if clashes := sorted({OBSERVED, RANDOM, RULE, *taken}.intersection(compare)):
        raise InputError(
            f"compare cannot use the name {clashes[0]!r}, which the report uses. Choose another."
        )
    return {name: decide(f"compare[{name!r}]", rival) for name, rival in compare.items()}


def held_out(arms: np.ndarray, seen: float, trained: str | None) -> Decisions:
    """The decisions of a fit that has ``seen`` a share of these rows. A warning names it as ``trained``."""
    if trained and seen > SEEN_BY_CHANCE:
        warn(
            f"About {seen:.0%} of these rows trained {trained}, so its result is optimistic. Evaluate on "
            "held-out rows, or use cross_evaluate.",
            ValidityWarning,
        )
    return Decisions(spill(arms)[None], bool(seen > SEEN_BY_CHANCE), bool(np.isnan(seen)))


def given_decisions(name: str, labels: object, study: Study, **aligned: object) -> Decisions:
    """Decisions that came as an array of treatment labels, for the rows of the ``aligned`` inputs."""
    if hasattr(labels, "predict"):
        raise InputError(f"{name} must be an array of treatment labels, but is a model. Pass its predict(X).")
    check_aligned(**aligned, **{name: labels})
    if len(arms := study.coding.encode(study.kept(labels), name)) != len(study):
        raise InputError(f"{name} must have a label for each of {len(study):,} rows, but has {len(arms):,}.")
    return Decisions(arms[None])


def recode(name: str, source: Coding, target: Coding) -> np.ndarray:
    """For each arm code of ``source``, the code of the same arm in ``target``."""
    return target.encode(source.decode(np.arange(len(source.labels))), name)


def refit(fit_on: Callable[[np.ndarray], Fitted], folds: np.ndarray) -> list[Fitted]:
    """A fit to the rows outside each fold. Warnings about the data are given once, for the whole study."""
    fits = []
    for k in range(folds.max() + 1):
        try:
            with silenced(DataWarning, OverlapWarning, BudgetWarning, ValidityWarning):
                fits.append(fit_on(folds != k))
        except InputError as error:
            count = np.sum(folds != k)
            raise InputError(f"The refit on the {count:,} rows outside fold {k} failed: {error}") from error
    return fits


def first_seed(*random_states: object) -> int:
    """A seed from the first of these that is given, or a fresh one."""
    return resolve_seed(next((given for given in random_states if given is not None), None))


def warn_of_omissions(noun: str, summary: Mapping[str, Any], **columns: object) -> None:
    """Warn of each of these keywords that is None, although the fit with this ``summary`` had it."""
    for name, (facts, consequence) in _WITHOUT.items():
        if columns.get(name, True) is None and any(np.any(summary.get(fact)) for fact in facts):
            warn(
                f"The {noun} was fitted with {name} but is evaluated without, so {consequence}.",
                ValidityWarning,
            )
