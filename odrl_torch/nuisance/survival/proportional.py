from odrl_torch.nuisance.hazards import *  # noqa: F403  # moved
