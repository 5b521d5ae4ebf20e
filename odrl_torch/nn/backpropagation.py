from odrl_torch.training.stack import *  # noqa: F403  # moved
