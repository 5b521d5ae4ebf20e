from odrl_torch.nuisance.copies import *  # noqa: F403  # moved
