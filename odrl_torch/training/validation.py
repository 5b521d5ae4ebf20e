from odrl_torch.training.logs import *  # noqa: F403  # moved
