"""A rule for a dose on a CUDA device, real or simulated."""

import numpy as np
import pytest
import torch

from odrl_torch import DoseODRL
from odrl_torch.rules import dose as training

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA; test_simulated.py gives a device"),
    pytest.mark.usefixtures("brief_effects"),
]


@pytest.mark.parametrize(("rule", "nuisance"), [("net", "net"), ("linear", "linear")])
def test_a_dose_and_its_range_are_learnt_on_the_device(rule, nuisance, monkeypatch):
    devices, step = set(), training.DoseModule.training_step

    def watched(module, batch):
        devices.update(tensor.device.type for tensor in (batch.x, module.doses, *module.parameters()))
        return step(module, batch)

    monkeypatch.setattr(training.DoseModule, "training_step", watched)
    monkeypatch.setattr(training, "STEPS", 80)
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (300, 2))
    mg, best = rng.uniform(0, 20, 300) + 5 * X[:, 1], 10 + 4 * X[:, 0]
    y = rng.normal(-((mg - best) ** 2) / 10, 0.3)
    policy = DoseODRL(rule, nuisance, n_folds=2, random_state=0).fit(X, y, treatment=mg)
    assert devices == {"cuda"}
    assert policy.dose_range(X)["low"].nunique() > 1
    assert np.abs(policy.predict(X) - best).mean() < 0.6
