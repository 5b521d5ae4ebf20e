from odrl_torch.training.context import *  # noqa: F403  # moved
