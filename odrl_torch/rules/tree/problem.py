from odrl_torch.rules.tree.search import *  # noqa: F403  # moved
