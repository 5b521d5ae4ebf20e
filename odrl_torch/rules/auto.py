"""``AutoRule``: the simplest rule class that held-out rows cannot tell from the best."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_number
from odrl_torch.rules.base import Rule, Run, Sample, State, T
from odrl_torch.rules.convex.tuning import weighted_rows
from odrl_torch.rules.kernel import KernelRule
from odrl_torch.rules.linear import LinearRule
from odrl_torch.rules.net import NetRule
from odrl_torch.rules.registry import dump_rule, make_rule, restore_rule
from odrl_torch.rules.tree import TreeRule
from odrl_torch.stats.comparison import folds_to_hold_out, shortfalls
from odrl_torch.stats.folds import resolve_seed

_NOISE = 1 + 1e-9  # in standard errors; a lead that rests on one row is exactly 1, and must not count
_MOST_TRIAL_ROWS = 100_000
_FEWEST_TREE_ROWS = 24
_MOST_KERNEL_ROWS = 1500
_LANDMARKS = 160  # with more, the kernel's refits would cost more than all the rest
_TREE_SHORTCUTS: tuple[dict[str, int], ...] = (
    {},
    {"max_bins": 256},
    {"max_bins": 64},
    {"max_bins": 16},
    {"max_bins": 256, "lookahead": 1},
)
_COLUMNS = ["candidate", "criterion", "shortfall", "std_error", "chosen", "left_out"]


class AutoRule(Rule):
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

    Attributes:
        rule_: The chosen rule, fitted.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(400, 3))
        >>> rule = AutoRule(["tree", "linear"], random_state=0).fit(X, X[:, 0] + X[:, 1])
        >>> rule.comparison_[["candidate", "chosen"]].to_numpy().tolist()
        [['constant', False], ['tree (depth=2)', False], ['linear', True]]
    """

    name = "auto"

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
        check_is_fitted(self, "schema_")
        return pd.DataFrame(self._comparison, columns=_COLUMNS)

    def describe(self, control: str = "do not treat", treated: str = "treat") -> str:
        """The chosen rule, and the comparison that chose it."""
        check_is_fitted(self, "schema_")
        width = max(len(row["candidate"]) for row in self._comparison)
        lines = [
            self.rule_.describe(control, treated),
            "It is the simplest candidate within one standard error of the best on held-out rows:",
            f"  {'':<{width}}  {'mean(Z d)':>10}  behind the best (standard error)",
        ]
        for row in self._comparison:
            behind = f"{row['shortfall']:.3g} ({row['std_error']:.2g})" if row["shortfall"] else "0"
            figures = f"{row['criterion']:>10.4g}  {behind}{'  <- chosen' if row['chosen'] else ''}"
            cells = f"left out: {row['left_out']}" if row["left_out"] else figures
            lines.append(f"  {row['candidate']:<{width}}  {cells}")
        return "\n".join(lines)

    def _check_settings(self) -> None:
        for rule in self._candidates(0):
            rule._check_settings()

    def _run_first_stage(self, compute: Callable[[str], T], run: Run) -> T:
        self._check_settings()
        nets = [rule for rule in self._candidates(0) if _trains_nets(rule)]
        return nets[0]._run_first_stage(compute, run) if nets else compute(run.accelerator)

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

    def _fit(self, sample: Sample) -> None:
        self._check_settings()
        seed = resolve_seed(self.random_state)
        rules = self._candidates(seed)
        sample = weighted_rows(sample)
        folds = sample.folds(self.n_folds, seed)
        n_held_out = folds_to_hold_out(len(sample), self.n_folds)
        several_nets = sum(map(_trains_nets, rules)) > 1

        constant = TreeRule(0)._fit_sample(sample)
        table = [_row("constant")]
        trials = [(constant, constant._scores(sample.covariates), table[0])]
        for index, rule in enumerate(rules):
            left_out = _scale_down(rule, sample, n_held_out + 1) if self.candidates is None else ""
            table.append(_row(_label(rule), left_out))
            if not left_out:
                own = sample.named(f"candidate{index + 1}") if several_nets else sample
                trials.append((rule, _held_out_scores(rule, own, folds, n_held_out, seed), table[-1]))

        criteria, behind, errors = _compare(np.array([scores for _, scores, _ in trials]), sample)
        for (_, _, row), *figures in zip(trials, criteria, behind, errors, strict=True):
            row.update(zip(("criterion", "shortfall", "std_error"), map(float, figures), strict=True))
        near = [trial for trial, is_near in zip(trials, behind <= _NOISE * errors, strict=True) if is_near]
        # A depth-2 tree is no simpler than a sparse formula, so between those two the criterion decides.
        peers = rules[1:3] if self.candidates is None and near[0][0] in rules[1:3] else [near[0][0]]
        rule, _, row = max((t for t in near if t[0] in peers), key=lambda t: t[2]["criterion"])
        row["chosen"] = True
        self.rule_ = rule if hasattr(rule, "schema_") else rule._fit_sample(sample)
        self._comparison = table

    def _fit_prices(self, sample: Sample, prices: Sequence[float]) -> list[Rule]:
        """Further prices keep the class that was chosen."""
        return self.rule_._fit_prices(sample, prices)

    def _scores(self, covariates: Covariates) -> np.ndarray:
        return self.rule_._scores(covariates)

    def _ranking(self, covariates: Covariates) -> np.ndarray:
        return self.rule_._ranking(covariates)

    def _state(self) -> State:
        return {"rule": dump_rule(self.rule_), "comparison": self._comparison}

    def _restore(self, state: State) -> None:
        self.rule_, self._comparison = restore_rule(state["rule"], self.schema_), state["comparison"]


