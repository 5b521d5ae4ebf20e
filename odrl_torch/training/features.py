from odrl_torch.training.devices import *  # noqa: F403  # moved
