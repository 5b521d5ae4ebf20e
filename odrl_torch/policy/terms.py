from odrl_torch.policy.linear import *  # noqa: F403  # moved
