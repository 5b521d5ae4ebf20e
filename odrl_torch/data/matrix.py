from odrl_torch.data.columns import *  # noqa: F403  # moved
