"""Put covariates on a common scale, inside the model, so that prediction needs nothing else."""

from typing import Any

import torch
from torch import Tensor, nn

_SAMPLE_CELLS = 2**19
_LIMIT = 4.0
_HEAVY_KURTOSIS = 7.0  # the normal has 3 and the exponential 9
_FEW_VALUES = 10
_LEAST_LINEAR_GAIN = 1e3  # a column with such a gain reaches the limit before the logarithm bends it
_LINEAR = 1e-6  # so far inside the logarithm's knee that it is a straight line


class Standardize(nn.Module):
    """Centre and scale each column, clipping at 4. Columns with heavy tails go through a logarithm first.

    It passes its input through unchanged until ``fit_`` has been called.
    """

    statistics: Tensor
    linear: bool = False  # whether no column needs the logarithm

    def __init__(self) -> None:
        super().__init__()
        self.limit = _LIMIT  # TorchScript cannot read a module's constant
        self.register_buffer("statistics", torch.empty(5, 0, dtype=torch.float32))

    @property
    def fitted(self) -> bool:
        """Whether ``fit_`` has been called."""
        return self.statistics.shape[1] > 0

    def fit_(self, x: Tensor) -> "Standardize":
        """Measure the columns of ``x``, of shape (rows, columns)."""
        sample = x[:: 1 + len(x) // max(2000, _SAMPLE_CELLS // x.shape[1])]
        sample = (sample.cpu() if x.is_mps else sample).double()
        center, rate = _logarithm(sample)
        bent = _bend((sample - center) * rate)
        spread = bent.std(dim=0, correction=0)
        # A rare level would otherwise be scaled up to the clipping limit, and dominate the first steps.
        two_valued = ((sample == sample.amin(0)) | (sample == sample.amax(0))).all(dim=0)
        spread = torch.where(two_valued, spread.maximum(0.4 * (bent.amax(0) - bent.amin(0))), spread)
        # So rare a value that the sample missed it still gets a sensible scale.
        if (spread == 0).any():
            span = _LINEAR * (x.amax(dim=0) - x.amin(dim=0)).to(sample.device).double()
            spread = torch.where(spread > 0, spread, torch.where(span > 0, 0.4 * span, _LINEAR))
        # Two floats hold the centre, since one is too coarse for a column such as 1e9 + noise.
        coarse = center.float().double()
        statistics = torch.stack([coarse, center - coarse, rate, bent.mean(0), 1 / spread])
        self.statistics, self.linear = statistics.to(self.statistics), _is_linear(statistics)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Scale (rows, columns), computing in the input's precision."""
        if not self.fitted:
            return x.to(self.statistics.dtype) if x.is_floating_point() else x
        coarse, fine, rate, mean, gain = self.statistics.unbind()
        if self.training and self.linear:  # the same to five digits, in a fifth of the time
            scaled = torch.addcmul(-(fine * rate + mean) * gain, x - coarse, rate * gain)
        else:
            scaled = (_bend((x - coarse - fine) * rate) - mean) * gain
        return scaled.clamp(-self.limit, self.limit).to(self.statistics.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (saved := state_dict.get(prefix + "statistics")) is not None:
            self.statistics, self.linear = self.statistics.new_empty(saved.shape), _is_linear(saved)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _is_linear(statistics: Tensor) -> bool:
    return bool((statistics[-1] > _LEAST_LINEAR_GAIN).all())


def _bend(x: Tensor, series_below: float = 0.02) -> Tensor:
    size = x.abs()
    bent = size.log1p()
    if not torch.jit.is_scripting() and (torch.compiler.is_compiling() or torch.jit.is_tracing()):
        # ONNX has no log1p, and in float32 its log(1 + x) loses most digits of a small x.
        bent = torch.where(size < series_below, size * (1 - size * (0.5 - size / 3)), bent)
    return x.sign() * bent


def _logarithm(sample: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's origin and rate: ``_bend((x - origin) * rate)`` is linear or has light tails."""
    deviation = sample - sample.mean(dim=0)
    spread = deviation.std(dim=0, correction=0)
    spread = torch.where(spread > 0, spread, 1.0)
    heavy = (deviation / spread).pow(4).mean(dim=0) > _HEAVY_KURTOSIS
    ordered = sample.sort(dim=0).values
    heavy &= (ordered.diff(dim=0) > 0).sum(dim=0) >= _FEW_VALUES  # a rare code is a group, not a tail
    low, median, high = (ordered[round(q * (len(sample) - 1))] for q in (0.01, 0.5, 0.99))
    origin = torch.where(high - median > 3 * (median - low), low, median)
    origin = torch.where(median - low > 3 * (high - median), high, origin)
    distance = (sample - origin).abs()
    typical = torch.where(distance > 0, distance, torch.nan).nanmedian(dim=0).values.nan_to_num(1.0)
    knee = torch.where(origin == median, typical, typical / 4)
    return origin, torch.where(heavy, 1 / knee, _LINEAR / spread)
