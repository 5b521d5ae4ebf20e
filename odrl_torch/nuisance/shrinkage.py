from odrl_torch.nuisance.linear import *  # noqa: F403  # moved
