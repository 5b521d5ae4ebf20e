from odrl_torch.training.trainer import *  # noqa: F403  # moved
