from odrl_torch.checks.repeats import *  # noqa: F403  # moved
