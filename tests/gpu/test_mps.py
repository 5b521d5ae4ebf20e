"""Apple's GPUs, real or simulated."""

import numpy as np
import pytest
import torch
from torch import nn

from odrl_torch import ODRL
from odrl_torch.datasets import simulate
from odrl_torch.errors import DataWarning
from odrl_torch.rules import NetRule

pytestmark = [
    pytest.mark.skipif(
        not torch.backends.mps.is_available(), reason="needs MPS; test_simulated.py gives one"
    ),
    pytest.mark.usefixtures("brief_effects"),
]
STUDY, NEW = simulate(3, 300, random_state=0), simulate(3, 1000, random_state=1)


def fit(rule, nuisance="linear", X=STUDY.X):
    return ODRL(rule, nuisance, accelerator="mps", random_state=0).fit(X, STUDY.y, treatment=STUDY.treatment)


def test_the_default_learns_without_float64():
    assert NEW.regret(fit(NetRule(trainer={"max_steps": 60}), "net").predict(NEW.X)) < 0.05


def test_the_seed_reaches_dropout():
    net = nn.Sequential(nn.Linear(10, 8), nn.Dropout(0.3), nn.Linear(8, 1))
    one, two = (fit(NetRule(net=net, trainer={"max_steps": 10})).decision_function(NEW.X) for _ in range(2))
    np.testing.assert_allclose(one, two, atol=1e-5)


def test_a_covariate_that_needs_float64_draws_a_warning():
    with pytest.warns(DataWarning, match="Subtract a constant"):
        fit(NetRule(trainer={"max_steps": 2}), X=STUDY.X + 1e7)
