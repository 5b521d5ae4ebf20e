"""``AutoRule``: the simplest rule class that held-out rows cannot tell from the best."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from odrl_torch.errors import InputError, check_number
from odrl_torch.policy.choice import ChosenScorer
from odrl_torch.rules.base import Rule
from odrl_torch.rules.convex import subsample
from odrl_torch.rules.kernel import KernelRule
from odrl_torch.rules.linear import LinearRule
from odrl_torch.rules.net import NetRule
from odrl_torch.rules.registry import fitted_rule, make_rule
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.rule import TreeRule, estimated_seconds
from odrl_torch.stats.comparison import folds_to_hold_out, shortfalls
from odrl_torch.stats.folds import out_of_fold, resolve_seed

_NOISE = 1 + 1e-9  # in standard errors; a lead that rests on one row is exactly 1, and must not count
_MOST_TRIAL_ROWS = 100_000
_FEWEST_TREE_ROWS = 24
_MOST_KERNEL_ROWS = 1500
_LANDMARKS = 160  # with more, the kernel's refits would cost more than all the rest
_TREE_SHORTCUTS = [{}, *({"max_bins": bins} for bins in (256, 64, 16)), {"max_bins": 256, "lookahead": 1}]
_EQUALLY_SIMPLE = (2, 3)  # the default candidates' depth-2 tree and sparse formula, after the constant
_COLUMNS = ["candidate", "criterion", "shortfall", "std_error", "chosen", "left_out"]
# The seconds that a tree's fits may take together, which grow with the rows as the default net's do.
_TREE_SECONDS, _TREE_GROWTH = 1.5, 0.45


class AutoRule(Rule[ChosenScorer]):
    """Compare rule classes by held-out mean(z * d(x)), and keep the simplest that is near the best.

    All candidates meet the same folds. "Near" is within one standard error of the paired difference, by
    cluster where there are clusters. One decision for everyone is always the first candidate.

    Args:
        candidates: Rules or their names, simplest first, which are run as they are. None is trees of depth 1
            and 2, a linear rule, a net and a kernel machine, scaled down or left out where they are slow.
            Of these, the depth-2 tree and the linear rule count as equally simple.
        n_folds: The shared folds. Above 50,000 rows only two are held out.
        trainer: Arguments for Lightning's ``Trainer``, for each net that has none of its own.
        random_state: Seeds the folds, and each candidate that has no seed of its own.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(400, 3))
        >>> rule = AutoRule([TreeRule(), "linear"], random_state=0).fit(X, X[:, 0] + X[:, 1])
        >>> rule.comparison_[["candidate", "chosen"]].to_numpy().tolist()
        [['constant', False], ['tree (depth=2)', False], ['linear', True]]
    """

    name = "auto"
    mixes_units = True

    def __init__(
        self,
        candidates: Sequence[str | Rule] | None = None,
        *,
        n_folds: int = 5,
        trainer: Mapping[str, Any] | None = None,
        random_state: int | None = None,
    ) -> None:
        self.candidates = candidates
        self.n_folds = n_folds
        self.trainer = trainer
        self.random_state = random_state

    @property
    def comparison_(self) -> pd.DataFrame:
        """A row for each candidate, simplest first.

        It holds the held-out ``criterion``, its ``shortfall`` from the best, the ``std_error`` of that,
        whether the candidate was ``chosen``, and why it was ``left_out`` if it was.
        """
        return pd.DataFrame(self.fitted_scorer().comparison, columns=_COLUMNS)

    @property
    def rule_(self) -> Rule:
        """The chosen rule, fitted."""
        return fitted_rule(self.fitted_scorer().chosen)

    def check_settings(self) -> None:
        for rule in self._candidates(0):
            rule.check_settings()

    def trainer_settings(self) -> Mapping[str, Any] | None:
        settings = (rule.trainer_settings() for rule in self._candidates(0))
        return next((found for found in settings if found is not None), None)

    def _candidates(self, seed: int) -> list[Rule]:
        """Unfitted copies, with the seed and the trainer settings filled in."""
        check_number("n_folds", self.n_folds, 2, integer=True)
        given = self.candidates
        if given is None:
            given = [TreeRule(1), TreeRule(2), LinearRule(), NetRule(), KernelRule(n_landmarks=_LANDMARKS)]
        if not isinstance(given, list | tuple) or not given:
            raise InputError(
                f"candidates must be None or a list of rules, simplest first, such as ['tree', 'net'], but "
                f"got {given!r}."
            )
        rules = [make_rule(rule, seed) for rule in given]
        if self.trainer is not None:
            takers = [rule for rule in rules if rule.get_params().get("trainer", {}) is None]
            if not takers:
                raise InputError(
                    "trainer is for the candidates that are nets with no trainer of their own, but there is "
                    "none. Leave it out, or add 'net' to the candidates."
                )
            for rule in takers:
                rule.set_params(trainer=self.trainer)
        return rules

    def _fit(self, sample: Sample) -> ChosenScorer:
        seed, sample = resolve_seed(self.random_state), sample.weighted_rows()
        rules, folds = [TreeRule(0), *self._candidates(seed)], sample.folds(self.n_folds, seed)
        n_held_out = folds_to_hold_out(len(sample), int(folds.max()) + 1)
        several_logs = sum(rule.trainer_settings() is not None for rule in rules) > 1
        table: list[dict[str, Any]] = []
        scores = {}
        for k, rule in enumerate(rules):
            left_out = _scale_down(rule, sample, n_held_out + 1) if k and self.candidates is None else ""
            label = _label(rule) if k else "constant"
            table.append(dict(zip(_COLUMNS, (label, np.nan, np.nan, np.nan, False, left_out), strict=True)))
            if not left_out:
                own = sample.named(f"candidate{k}") if several_logs else sample
                scores[k] = _held_out_scores(rule, own, folds, n_held_out, seed)

        for k, *figures in zip(scores, *_compare(np.array(list(scores.values())), sample.raw), strict=True):
            table[k].update(zip(("criterion", "shortfall", "std_error"), map(float, figures), strict=True))
        near = [k for k in scores if table[k]["shortfall"] <= _NOISE * table[k]["std_error"]]
        chosen = near[0]
        if self.candidates is None and chosen in _EQUALLY_SIMPLE:
            chosen = max((k for k in near if k in _EQUALLY_SIMPLE), key=lambda k: table[k]["criterion"])
        table[chosen]["chosen"] = True
        return ChosenScorer(sample.features.schema, rules[chosen].fit_sample(sample).scorer_, table)


def _label(rule: Rule) -> str:
    """The class's name, with the settings that tell it from others of its class."""
    defaults = vars(type(rule)()) if type(rule).__module__.startswith("odrl_torch.") else {}
    settings = [
        f"{key}={value!r}"
        for key, value in rule.get_params(deep=False).items()
        if key not in ("random_state", "trainer", "n_jobs", "candidates")
        and (key == "depth" or repr(value) != repr(defaults.get(key)))
    ]
    name = getattr(rule, "name", type(rule).__name__)
    return f"{name} ({', '.join(settings)})" if settings else name


