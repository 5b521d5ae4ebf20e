"""How long and how fast the nets of both stages train."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

BUILT_IN_RATE, RULE_DECAY = 0.04, 0.1  # AdamW's. A high rate lets a few hundred steps suffice
BETAS = (0.9, 0.99)
USUAL_KEEP = 0.25
_RISING_STEPS = 10
_FALLING_SHARE = 0.6  # of a run that holds its full rate until then
_FINAL_RATE = 0.05  # -Z g only polishes, since a large step can saturate a wrong score


def cosine_rate(step: int, total: int) -> float:
    """The learning rate's factor: a short rise, then half a cosine down to 0."""
    return _rise(step) * 0.5 * (1 + math.cos(math.pi * min(1.0, step / max(total, 1))))


def plateau_rate(step: int, total: int) -> float:
    """The learning rate's factor: a short rise, a stay at 1, and then a straight line down to 0."""
    return _rise(step) * min(1.0, max(0.0, 1 - step / max(total, 1)) / _FALLING_SHARE)


def _rise(step: int) -> float:
    return min(1.0, (step + 1) / _RISING_STEPS)


def growing(size: float, n_rows: int, power: float) -> int:
    """``size`` for up to 1,000 rows, and beyond that a power of the rows."""
    return round(size * max(1.0, n_rows / 1000) ** power)


def batch_size_for(n_rows: int) -> int:
    """An eighth of a small table; more slowly growing for a large one, so that steps stay cheap."""
    return max(1, round(min(n_rows / 8, 125 * (n_rows / 1000) ** 0.3)))


def steps_for(n_rows: int) -> int:
    """More rows allow more steps before a net overfits."""
    return growing(300, n_rows, 0.3)


@dataclass(frozen=True)
class Schedule:
    """How a rule's net trains on one kind of gains.

    Attributes:
        steps: The length of ``NetRule``'s run, from the number of rows.
        keep: The share of the weights between hidden layers that it keeps, likewise.
        pruning: The shares of that run at which its pruning starts and ends.
        rate: The learning rate's factor within a phase, from the step and the phase's length.
        betas: AdamW's.
        logistic: The share of a "hinge" warm-up that is under the logistic loss.
        noise: The unit of an ``InputSparsity`` penalty.
    """

    steps: Callable[[int], int]
    keep: Callable[[int], float]
    pruning: tuple[float, float]
    rate: Callable[[int, int], float]
    betas: tuple[float, float]
    logistic: float
    noise: float

    def factor(self, warmup: int, total: int, step: int) -> float:
        """``rate`` over the warm-up's steps, if it has any, and far lower over the rest."""
        if step < warmup or not warmup:
            return self.rate(step, warmup or total)
        return _FINAL_RATE * self.rate(step - warmup, total - warmup)


def _raw_steps(n_rows: int) -> int:
    return growing(300, n_rows, 0.25)


def _raw_keep(n_rows: int) -> float:
    return USUAL_KEEP


def _denoised_steps(n_rows: int) -> int:
    """The second term lets the net follow an ever finer boundary, at a fixed cost for each row."""
    return growing(220, n_rows, 0.1) + n_rows // 1500


def _denoised_keep(n_rows: int) -> float:
    """A finer boundary takes more weights. The paper's class grows with the rows too."""
    return min(0.75, USUAL_KEEP * max(1.0, n_rows / 1000) ** 0.15)


# The logistic loss is not orthogonal for raw gains.
RAW = Schedule(_raw_steps, _raw_keep, (0.4, 0.75), cosine_rate, BETAS, logistic=0.0, noise=1.0)
# With no noise to average out, little momentum and a long stay at the full rate halve the steps that a net
# needs. The hinge alone could settle on one arm for everyone.
DENOISED = Schedule(
    _denoised_steps, _denoised_keep, (0.2, 0.5), plateau_rate, (0.7, 0.9), logistic=0.7, noise=0.6
)


def adamw(
    parameters: Iterable[Tensor], rate: float, decay: float, betas: tuple[float, float] = BETAS
) -> torch.optim.AdamW:
    """AdamW, as one fused kernel where the device has one. It is elementwise, so members stay independent."""
    parameters = list(parameters)
    fused = all(p.device.type in ("cpu", "cuda") and p.is_floating_point() for p in parameters)
    return torch.optim.AdamW(parameters, lr=rate, betas=betas, weight_decay=decay, fused=fused)
