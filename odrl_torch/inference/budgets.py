from odrl_torch.inference.limits import *  # noqa: F403  # moved
