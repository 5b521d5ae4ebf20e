"""The tree rule's settings, guards and public methods."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import joblib
import numpy as np

from odrl_torch.errors import InputError, check_number, warn
from odrl_torch.policy.scorer import is_by_arm
from odrl_torch.policy.tree import Size, TreeScorer, as_json, leaf_ids
from odrl_torch.rules.base import Rule, arm_words
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.features import Feature, has_sets
from odrl_torch.rules.tree.plan import SearchPlan, pruning_folds

MAX_DEPTH = 20
THREADED_SECONDS, SLOW_SECONDS, HOPELESS_SECONDS = 0.005, 120, 2 * 3600  # all on one core
MAX_RANKS = 2**31  # rows times orderings; the search keeps about 10 bytes for each


class TreeRule(Rule[TreeScorer]):
    """The tree of a given depth that maximises mean(z * d(x)), found by exact search.

    A split is ``x <= t`` on a number or ``x in {levels}`` on a category, with the missing values on either
    side, or it is ``x is missing``. A category of up to 8 levels has all its sets searched; a larger one,
    each level alone and the sets that ordering the levels by their effect gives. Among equally good trees the
    one with the fewest leaves is returned.

    ``z`` may also be a reward for each arm, shape (n, arms). ``predict`` then gives the best arm's column,
    and ``decision_function`` the leaf's mean reward under each arm. Otherwise a score is its mean ``z``.

    Args:
        depth: The most splits on the way to a leaf. 0 gives one decision for everyone.
        min_samples_leaf: The fewest training rows in a leaf. Rows of zero weight do not count.
        max_bins: Split each number only between this many quantile bins. Faster, and approximate.
        lookahead: Choose each split as the top of the optimal tree of this depth. If less than ``depth``,
            it is faster, and approximate.
        n_jobs: Threads. None means OMP_NUM_THREADS if that is set, or else every core; -1 means every core.
            The tree does not depend on it.
        prune: Keep only the splits that held-out rows support, as ``ODRL(rule="tree")`` does.

    Attributes:
        exact_: Whether the tree is proved optimal: no binning, look-ahead or pruning was asked for.

    Example:
        >>> import pandas as pd
        >>> X = pd.DataFrame({"age": [30, 40, 60, 70]})
        >>> rule = TreeRule(depth=1, min_samples_leaf=1).fit(X, [-1, -2, 3, 1])
        >>> print(rule.describe())
        Optimal tree of depth at most 1:
        if age <= 50: do not treat (2 rows)
        if age > 50: treat (2 rows)
        A missing value with no branch takes the one with more rows, or the first if they tie.
        >>> rule.predict(pd.DataFrame({"age": [45, 55]})).tolist()
        [-1, 1]
    """

    name = "tree"
    takes_rewards = True

    def __init__(
        self,
        depth: int = 2,
        min_samples_leaf: int = 5,
        max_bins: int | None = None,
        *,
        lookahead: int | None = None,
        n_jobs: int | None = None,
        prune: bool = False,
    ) -> None:
        self.depth = depth
        self.min_samples_leaf = min_samples_leaf
        self.max_bins = max_bins
        self.lookahead = lookahead
        self.n_jobs = n_jobs
        self.prune = prune

    @property
    def exact_(self) -> bool:
        return not self.fitted_scorer().shortcuts and self.scorer_.pruning is None

    def apply(self, X: Any) -> np.ndarray:
        """Each row's leaf, numbered from 0 in printed order."""
        scorer = self.fitted_scorer()
        return leaf_ids(scorer.root, scorer.schema.read(X, scorer.columns_used).values)

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[object] | None = None
    ) -> str:
        """The tree as text. Following it by hand gives ``predict``.

        Args:
            control: The words for not treating.
            treated: The words for treating.
            labels: The words for each arm, in place of those two. Rewards default to "arm 0" and so on.
        """
        return self.fitted_scorer().describe(arm_words(control, treated, labels, self._n_arms()))

    def to_dict(self, *, labels: Sequence[object] | None = None) -> dict[str, Any]:
        """The tree as JSON values: ``exact``, the nested ``tree``, and its ``leaves`` in printed order.

        Args:
            labels: Each arm's ``label``, control first. They default to the treatment's own values in a tree
                that ``ODRL`` fitted, and otherwise to None.
        """
        scorer = self.fitted_scorer()
        labels = (
            scorer.labels if labels is None else arm_words("do not treat", "treat", labels, self._n_arms())
        )
        return {"exact": self.exact_, **as_json(scorer.root, self.schema_, labels)}

    def estimated_seconds(self, sample: Sample) -> float:
        """Roughly how long ``fit`` would search on one core. It is the same on every machine."""
        sample = sample.weighted_rows()
        return self._plan(sample)[2] * self._searches(sample)

    def _fit(self, sample: Sample) -> TreeScorer:
        return self.fit_size(sample, None)

    def fit_size(self, sample: Sample, size: Size | None) -> TreeScorer:
        """``size`` is that of a pruned tree under a budget, where it is already chosen."""
        sample = sample.weighted_rows()
        plan, features, seconds = self._plan(sample)
        self._check_size(sample, features, seconds)

        from odrl_torch.rules.tree import grow, prune  # these load numba, which predicting never needs

        pruning = None
        if size is not None:
            # One leaf treats everyone or no one, and so could spend none of a budget.
            root = prune.tree_of_size(sample, plan, Size(max(size.leaves, 2), size.sets))
            pruning = "sized" if size.leaves > 1 else "rationing"
        elif self.prune:
            root, size = prune.prune(sample, plan, features)
            pruning = "supported"
        else:
            root = grow.grow(sample, plan, features)
        shortcuts = [f"max_bins={self.max_bins}"] if self.max_bins is not None else []
        shortcuts += [f"lookahead={self.lookahead}"] if plan.lookahead < plan.depth else []
        ranked = sorted({feature.column for feature in features if feature.ranked})
        return TreeScorer(sample.covariates.schema, root, plan.depth, shortcuts, ranked, pruning, size)

    def _plan(self, sample: Sample) -> tuple[SearchPlan, list[Feature], float]:
        """What is searched, and the seconds that one search takes."""
        self.check_settings()
        reach = min(self.depth, self.lookahead or self.depth)
        for sets in "all", "ranked":
            plan = SearchPlan(int(self.depth), int(reach), int(self.min_samples_leaf), self.max_bins, sets)
            features = plan.features(sample)
            seconds = plan.seconds(sample, features)
            if not has_sets(features) or (
                seconds <= SLOW_SECONDS and len(sample) * len(features) <= MAX_RANKS
            ):
                break
        return replace(plan, threads=self._threads() if seconds > THREADED_SECONDS else 1), features, seconds

    def _searches(self, sample: Sample) -> int:
        """The work in searches. Pruning's shallower trees, and those without sets, about double it."""
        return 2 * pruning_folds(len(sample)) if self.prune else 1

    def _n_arms(self) -> int | None:
        scores = self.fitted_scorer().leaf_scores
        return scores.shape[1] if is_by_arm(scores) else None

    def check_settings(self) -> None:
        check_number("depth", self.depth, 0, MAX_DEPTH, integer=True)
        check_number("min_samples_leaf", self.min_samples_leaf, 1, integer=True)
        if self.max_bins is not None:
            check_number("max_bins", self.max_bins, 2, integer=True)
        if self.lookahead is not None:
            check_number("lookahead", self.lookahead, 1, integer=True)
        if self.n_jobs not in (None, -1):
            check_number("n_jobs, unless None or -1,", self.n_jobs, 1, integer=True)
        if not isinstance(self.prune, bool | np.bool_):
            raise InputError(f"prune must be True or False, but got {self.prune!r}.")

    def _check_size(self, sample: Sample, features: list[Feature], seconds: float) -> None:
        size = f"{len(sample):,} rows and {len(sample.covariates.schema.columns):,} covariates"
        if len(sample) * len(features) > MAX_RANKS:
            raise InputError(
                f"A tree search on {size} would order the rows in {len(features):,} ways, which needs too "
                "much memory. Merge rare category levels, or use fewer covariates or rows."
            )
        if len(sample) < 2 * self.min_samples_leaf and self.depth:
            warn(
                f"{len(sample)} rows cannot fill two leaves of min_samples_leaf={self.min_samples_leaf}, so "
                "everyone gets one decision. Lower min_samples_leaf to allow a split."
            )
        total = seconds * self._searches(sample)
        if total <= SLOW_SECONDS:
            return
        time = f"{total / 60:.0f} minutes" if total < HOPELESS_SECONDS else f"{total / 3600:.3g} hours"
        message = (
            f"A tree search of depth {self.depth} on {size} would take about {time} on one core. Use a "
            "lower depth, a low lookahead (2 or 1) or max_bins (such as 32), or fewer covariates or levels."
        )
        if seconds > HOPELESS_SECONDS:
            raise InputError(message)
        warn(message)

    def _threads(self) -> int:
        limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        if self.n_jobs is None and limit.isdecimal() and int(limit):
            return int(limit)
        return joblib.cpu_count() if self.n_jobs in (None, -1) else int(self.n_jobs)
