"""The paper's simulations and its right heart catheterization study."""

from odrl_torch.datasets.rhc import load_rhc
from odrl_torch.datasets.simulations import Simulation, simulate

__all__ = ["Simulation", "load_rhc", "simulate"]
