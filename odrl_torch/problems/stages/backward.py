from odrl_torch.problems.stages.trajectories import *  # noqa: F403  # moved
