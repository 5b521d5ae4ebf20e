from odrl_torch.data.embedding import *  # noqa: F403  # moved
