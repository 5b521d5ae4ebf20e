"""A fitted ``ScoreNet``, computed with numpy so that deciding never loads torch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.memory import row_blocks
from odrl_torch.policy.scorer import Scorer, State

# These mirror nn/scaling.py and nn/stacked.py, and are part of the saved format.
INPUT_LIMIT = 4.0
RAMP_SLOPE, RAMP_STEEPENING, RAMP_REACH = 0.4, 5.0, 1.5
_NAMED_COVARIATES = 8


def standardised(statistics: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What ``nn.scaling.Standardize`` makes of the columns ``x``, in float64."""
    coarse, fine, rate, mean, gain = np.asarray(statistics, np.float64)
    with np.errstate(over="ignore"):  # the clipping takes care of an infinite input
        centred = (x - coarse - fine) * rate
    bent = np.copysign(np.log1p(np.abs(centred)), centred)
    return _clipped((bent - mean) * gain, INPUT_LIMIT)


def _clipped(x: np.ndarray, limit: float) -> np.ndarray:
    """For one row, ``np.clip`` takes three times as long."""
    return np.minimum(np.maximum(x, -limit, out=x), limit, out=x)


def how_scores_decide(labels: Sequence[str]) -> str:
    """A net's decision in words, from a name for each arm."""
    if len(labels) == 2:
        return f"{labels[1]} where its score is 0 or more, otherwise {labels[0]}"
    return f"whichever of {', '.join(map(str, labels))} has the highest score"


class Network(NamedTuple):
    """A stack of nets in float64, whose units have shape (members, units, rows).

    Attributes:
        statistics: Those with which ``Standardize`` scales the inputs.
        ramps: The slope, offset and height of each member's ramp for each input, or None.
        hidden: Each hidden layer's weights and biases.
        output: The last layer's weights.
        mix: Each member's share.
    """

    statistics: np.ndarray
    ramps: tuple[np.ndarray, np.ndarray, np.ndarray] | None
    hidden: list[tuple[np.ndarray, np.ndarray]]
    output: np.ndarray
    mix: np.ndarray

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """Unclipped, of shape (rows, outputs)."""
        units = standardised(self.statistics, x).T
        if self.ramps is not None:
            slope, offset, height = self.ramps
            units = _clipped(offset + slope * units, 1.0) * height
        for weight, bias in self.hidden:
            units = weight @ units
            units += bias
            np.maximum(units, 0, out=units)
        return np.einsum("m,mor->ro", self.mix, self.output @ units)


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
    candidates: list[State]
    strength: np.ndarray | None = None

    @cached_property
    def inputs_in_use(self) -> np.ndarray:
        """The design's columns from which a path of non-zero weights reaches the output."""
        reaches_output = np.ones((len(self.tensors["mix"]), 1), bool)
        for weight in reversed(self._weights):
            reaches_output = np.asarray(((weight != 0) & reaches_output[:, :, None]).any(axis=1))
        return np.flatnonzero(reaches_output.any(axis=0))

    @cached_property
    def n_arms(self) -> int:
        return max(2, self._weights[-1].shape[1])

    def network(self, inputs: np.ndarray) -> Network:
        """The nets as functions of these columns of the design, among which are all those in use."""
        exact, ramps = {name: value.astype(np.float64) for name, value in self.tensors.items()}, None
        if "ramps.pace" in exact:
            pace = exact["ramps.pace"][:, :, None]
            steepness, location = (
                exact[f"ramps.{key}"][:, inputs, None] for key in ("steepness", "location")
            )
            slope = RAMP_SLOPE * np.exp(RAMP_STEEPENING * pace * steepness)
            ramps = slope, -slope * RAMP_REACH * pace * location, np.sqrt(1 + slope**-2)
        first, *later = self._weights
        *weights, output = first[:, :, inputs], *later
        hidden = [(weight, exact[f"mlp.layers.{k}.bias"][:, :, None]) for k, weight in enumerate(weights)]
        return Network(exact["scaler.statistics"][:, inputs], ramps, hidden, output, exact["mix"])

    def ranking(self, covariates: Features) -> np.ndarray:
        table, network = require_table(covariates, "The built-in net"), self._network
        scores = np.empty((len(table), network.output.shape[1]))
        for rows in row_blocks(len(table), self._width):
            scores[rows] = network.outputs(self.design.transform(table.take(rows))[:, self.inputs_in_use])
        return scores[:, 0] if self.n_arms == 2 else scores

    def scores(self, covariates: Features) -> np.ndarray:
        scores = self.ranking(covariates)
        return _clipped(scores, 1.0) if self.n_arms == 2 else scores

    def between(self, earlier: int, later: int) -> "NetScorer":
        """The two-arm rule whose score is the later arm's less the earlier one's."""
        name, weight = f"mlp.layers.{len(self._weights) - 1}.weight", self._weights[-1]
        return replace(self, tensors=self.tensors | {name: weight[:, [later]] - weight[:, [earlier]]})

    @property
    def columns_used(self) -> list[int]:
        return np.unique(self.design.source[self.inputs_in_use]).tolist()

    def describe(self, labels: Sequence[str]) -> str:
        names, used = self.schema.names, self.columns_used
        if not used:
            (scores,) = self._network.outputs(np.zeros((1, 0)))
            arm = int(scores[0] >= 0) if self.n_arms == 2 else scores.argmax()
            return f"Sparse ReLU network: {labels[arm]} for everyone. It reads no covariate."
        mix, first_layer = self._network.mix, self._weights[0]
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

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        depth = sum(name.endswith(".weight") for name in self.tensors)
        return [self.tensors[f"mlp.layers.{k}.weight"].astype(np.float64) for k in range(depth)]

    @cached_property
    def _width(self) -> int:
        return max(weight.shape[0] * max(weight.shape[1:]) for weight in self._weights)

    @cached_property
    def _network(self) -> Network:
        return self.network(self.inputs_in_use)
