from odrl_torch.nuisance.plan import *  # noqa: F403  # moved
