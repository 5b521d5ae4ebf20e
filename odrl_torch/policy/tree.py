"""A fitted tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.policy import nodes
from odrl_torch.policy.scorer import Scorer, State


@dataclass(eq=False)
class TreeScorer(Scorer):
    """Scores a row by its leaf's mean gain, or mean reward under each arm.

    Attributes:
        root: The tree.
        depth: The depth that was searched.
        shortcuts: The settings that made the search approximate.
    """

    name = "tree"

    root: nodes.Node
    depth: int
    shortcuts: list[str]

    @cached_property
    def leaf_scores(self) -> np.ndarray:
        """Each leaf's score, in printed order."""
        return np.array([leaf.score for leaf in nodes.leaves(self.root)], np.float64)

    def ranking(self, covariates: Covariates) -> np.ndarray:
        return self.leaf_scores[nodes.leaf_ids(self.root, covariates.values)]

    @property
    def columns_used(self) -> list[int]:
        return sorted(nodes.columns(self.root))

    @property
    def in_outcome_units(self) -> bool:
        return True

    @property
    def tree(self) -> Scorer:
        return self

    def describe(self, labels: Sequence[object]) -> str:
        title = f"Optimal tree of depth at most {self.depth}:"
        if self.shortcuts:
            title = f"Tree of depth at most {self.depth}, approximate ({', '.join(self.shortcuts)}):"
        return "\n".join([title, *nodes.text(self.root, self.schema, labels)])

    def state(self) -> State:
        return {"root": nodes.to_state(self.root), "depth": self.depth, "shortcuts": self.shortcuts}

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        root = nodes.from_state(state["root"])
        return cls(schema, root, state["depth"], state["shortcuts"], settings=settings)
