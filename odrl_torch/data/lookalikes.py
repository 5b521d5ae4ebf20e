from odrl_torch.data.cells import *  # noqa: F403  # moved
