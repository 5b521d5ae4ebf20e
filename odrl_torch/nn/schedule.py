"""How long and how fast the nets of both stages train."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

BUILT_IN_RATE, RULE_DECAY = 0.04, 0.1  # AdamW's. A high rate lets a few hundred steps suffice
_RAMP_STEPS = 10
_FINAL_RATE = 0.05  # -Z g only polishes, since a large step can saturate a wrong score


def cosine_rate(step: int, total: int) -> float:
    """The learning rate's factor: a short rise, then half a cosine down to 0."""
    return min(1.0, (step + 1) / _RAMP_STEPS) * 0.5 * (1 + math.cos(math.pi * min(1.0, step / max(total, 1))))


def two_phase_rate(warmup: int, total: int, step: int) -> float:
    """One cosine over the warm-up's steps, if it has any, and a far lower one over the rest."""
    if step < warmup or not warmup:
        return cosine_rate(step, warmup or total)
    return _FINAL_RATE * cosine_rate(step - warmup, total - warmup)


def batch_size_for(n_rows: int) -> int:
    """An eighth of a small table; more slowly growing for a large one, so that steps stay cheap."""
    return max(1, round(min(n_rows / 8, 125 * (n_rows / 1000) ** 0.3)))


def steps_for(n_rows: int) -> int:
    """More rows allow more steps before a net overfits."""
    return round(300 * max(1.0, n_rows / 1000) ** 0.3)


def adamw(parameters: Iterable[Tensor], rate: float, decay: float) -> torch.optim.AdamW:
    """AdamW, as one fused kernel where the device has one. It is elementwise, so members stay independent."""
    parameters = list(parameters)
    fused = all(p.device.type in ("cpu", "cuda") and p.is_floating_point() for p in parameters)
    return torch.optim.AdamW(parameters, lr=rate, betas=(0.9, 0.99), weight_decay=decay, fused=fused)
