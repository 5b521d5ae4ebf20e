"""From a trained stack to the rule at one price, and to the estimate of the effect."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.policy.net import NetScorer
from odrl_torch.rules.net.blending import Blend, HeldOut, blend_candidates
from odrl_torch.rules.net.convert import net_scorer
from odrl_torch.rules.net.members import drop_faint_inputs_, effect_net, line_member, line_strength
from odrl_torch.rules.net.selection import Candidate, Folded


@dataclass(frozen=True, eq=False)
class Choice:
    """The candidates at one price.

    Attributes:
        folded: What they learnt from.
        stack: The trained stack.
        candidates: Their settings.
        members: Their positions in the stack, of shape (candidates, folds).
        line: The line's position, or None if the rule may not use it.
        rows: The held-out rows that judge them.
    """

    folded: Folded
    stack: ScoreNet
    candidates: list[Candidate]
    members: np.ndarray
    line: int | None
    rows: np.ndarray

    @property
    def price(self) -> float:
        return self.candidates[0].price

    @cached_property
    def held_out(self) -> HeldOut:
        return self.folded.held_out(self.stack, self.members, self.rows, self.price)

    @cached_property
    def blend(self) -> Blend:
        return self._weigh(self.held_out, self.line is not None)

    @cached_property
    def strength(self) -> np.ndarray:
        """How much each input counts in the rule: the size of its first-layer weights, or of its terms."""
        norms = self.stack.mlp.weights[0].detach().cpu().double().norm(dim=1).numpy()
        line = line_strength(self.folded.line(self.price))
        return self.blend.votes @ np.vstack([line, norms[self.members].mean(axis=1)])

    def net(self) -> ScoreNet:
        """The rule."""
        votes, mix = self.blend.votes, np.zeros(len(self.stack.mix))
        mix[self.members] = votes[1:, None] / self.members.shape[1]
        if self.line is not None:
            hidden = [weight.shape[1] for weight in self.stack.mlp.weights[:-1]]
            mix[self.line] = votes[0] * line_member(self.folded.line(self.price), hidden)[1]
        net = self.stack.blend(torch.from_numpy(mix / mix.sum()))
        drop_faint_inputs_(net, torch.from_numpy(self.strength / mix.sum()), len(self.folded.sample))
        return net

    def effect(self) -> NetScorer:
        """The scorer whose ``ranking`` estimates the effect."""
        blend = self._weigh(self.held_out, with_line=True)
        net = effect_net(self.stack, self.members, self.folded.line(self.price), blend)
        return net_scorer(net, self.folded.sample.covariates.schema, self.folded.design, [])

    def scores(self) -> np.ndarray:
        """The rule's score of each held-out row, from members and weights that never saw its fold."""
        folds, scores = self.folded.folds[self.rows], np.empty(len(self.rows))
        for fold in np.unique(folds):
            votes = self._weigh(self.held_out.take(folds != fold), self.line is not None).votes
            scores[folds == fold] = votes @ self.held_out.scores[:, folds == fold] / self.folded.unit
        return scores

    def table(self) -> list[dict[str, Any]]:
        """Each candidate's settings, held-out mean of z * d(x) and weight. The line, if any, is last."""
        scores, gain = self.held_out.scores, self.held_out.gain / 2
        criteria = (np.where(scores >= 0, 1.0, -1.0) @ gain / max(len(gain), 1)).tolist()
        rows = [
            {**candidate._asdict(), "criterion": criterion, "weight": weight}
            for candidate, criterion, weight in zip(
                [Candidate("line", 0.0, False, self.price), *self.candidates],
                criteria,
                self.blend.weights.tolist(),
                strict=True,
            )
        ]
        return rows[1:] if self.line is None else [*rows[1:], rows[0]]

    def _weigh(self, rows: HeldOut, with_line: bool) -> Blend:
        losses = [candidate.warmup_loss for candidate in self.candidates]
        return blend_candidates(rows, losses, self.folded.unit, with_line)
