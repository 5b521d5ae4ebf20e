"""The candidates of the stack, and the choice between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odrl_torch.rules.comparison import shortfalls


class Candidate(NamedTuple):
    """The settings that the members of one candidate share."""

    warmup_loss: str
    penalty: float


# The hinge finds sharp boundaries best, and Robinson's loss smooth ones.
_PATHS = {"bounded_robinson": (0.0, 0.85, 1.1, 1.4), "hinge": (1.0, 1.25, 1.5)}
_SMALLEST_SHARE = 0.2  # of the best candidate's weight


def list_candidates(penalty: Sequence[float] | None, loss: str) -> list[Candidate]:
    """Each warm-up with its penalties. Another loss has no warm-up, and so takes all the penalties."""
    pairs = [(name, float(value)) for name, path in _PATHS.items() for value in penalty or path]
    return list(
        dict.fromkeys(Candidate(name if loss == "bounded_hinge" else loss, value) for name, value in pairs)
    )


def candidate_weights(rewards: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Weights from held-out Z g of shape (candidates, rows).

    The best candidate shares with those that the data cannot tell from it, since an average of near equals
    is safer than a pick that noise has made.
    """
    shortfall, error = shortfalls(rewards, groups)
    weights = np.exp(-0.5 * (shortfall / np.maximum(error, 1e-300)).clip(max=10) ** 2)
    weights[weights < _SMALLEST_SHARE] = 0
    return weights / weights.sum()