def _scale_down(rule: Rule, sample: Sample, fits: int) -> str:
    """Make a default candidate cheap enough to fit that many times, or say why it has to be left out."""
    if isinstance(rule, KernelRule) and len(sample) > _MOST_KERNEL_ROWS:
        return f"slow above {_MOST_KERNEL_ROWS:,} rows"
    if not isinstance(rule, TreeRule):
        return ""
    if len(sample) < _FEWEST_TREE_ROWS:
        return "too few rows"
    allowed = _TREE_SECONDS * max(1.0, len(sample) / 1000) ** _TREE_GROWTH / fits
    for shortcuts in _TREE_SHORTCUTS:
        if estimated_seconds(clone(rule).set_params(**shortcuts), sample) <= allowed:
            rule.set_params(**shortcuts)
            return ""
    return "too many covariates and levels to search"


def _held_out_scores(rule: Rule, sample: Sample, folds: np.ndarray, n_held_out: int, seed: int) -> np.ndarray:
    """Each row's score from a fit without its fold, or NaN where the fold is not held out."""

    def refit(fold: int, inside: np.ndarray) -> np.ndarray:
        training = subsample(sample.without_fold(folds, fold), _MOST_TRIAL_ROWS, seed)
        return clone(rule).fit_sample(training).scorer_.scores(sample.features.take(inside))

    return out_of_fold(folds, refit, n_held_out)


def _compare(scores: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each candidate's criterion, shortfall and standard error, on the rows that all of them held out."""
    judged = ~np.isnan(scores).any(axis=0)
    gain = sample.gain[judged] / sample.weight[judged].mean()
    rewards = np.where(scores[:, judged] >= 0, gain, -gain)
    groups = None if sample.groups is None else sample.groups[judged]
    return rewards.mean(axis=1), *shortfalls(rewards, groups)
