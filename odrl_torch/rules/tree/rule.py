"""The tree rule's settings, guards and public methods."""

import os
from collections.abc import Sequence
from typing import Any

import joblib
import numpy as np

from odrl_torch.data.schema import as_covariates
from odrl_torch.data.vectors import as_numbers, as_weights, check_aligned
from odrl_torch.errors import InputError, check_number, warn
from odrl_torch.policy import nodes
from odrl_torch.policy.tree import TreeScorer
from odrl_torch.rules.base import Rule, arm_words
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.cost import search_seconds
from odrl_torch.rules.tree.features import Feature, list_features

MAX_DEPTH = 20
THREADED_SECONDS, SLOW_SECONDS, HOPELESS_SECONDS = 0.005, 120, 2 * 3600  # all on one core
MAX_RANKS = 2**31  # rows times orderings; the search keeps about 10 bytes for each


class TreeRule(Rule[TreeScorer]):
    """The tree of a given depth that maximises mean(z * d(x)), found by exact search.

    A split is ``x <= t`` on a number or ``x = level`` on a category, with the gaps on either side, or it is
    ``x is missing``. Among equally good trees the one with the fewest leaves is returned.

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

    Attributes:
        exact_: Whether the tree is proved optimal: no binning and no look-ahead was asked for.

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
    stays_as_printed = True

    def __init__(
        self,
        depth: int = 2,
        min_samples_leaf: int = 5,
        max_bins: int | None = None,
        *,
        lookahead: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.depth = depth
        self.min_samples_leaf = min_samples_leaf
        self.max_bins = max_bins
        self.lookahead = lookahead
        self.n_jobs = n_jobs

    @property
    def exact_(self) -> bool:
        return not self.fitted_scorer().shortcuts

    def score(self, X: Any, z: Any, sample_weight: Any = None) -> float:
        """The criterion mean(z * d(x)); after a fit to rewards, the mean reward of the chosen arms."""
        if self.fitted_scorer().leaf_scores.ndim == 1:
            return super().score(X, z, sample_weight)
        check_aligned(X=X, z=z, sample_weight=sample_weight)
        scores = self.decision_function(X)
        n = len(scores)
        rewards = as_numbers("z", z, n, columns=True)
        if rewards.shape != scores.shape:
            raise InputError(
                f"z must have a column for each arm, shape {scores.shape}, but got {rewards.shape}."
            )
        chosen = rewards[np.arange(n), scores.argmax(axis=1)]
        return float(np.average(chosen, weights=as_weights(sample_weight, n)))

    def apply(self, X: Any) -> np.ndarray:
        """Each row's leaf, numbered from 0 in printed order."""
        return nodes.leaf_ids(self.fitted_scorer().root, as_covariates(X, self.schema_).values)

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[object] | None = None
    ) -> str:
        """The tree as text. Following it by hand gives ``predict``.

        Args:
            control: The words for not treating.
            treated: The words for treating.
            labels: The words for each arm, in place of those two. Rewards default to "arm 0" and so on.
        """
        scores = self.fitted_scorer().leaf_scores
        n_arms = None if scores.ndim == 1 else scores.shape[1]
        return self.scorer_.describe(arm_words(control, treated, labels, n_arms))

    def to_dict(self) -> dict[str, Any]:
        """The tree as JSON values: ``exact``, the nested ``tree``, and its ``leaves`` in printed order."""
        return {"exact": self.exact_, **nodes.export(self.scorer_.root, self.schema_)}

    def _fit(self, sample: Sample) -> TreeScorer:
        sample, features, seconds = self._plan(sample)
        self._check_size(sample, features, seconds)
        if len(sample) < 2 * self.min_samples_leaf and self.depth:
            warn(
                f"{len(sample)} rows cannot fill two leaves of min_samples_leaf={self.min_samples_leaf}, so "
                "everyone gets one decision. Lower min_samples_leaf to allow a split."
            )

        from odrl_torch.rules.tree.grow import grow  # loads numba, which predicting never needs

        root = grow(
            sample,
            features,
            depth=int(self.depth),
            lookahead=self._reach(),
            min_leaf=min(self.min_samples_leaf, len(sample)),
            max_bins=self.max_bins,
            threads=self._threads() if seconds > THREADED_SECONDS else 1,
        )
        shortcuts = [f"max_bins={self.max_bins}"] if self.max_bins is not None else []
        shortcuts += [f"lookahead={self.lookahead}"] if self._reach() < self.depth else []
        return TreeScorer(sample.covariates.schema, root, int(self.depth), shortcuts)

    def estimated_seconds(self, sample: Sample) -> float:
        """Roughly how long ``fit`` would search on one core. It is the same on every machine."""
        return self._plan(sample)[2]

    def _plan(self, sample: Sample) -> tuple[Sample, list[Feature], float]:
        self.check_settings()
        sample = sample.weighted_rows()
        features = (
            list_features(sample.covariates, self.min_samples_leaf, self.max_bins) if self.depth else []
        )
        arms = 2 if sample.z.ndim == 1 else sample.z.shape[1]
        depth = min(self.depth, max(len(sample) // self.min_samples_leaf - 1, 0))
        return sample, features, search_seconds(features, len(sample), arms, depth, self._reach())

    def check_settings(self) -> None:
        check_number("depth", self.depth, 0, MAX_DEPTH, integer=True)
        check_number("min_samples_leaf", self.min_samples_leaf, 1, integer=True)
        if self.max_bins is not None:
            check_number("max_bins", self.max_bins, 2, integer=True)
        if self.lookahead is not None:
            check_number("lookahead", self.lookahead, 1, integer=True)
        if self.n_jobs not in (None, -1):
            check_number("n_jobs, unless None or -1,", self.n_jobs, 1, integer=True)

    def _check_size(self, sample: Sample, features: list[Feature], seconds: float) -> None:
        size = f"{len(sample):,} rows and {len(sample.covariates.schema.columns):,} covariates"
        if len(sample) * len(features) > MAX_RANKS:
            raise InputError(
                f"A tree search on {size} would order the rows in {len(features):,} ways, which needs too "
                "much memory. Merge rare category levels, or use fewer covariates or rows."
            )
        if seconds <= SLOW_SECONDS:
            return
        time = f"{seconds / 60:.0f} minutes" if seconds < HOPELESS_SECONDS else f"{seconds / 3600:.3g} hours"
        message = (
            f"A tree search of depth {self.depth} on {size} would take about {time} on one core. Use a "
            "lower depth, a low lookahead (2 or 1) or max_bins (such as 32), or fewer covariates or levels."
        )
        if seconds > HOPELESS_SECONDS:
            raise InputError(message)
        warn(message)

    def _reach(self) -> int:
        return int(min(self.depth, self.lookahead or self.depth))

    def _threads(self) -> int:
        limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        if self.n_jobs is None and limit.isdecimal() and int(limit):
            return int(limit)
        return joblib.cpu_count() if self.n_jobs in (None, -1) else int(self.n_jobs)
