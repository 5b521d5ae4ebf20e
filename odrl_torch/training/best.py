from odrl_torch.training.selection import *  # noqa: F403  # moved
