"""``odrl_torch.nuisance.cross_fit``, with the arguments that release 0.1 gave it."""

from typing import Any

import torch

from odrl_torch.data.study import Study
from odrl_torch.problems import first_stage
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.training.context import TrainingContext


def cross_fit(
    study: Study, nuisance: Any = "net", *, device: Any = "cpu", verbose: bool = False, **options: Any
) -> Nuisances:
    """The first stage of a study whose outcomes are all known."""
    context = TrainingContext(torch.device(device), verbose)
    return first_stage.cross_fit(Problem(study), nuisance, context=context, **options)
