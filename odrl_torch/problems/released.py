"""``odrl_torch.nuisance.cross_fit``, with the arguments that release 0.1 gave it."""

from typing import Any

import torch

from odrl_torch.data.study import Study
from odrl_torch.problems import problem
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.training.workplace import Workplace


def cross_fit(
    study: Study, nuisance: Any = "net", *, device: Any = "cpu", verbose: bool = False, **options: Any
) -> Nuisances:
    """``problem.cross_fit`` for a study whose outcomes are all known."""
    place = Workplace(torch.device(device), verbose)
    return problem.cross_fit(problem.Problem(study), nuisance, place=place, **options)
