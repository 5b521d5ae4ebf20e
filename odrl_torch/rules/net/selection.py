"""The candidates of the stack, and what they score on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch.data.design import Design
from odrl_torch.nn.calling import to_device
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.rules.net.blending import HeldOut
from odrl_torch.rules.net.line import Inputs, Line, fit_lines, line_effects
from odrl_torch.rules.net.members import line_inputs
from odrl_torch.rules.net.term_search import Room
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.comparison import folds_to_hold_out
from odrl_torch.training.batches import Rows
from odrl_torch.training.devices import feature_tensor

_MOST_JUDGED = 200_000  # more would not choose better


class Candidate(NamedTuple):
    """The settings that the members of one candidate share."""

    warmup_loss: str
    penalty: float
    ramps: bool
    price: float = 0.0


# Robinson's loss finds smooth boundaries and the size of an effect; the hinge, with ramps, finds sharp ones.
_DEFAULTS = (
    Candidate("bounded_robinson", 0.95, False),
    Candidate("robinson", 1.2, False),
    Candidate("hinge", 1.0, True),
    Candidate("hinge", 1.35, True),
)
_AT_A_GIVEN_PENALTY = (("bounded_robinson", False), ("hinge", True))


def list_candidates(penalty: Sequence[float] | None, loss: str, ramps: bool) -> list[Candidate]:
    """The nets to try. Any loss but the bounded hinge is its own warm-up."""
    given = [Candidate(name, float(one), own) for name, own in _AT_A_GIVEN_PENALTY for one in penalty or ()]
    candidates = [
        Candidate(one.warmup_loss if loss == "bounded_hinge" else loss, one.penalty, ramps and one.ramps)
        for one in given or _DEFAULTS
    ]
    return list(dict.fromkeys(candidates))


@dataclass(frozen=True, eq=False)
class Folded:
    """A sample in folds, and what both the nets and the line need of it.

    Attributes:
        sample: The sample.
        folds: Each row's fold.
        ramps: Whether the stack has ramps, which the line's inputs then pass through too.
        room: What the stack's members can hold beside a line.
    """

    sample: Sample
    folds: np.ndarray
    ramps: bool
    room: Room

    @cached_property
    def n_held_out(self) -> int:
        """The number of leading folds that have a member without them."""
        return folds_to_hold_out(len(self.sample), int(self.folds.max()) + 1)

    @cached_property
    def design(self) -> Design:
        return Design.fit(self.sample.covariates)

    @cached_property
    def rows(self) -> Rows:
        x = feature_tensor(self.design, self.sample.covariates)
        return Rows.pack(x, self.sample.z, self.sample.weight, self.sample.overlap, self.folds)

    @cached_property
    def scaler(self) -> Standardize:
        return Standardize().fit_(self.rows.x)

    @cached_property
    def unit(self) -> float:
        """The effect that a score of 1 stands for under Robinson's loss, given how training scales it."""
        gain, overlap = self.rows.scales().tolist()
        return 2 * gain / overlap

    @cached_property
    def inputs(self) -> Inputs:
        return line_inputs(self.rows.x, self.scaler, self.ramps)

    @cached_property
    def lines(self) -> list[Line]:
        return fit_lines(self.sample, self.design, self.inputs, self.folds, self.n_held_out, self.room)

    def line(self, price: float = 0.0) -> Line:
        """The effect less ``price``, from all the rows."""
        return self.lines[-1].scaled(1.0, -price)

    def judged(self, every: bool = False) -> np.ndarray:
        """The held-out rows, or evenly spaced ones of very many."""
        rows = np.flatnonzero(self.folds < self.n_held_out)
        return rows if every else rows[:: 1 + len(rows) // _MOST_JUDGED].copy()

    def held_out(self, net: ScoreNet, members: np.ndarray, rows: np.ndarray, price: float = 0.0) -> HeldOut:
        """The scores of ``rows`` at a price. ``members`` (nets, folds) holds positions in the stack."""
        sample, folds = self.sample, self.folds[rows]
        scores = np.empty((1 + len(members), len(rows)))
        scores[0] = line_effects(self.lines, self.inputs, rows, folds) - price
        for fold, own in enumerate(members.T):
            scores[1:, folds == fold] = _member_scores(net, own, self.rows.x, rows[folds == fold])
        weight = sample.weight[rows].astype(np.float64)
        exposure = weight if sample.overlap is None else weight * sample.overlap[rows]
        groups = None if sample.groups is None else sample.groups[rows]
        return HeldOut(scores, 2 * weight * sample.z[rows] - price * exposure, exposure, groups)


@torch.no_grad()
def _member_scores(net: ScoreNet, members: np.ndarray, x: Tensor, rows: np.ndarray) -> np.ndarray:
    chosen = net.blend(torch.from_numpy(np.isin(np.arange(len(net.mix)), members)).float())
    scores = np.empty((len(members), len(rows)))
    for part in chosen.chunks(len(rows)):
        chunk = to_device(x[torch.from_numpy(rows[part])], net.mix.device)
        scores[:, part] = chosen.member_scores(chunk).T.cpu().numpy()
    return scores
