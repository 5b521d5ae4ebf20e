"""A fitted tree."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.policy import nodes
from odrl_torch.policy.scorer import Scorer, State

PRUNINGS = {
    "supported": "pruned to the splits that held-out rows support",
    "sized": "pruned to a size that held-out rows support",
    "rationing": "pruned to at most one split",
}


class Size(NamedTuple):
    """The most leaves of a pruned tree, and whether its splits may name sets of levels."""

    leaves: int
    sets: bool


@dataclass(eq=False)
class TreeScorer(Scorer):
    """Scores a row by its leaf's mean gain, or mean reward under each arm.

    Attributes:
        root: The tree.
        depth: The depth that was searched.
        shortcuts: The settings that made the search approximate.
        ranked: The categories whose sets of levels were searched only in order of effect.
        pruning: None for the optimal tree, and otherwise a key of ``PRUNINGS``.
        size: What held-out rows support. Only a search for a budget's price needs it, so it is not saved.
        labels: Each arm's value in the treatment column, where known. The policy saves them, not the tree.
    """

    name = "tree"

    root: nodes.Node
    depth: int
    shortcuts: list[str]
    ranked: list[int] = field(default_factory=list)
    pruning: str | None = None
    size: Size | None = None
    labels: Sequence[Any] | None = None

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
    def tree(self) -> "TreeScorer":
        return self

    def describe(self, labels: Sequence[object]) -> str:
        traits = [f"approximate ({', '.join(self.shortcuts)})"] if self.shortcuts else []
        traits += [PRUNINGS[self.pruning]] if self.pruning else []
        title = ", ".join([f"{'Tree' if traits else 'Optimal tree'} of depth at most {self.depth}", *traits])
        return "\n".join([f"{title}:", *nodes.text(self.root, self.schema, labels), *self._notes()])

    def _notes(self) -> list[str]:
        notes = []
        if self.ranked:
            names = ", ".join(self.schema.columns[index].name for index in self.ranked)
            notes.append(f"Sets of the levels of {names} were searched only in order of effect.")
        if self.pruning == "rationing" and isinstance(self.root, nodes.Split):
            notes.append(
                "Held-out rows support no split. This one rations the budget, and marks no subgroup."
            )
        return notes

    def state(self) -> State:
        search = {"depth": self.depth, "shortcuts": self.shortcuts, "ranked": self.ranked}
        return {"root": nodes.to_state(self.root), **search, "pruning": self.pruning}

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        root = nodes.from_state(state["root"])
        ranked, pruning = state.get("ranked", []), state.get("pruning")  # format 1 has neither
        return cls(schema, root, state["depth"], state["shortcuts"], ranked, pruning, settings=settings)


def constant_scorer(schema: Schema, arm: int, n_arms: int, n_rows: int) -> TreeScorer:
    """The tree of one leaf, which gives everyone ``arm``."""
    score = 2.0 * arm - 1 if n_arms == 2 else np.eye(n_arms)[arm].tolist()
    return TreeScorer(schema, nodes.Leaf(n_rows, arm, score), 0, [], settings={"depth": 0})
