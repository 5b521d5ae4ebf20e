from odrl_torch.cli.messages import *  # noqa: F403  # moved
