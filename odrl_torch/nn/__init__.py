"""Loss modules and the score net. This package needs torch alone."""

from odrl_torch.nn.losses import BoundedHingeLoss, PairwiseLoss, RobinsonLoss, SurrogateLoss, ZeroOneLoss
from odrl_torch.nn.score_net import NetReport, ScoreNet

__all__ = [
    "BoundedHingeLoss",
    "NetReport",
    "PairwiseLoss",
    "RobinsonLoss",
    "ScoreNet",
    "SurrogateLoss",
    "ZeroOneLoss",
]