def _trains_nets(rule: Rule) -> bool:
    return isinstance(rule, NetRule | AutoRule)


def _row(candidate: str, left_out: str = "") -> dict[str, Any]:
    return dict(zip(_COLUMNS, (candidate, np.nan, np.nan, np.nan, False, left_out), strict=True))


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
    allowed = 1.5 * max(1.0, len(sample) / 1000) ** 0.45 / fits  # grows as the net's own time does
    for shortcuts in _TREE_SHORTCUTS:
        if clone(rule).set_params(**shortcuts)._estimated_seconds(sample) <= allowed:
            rule.set_params(**shortcuts)
            return ""
    return "too many covariates and levels to search"


def _held_out_scores(rule: Rule, sample: Sample, folds: np.ndarray, n_held_out: int, seed: int) -> np.ndarray:
    """Each row's score from a fit without its fold, or NaN where the fold is not held out.

    A rule whose own tuning yields these is fitted on the way. Any other is left unfitted, since only the
    winner needs all the rows.
    """
    if type(rule)._fit_and_validate is not Rule._fit_and_validate:
        return rule._fit_and_validate(sample, folds)
    rng, scores = np.random.default_rng(seed), np.full(len(sample), np.nan)
    for fold in range(n_held_out):
        inside, rows = folds == fold, np.flatnonzero(folds != fold)
        if len(rows) > _MOST_TRIAL_ROWS:
            rows = np.sort(rng.choice(rows, _MOST_TRIAL_ROWS, replace=False))
        scores[inside] = clone(rule)._fit_sample(sample.take(rows))._scores(sample.covariates.take(inside))
    return scores


def _compare(scores: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each candidate's criterion, shortfall and standard error, on the rows that all of them held out."""
    judged = ~np.isnan(scores).any(axis=0)
    gain = sample.gain[judged] / sample.weight[judged].mean()
    rewards = np.where(scores[:, judged] >= 0, gain, -gain)
    groups = None if sample.groups is None else sample.groups[judged]
    behind, errors = shortfalls(rewards, groups)
    units = len(gain) if groups is None else len(np.unique(groups))
    return rewards.mean(axis=1), behind, errors * np.sqrt(units / max(units - 1, 1))
