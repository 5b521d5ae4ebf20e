from odrl_torch.policy.module import *  # noqa: F403  # moved
