from odrl_torch.nuisance.survival_models import *  # noqa: F403  # moved
