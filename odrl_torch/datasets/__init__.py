"""The paper's simulations and its right heart catheterization study."""

from odrl_torch.datasets.simulations import Simulation, simulate

__all__ = ["Simulation", "simulate"]
