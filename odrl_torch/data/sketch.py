from odrl_torch.checks.sketch import *  # noqa: F403  # moved
