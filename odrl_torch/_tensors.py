"""Checks and reductions that the losses and the metrics share. None of them waits for a CUDA device."""

import torch
from torch import Tensor

from odrl_torch.errors import InputError, check_choice

REDUCTIONS = ("mean", "sum", "none")


def require(valid: Tensor, values: Tensor, expected: str, remedy: str) -> None:
    """Refuse ``values`` unless all of ``valid`` is true.

    Reading a value would stall a GPU and break a compiled graph, so there the check joins the queue of
    operations and raises when it runs. Meta and fake tensors have no values, and pass.
    """
    traced = torch.compiler.is_compiling() or type(valid) is not Tensor
    if traced or valid.is_cuda or valid.is_meta:
        torch._assert_async(valid.all(), f"{expected}. {remedy}")  # noqa: SLF001 (torch has no public form)
    elif not valid.all():
        raise InputError(f"{expected}, but got {values[~valid][0].item():g}. {remedy}")


def check_tensor(name: str, value: object) -> None:
    """Refuse anything but a tensor with a row for each person."""
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a tensor, but got {type(value).__name__}. Use torch.as_tensor.")
    if value.ndim not in (1, 2):
        raise InputError(f"{name} must have 1 or 2 dimensions, rows first, but got {tuple(value.shape)}.")


def as_column(name: str, values: Tensor, n: int) -> Tensor:
    """One value a row, with shape (n,)."""
    check_tensor(name, values)
    if values.shape != (n,) and values.shape != (n, 1):
        raise InputError(f"{name} must have shape ({n},) or ({n}, 1), but got {tuple(values.shape)}.")
    return values.reshape(n)


def like_score(name: str, values: Tensor, score: Tensor) -> Tensor:
    """``values`` in the shape of ``score``, by row. Broadcasting would turn (n,) and (n, 1) into (n, n)."""
    check_tensor("score", score)
    check_tensor(name, values)
    if values.shape == score.shape:
        return values
    column = as_column(name, values, score.shape[0])
    return column if score.ndim == 1 else column[:, None].expand_as(score)


def as_weight(weight: Tensor, score: Tensor) -> Tensor:
    """Checked weights in the shape of ``score``."""
    weight = like_score("weight", weight, score)
    valid = (weight >= 0) & weight.isfinite()
    require(valid, weight, "weight must be finite and not negative", "Give 0 to leave a row out.")
    return weight


def decisions(score: Tensor) -> Tensor:
    """+1 where the score is 0 or more, -1 where it is less, and NaN where it is NaN."""
    if not score.is_floating_point():  # decisions coded 0 and 1 would all be read as "treat"
        require(score != 0, score, "Decisions must be -1 or +1", "Recode 0/1 or False/True as 2 * d - 1.")
    score = score.detach()
    return torch.where(score >= 0, 1, torch.where(score < 0, -1, score))


def reduce(losses: Tensor, weight: Tensor | None, reduction: str) -> Tensor:
    """Weight and reduce. The weighted mean divides by the total weight, and is 0 where that is 0."""
    check_choice("reduction", reduction, REDUCTIONS)
    if weight is not None:
        weight = as_weight(weight, losses)
        losses = losses * weight
    if reduction == "none":
        return losses
    if reduction == "sum":
        return losses.sum()
    if weight is None:
        return losses.mean()
    # A ratio of means, since the sums overflow in half precision.
    mean_weight = weight.mean(dtype=losses.dtype)
    return losses.mean() / torch.where(mean_weight > 0, mean_weight, 1)
