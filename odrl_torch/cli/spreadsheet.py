from odrl_torch.cli.predict import *  # noqa: F403  # moved
