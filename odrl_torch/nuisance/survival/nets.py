from odrl_torch.nuisance.nets import *  # noqa: F403  # moved
