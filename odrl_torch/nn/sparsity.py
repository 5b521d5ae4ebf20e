from odrl_torch.nn.stacked import *  # noqa: F403  # moved
