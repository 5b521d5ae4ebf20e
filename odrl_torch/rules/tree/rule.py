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
from odrl_torch.rules.tree.plan import Search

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

    def apply(self, X: object) -> np.ndarray:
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
        names = (
            scorer.labels if labels is None else arm_words("do not treat", "treat", labels, self._n_arms())
        )
        return {"exact": self.exact_, **as_json(scorer.root, self.schema_, names)}

    def _fit(self, sample: Sample) -> TreeScorer:
        return fit_tree(self, sample)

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


def fit_tree(rule: TreeRule, sample: Sample, size: Size | None = None) -> TreeScorer:
    """``size`` is that of a pruned tree under limits, where it is already chosen."""
    search = _plan(rule, sample)
    _check_size(rule, search)

    from odrl_torch.rules.tree import grow  # this loads numba, which predicting never needs

    pruning = None
    if size is not None:
        # One leaf treats everyone or no one, and so could spend none of a budget.
        root = grow.tree_of_size(search, Size(max(size.leaves, 2), size.sets))
        pruning = "sized" if size.leaves > 1 else "rationing"
    elif rule.prune:
        (root, size), pruning = grow.prune(search), "supported"
    else:
        root = grow.Grower(search).tree(search.depth)
    shortcuts = [f"max_bins={rule.max_bins}"] if rule.max_bins is not None else []
    shortcuts += [f"lookahead={rule.lookahead}"] if search.lookahead < search.depth else []
    ranked = sorted({feature.column for feature in search.features if feature.ranked})
    return TreeScorer(sample.covariates.schema, root, search.depth, shortcuts, ranked, pruning, size)


def estimated_seconds(rule: TreeRule, sample: Sample) -> float:
    """Roughly how long a fit would search on one core. It is the same on every machine."""
    return _total_seconds(rule, _plan(rule, sample))


def _total_seconds(rule: TreeRule, search: Search) -> float:
    """Pruning's shallower trees, and those without sets, about double the work of its folds."""
    return search.seconds * (2 * search.pruning_folds if rule.prune else 1)


def _plan(rule: TreeRule, sample: Sample) -> Search:
    """All the sets of a category's levels are searched, unless that would be slow."""
    depth, lookahead = int(rule.depth), int(min(rule.depth, rule.lookahead or rule.depth))
    search = Search(sample.weighted_rows(), depth, lookahead, int(rule.min_samples_leaf), rule.max_bins)
    if search.has_sets and (search.seconds > SLOW_SECONDS or _is_too_large(search)):
        search = replace(search, sets="ranked")
    if search.seconds > THREADED_SECONDS:
        search.threads = _threads(rule.n_jobs)
    return search


def _is_too_large(search: Search) -> bool:
    return len(search.sample) * len(search.features) > MAX_RANKS


def _check_size(rule: TreeRule, search: Search) -> None:
    n, width = search.sample.covariates.values.shape
    size = f"{n:,} rows and {width:,} covariates"
    if _is_too_large(search):
        raise InputError(
            f"A tree search on {size} would order the rows in {len(search.features):,} ways, which needs too "
            "much memory. Merge rare category levels, or use fewer covariates or rows."
        )
    if n < 2 * search.min_leaf and search.depth:
        warn(
            f"{n} rows cannot fill two leaves of min_samples_leaf={search.min_leaf}, so everyone gets one "
            "decision. Lower min_samples_leaf to allow a split."
        )
    if (total := _total_seconds(rule, search)) > SLOW_SECONDS:
        time = f"{total / 60:.0f} minutes" if total < HOPELESS_SECONDS else f"{total / 3600:.3g} hours"
        message = (
            f"A tree search of depth {search.depth} on {size} would take about {time} on one core. Use a "
            "lower depth, a low lookahead (2 or 1) or max_bins (such as 32), or fewer covariates or levels."
        )
        if search.seconds > HOPELESS_SECONDS:
            raise InputError(message)
        warn(message)


def _threads(n_jobs: int | None) -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if n_jobs is None and limit.isdecimal() and int(limit):
        return int(limit)
    return joblib.cpu_count() if n_jobs is None or n_jobs == -1 else int(n_jobs)
