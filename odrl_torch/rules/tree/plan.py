"""What one search covers, and how long it will take."""

from dataclasses import dataclass

from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.cost import search_seconds
from odrl_torch.rules.tree.features import Feature, Sets, list_features


@dataclass(frozen=True)
class Plan:
    """A search's checked settings.

    Attributes:
        depth: The most splits on the way to a leaf.
        lookahead: Each split is the top of the optimal tree of at most this depth.
        min_leaf: The fewest rows in a leaf.
        max_bins: The number of quantile bins of each number, or None to keep every value.
        sets: Which sets of a category's levels may be split off.
        threads: How many threads search.
    """

    depth: int
    lookahead: int
    min_leaf: int
    max_bins: int | None
    sets: Sets = "all"
    threads: int = 1

    def features(self, sample: Sample) -> list[Feature]:
        """The orderings of these rows that are searched."""
        return list_features(sample, self.min_leaf, self.max_bins, self.sets) if self.depth else []

    def seconds(self, sample: Sample, features: list[Feature]) -> float:
        """Roughly how long the search takes on one core."""
        depth = min(self.depth, max(len(sample) // self.min_leaf - 1, 0))
        return search_seconds(features, len(sample), sample.n_arms, depth, self.lookahead)
