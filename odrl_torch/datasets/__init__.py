"""The paper's simulations and its right heart catheterization study, and simulations of several stages."""

from odrl_torch.datasets.rhc import RHC, load_rhc
from odrl_torch.datasets.sequences import simulate_stages
from odrl_torch.datasets.simulations import Simulation, simulate

__all__ = ["RHC", "Simulation", "load_rhc", "simulate", "simulate_stages"]
