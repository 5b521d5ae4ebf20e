"""The mathematics of sparsity. Every tensor here has a leading axis of independent members."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

RULE_KNEE = 0.5  # the size of an input's weights beyond which they are shrunk less and less


def shrink_inputs_(weight: Tensor, threshold: Tensor, knee: float) -> None:
    """Shrink each input's weights as a group, by ``threshold / (1 + norm / knee)``.

    This is the proximal step of a logarithmic group penalty: it removes weak inputs and hardly biases strong
    ones. ``weight`` is (members, outputs, inputs) and ``threshold`` is (members, 1, 1).
    """
    norm = weight.square().sum(dim=1, keepdim=True).sqrt_()
    weight.mul_((1 - threshold / (norm * (1 + norm / knee)).add_(1e-12)).relu_())


def noise_level(width: int, batch_share: float) -> float:
    """How fast, per unit of learning rate, Adam moves the weights of an input that is pure noise.

    Such an input's gradient over all rows is sqrt(batch_share) of the spread between batches, which Adam
    divides by. Very large batches are capped: there a real input moves no faster, and would be lost too.
    """
    return math.sqrt(width * min(batch_share, 1 / 8))


def keep_largest(tensors: Sequence[Tensor], count: int) -> list[Tensor]:
    """Masks that keep, for each member, the ``count`` most important entries of all the tensors.

    Importance is LAMP (Lee et al., 2021): an entry's square over the squares at least as large in its own
    tensor. Ranking by plain magnitude would starve whichever layer has the smallest scale.
    """
    scores = []
    for tensor in tensors:
        squares, order = tensor.flatten(1).float().square().sort(dim=1, descending=True, stable=True)
        scores.append(torch.empty_like(squares).scatter_(1, order, squares / (squares.cumsum(1) + 1e-30)))
    order = torch.cat(scores, dim=1).argsort(dim=1, descending=True, stable=True)
    kept = torch.zeros_like(order, dtype=torch.bool).scatter_(1, order[:, :count], True)
    masks = kept.split([score.shape[1] for score in scores], dim=1)
    return [mask.reshape(tensor.shape) for mask, tensor in zip(masks, tensors, strict=True)]


def count_nonzero(tensors: Sequence[Tensor]) -> Tensor:
    """Each member's number of non-zero entries."""
    return torch.stack([(tensor.flatten(1) != 0).sum(dim=1) for tensor in tensors]).sum(dim=0)


def entropy_factor(widths: Sequence[int], nonzero: int, n: int, delta: float) -> float:
    """The paper's q_n(delta) for the class F(L, widths, nonzero, 1), where ``widths`` has L + 2 entries."""
    log_v = sum(math.log(width + 1) for width in widths)
    entropy = (nonzero + 1) * (math.log(2 * n * (len(widths) - 1)) + 2 * log_v)
    return math.sqrt((entropy + math.log(2 / delta)) / n) + 1 / n
