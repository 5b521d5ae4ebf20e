from odrl_torch.rules.wrappers import *  # noqa: F403  # moved
