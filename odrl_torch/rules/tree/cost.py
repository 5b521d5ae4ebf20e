from odrl_torch.rules.tree.plan import *  # noqa: F403  # moved
