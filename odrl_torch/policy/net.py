"""A fitted ``ScoreNet``, computed with numpy so that deciding never loads torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.memory import row_blocks
from odrl_torch.policy.scorer import Scorer, State

# These mirror nn/scaling.py and nn/stacked.py, and are part of the saved format.
INPUT_LIMIT = 4.0
RAMP_SLOPE, RAMP_STEEPENING, RAMP_REACH = 0.4, 5.0, 1.5
_NAMED_COVARIATES = 8


def standardised(statistics: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What ``nn.scaling.Standardize`` makes of the columns ``x``, in float64."""
    coarse, fine, rate, mean, gain = statistics.astype(np.float64)
    with np.errstate(over="ignore"):  # the clipping takes care of an infinite input
        centred = (x - coarse - fine) * rate
    bent = np.copysign(np.log1p(np.abs(centred)), centred)
    return ((bent - mean) * gain).clip(-INPUT_LIMIT, INPUT_LIMIT)


def how_scores_decide(labels: Sequence[str]) -> str:
    """A net's decision in words, from a name for each arm."""
    if len(labels) == 2:
        return f"{labels[1]} where its score is 0 or more, otherwise {labels[0]}"
    return f"whichever of {', '.join(map(str, labels))} has the highest score"


@dataclass(eq=False)
class NetScorer(Scorer):
    """The average of a stack of ReLU nets: one score, clipped to [-1, 1], or a score for each arm.

    Attributes:
        design: Expands the covariates into the net's inputs.
        tensors: The ``ScoreNet``'s state dict, in the float32 that it trained in.
        candidates: The settings that were tried, each with its held-out criterion and weight in the rule.
        strength: How much each input counts, for a net of format 2 whose first-layer weights mislead.
    """

    name = "net"

    design: Design
    tensors: dict[str, np.ndarray]
    candidates: list[dict[str, Any]]
    strength: np.ndarray | None = field(default=None, kw_only=True)

    @cached_property
    def layers(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Each layer's weights, of shape (members, outputs, inputs), and its biases if it has any."""
        depth = sum(name.endswith(".weight") for name in self.tensors)
        exact = self._exact
        return [(exact[f"mlp.layers.{k}.weight"], exact.get(f"mlp.layers.{k}.bias")) for k in range(depth)]

    @property
    def n_arms(self) -> int:
        """The number of arms that it chooses between."""
        return max(2, self.layers[-1][0].shape[1])

    @cached_property
    def ramps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The slope, offset and height of each member's ramp for each input."""
        if "ramps.pace" not in self.tensors:
            return None
        pace, steepness, location = (self._exact[f"ramps.{key}"] for key in ("pace", "steepness", "location"))
        slope = RAMP_SLOPE * np.exp(RAMP_STEEPENING * pace * steepness)
        return slope, -slope * RAMP_REACH * pace * location, np.sqrt(1 + slope**-2)

    @cached_property
    def inputs_in_use(self) -> np.ndarray:
        """The design's columns from which a path of non-zero weights reaches the output."""
        reaches_output = np.ones((len(self.tensors["mix"]), 1), bool)
        for weight, _ in reversed(self.layers):
            reaches_output = np.asarray(((weight != 0) & reaches_output[:, :, None]).any(axis=1))
        return np.flatnonzero(reaches_output.any(axis=0))

    def ranking(self, covariates: Covariates) -> np.ndarray:
        scores = np.empty((len(covariates), self.layers[-1][0].shape[1]))
        units = max(weight.shape[0] * max(weight.shape[1:]) for weight, _ in self.layers)
        for rows in row_blocks(len(covariates), units):
            scores[rows] = self._forward(self.design.transform(covariates.take(rows)))
        return scores[:, 0] if self.n_arms == 2 else scores

    def scores(self, covariates: Covariates) -> np.ndarray:
        scores = self.ranking(covariates)
        return scores.clip(-1, 1) if self.n_arms == 2 else scores

    def between(self, earlier: int, later: int) -> "NetScorer":
        """The two-arm rule whose score is the later arm's less the earlier one's."""
        name = f"mlp.layers.{len(self.layers) - 1}.weight"
        weight = self._exact[name]
        return replace(self, tensors=self.tensors | {name: weight[:, [later]] - weight[:, [earlier]]})

    @property
    def columns_used(self) -> list[int]:
        return np.unique(self.design.source[self.inputs_in_use]).tolist()

    def describe(self, labels: Sequence[str]) -> str:
        names, used = self.schema.names, self.columns_used
        if not used:
            (scores,) = self._forward(np.zeros((1, len(self.design.names))))
            arm = int(scores[0] >= 0) if self.n_arms == 2 else scores.argmax()
            return f"Sparse ReLU network: {labels[arm]} for everyone. It reads no covariate."
        mix, first_layer = self._exact["mix"], self.layers[0][0]
        squares = np.einsum("moi,m->i", first_layer**2, mix) if self.strength is None else self.strength**2
        strength = np.bincount(self.design.source, squares)
        leading = [names[j] for j in sorted(used, key=lambda j: -strength[j])[:_NAMED_COVARIATES]]
        more = f" and {len(used) - len(leading)} more" if len(used) > len(leading) else ""
        buffers = ("mix", "scaler.statistics", "ramps.pace")
        parameters = [value for name, value in self.tensors.items() if name not in buffers]
        nonzero, size = sum(map(np.count_nonzero, parameters)), sum(map(np.size, parameters))
        nets = f"averages {len(mix)} small nets" if len(mix) > 1 else "is one small net"
        return (
            f"Sparse ReLU network: {how_scores_decide(labels)}.\n"
            f"It reads {len(used)} of {len(names)} covariates; by weight: {', '.join(leading)}{more}.\n"
            f"It {nets}, in which {nonzero:,} of {size:,} parameters are not zero."
        )

    def state(self) -> State:
        state = {"design": self.design.to_dict(), "tensors": self.tensors, "candidates": self.candidates}
        return state if self.strength is None else state | {"strength": self.strength}

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        design, strength = Design.from_dict(state["design"]), state.get("strength")
        return cls(
            schema, design, state["tensors"], state["candidates"], strength=strength, settings=settings
        )

    @cached_property
    def _exact(self) -> dict[str, np.ndarray]:
        return {name: value.astype(np.float64) for name, value in self.tensors.items()}

    def _forward(self, x: np.ndarray) -> np.ndarray:
        """Unclipped (rows, outputs) for rows of the design. Units have shape (members, units, rows)."""
        used = self.inputs_in_use
        units = standardised(self._exact["scaler.statistics"][:, used], x[:, used]).T
        if self.ramps is not None:
            slope, offset, height = (part[:, used, None] for part in self.ramps)
            units = (offset + slope * units).clip(-1, 1) * height
        for depth, (weight, bias) in enumerate(self.layers):
            units = (weight if depth else weight[:, :, used]) @ units
            if bias is not None:
                units += bias[:, :, None]
                np.maximum(units, 0, out=units)
        return np.tensordot(self._exact["mix"], units, 1).T
