from odrl_torch.cli.console import *  # noqa: F403  # moved
