"""The effect model: a few candidates under Robinson's loss, blended on held-out rows."""

from odrl_torch.effects.baseline import Baseline
from odrl_torch.effects.blend import EffectFit, Residuals, fit_effects

__all__ = ["Baseline", "EffectFit", "Residuals", "fit_effects"]
