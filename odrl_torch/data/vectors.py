from odrl_torch.data.frames import *  # noqa: F403  # moved
