"""The candidates of the stack, and the choice between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.stats.comparison import shortfalls


class Candidate(NamedTuple):
    """The settings that the members of one candidate share."""

    warmup_loss: str
    penalty: float
    ramps: bool
    price: float = 0.0


# Robinson's loss finds smooth boundaries best; the hinge, with ramps, finds sharp ones.
_PATHS = {"bounded_robinson": (0.0, 0.9, 1.05, 1.2, 1.45), "hinge": (1.0, 1.35)}
_SMALLEST_SHARE = 0.2  # of the best candidate's weight


def list_candidates(penalty: Sequence[float] | None, loss: str, ramps: bool) -> list[Candidate]:
    """Each warm-up with its penalties. Any loss but the bounded hinge is its own warm-up."""
    candidates = [
        Candidate(name if loss == "bounded_hinge" else loss, float(value), ramps and name == "hinge")
        for name, path in _PATHS.items()
        for value in penalty or path
    ]
    return list(dict.fromkeys(candidates))


def candidate_weights(rewards: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Weights from held-out Z g of shape (candidates, rows).

    The best candidate shares with those that the data cannot tell from it, since an average of near equals
    is safer than a pick that noise has made.
    """
    shortfall, error = shortfalls(rewards, groups)
    weights = np.exp(-0.5 * (shortfall / np.maximum(error, 1e-300)).clip(max=10) ** 2)
    weights[weights < _SMALLEST_SHARE] = 0
    return weights / weights.sum()


@torch.no_grad()
def held_out_scores(
    net: ScoreNet, x: Tensor, rows: np.ndarray, folds: np.ndarray, candidates: int
) -> np.ndarray:
    """Each candidate's score of each row, from its member that held out the row's fold."""
    scores = np.empty((candidates, len(rows)), np.float32)
    per_candidate = len(net.mix) // candidates
    for fold in range(per_candidate):
        members = net.blend((torch.arange(len(net.mix)) % per_candidate == fold).float())
        inside = np.flatnonzero(folds == fold)
        for part in members.chunks(len(inside)):
            chunk = x[torch.from_numpy(rows[inside[part]])].to(net.mix.device)
            scores[:, inside[part]] = members.member_scores(chunk).T.cpu().numpy()
    return scores
