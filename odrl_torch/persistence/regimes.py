from odrl_torch.persistence.policies import *  # noqa: F403  # moved
