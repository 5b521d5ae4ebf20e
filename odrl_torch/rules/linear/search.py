from odrl_torch.rules.linear.exact import *  # noqa: F403  # moved
