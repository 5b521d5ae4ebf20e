from odrl_torch.data.stages import *  # noqa: F403  # moved
