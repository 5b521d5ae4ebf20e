from odrl_torch.rules.tree.features import *  # noqa: F403  # moved
