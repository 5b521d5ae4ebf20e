from functools import cache

import pytest
from lightning.fabric.utilities import registry
from lightning.pytorch import Trainer

from odrl_torch import CrossFitDataModule
from odrl_torch.datasets import simulate


@pytest.fixture(scope="session", autouse=True)
def _plugins_are_looked_for_once():
    """Each new Trainer would read the metadata of every installed package again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "entry_points", cache(registry.entry_points))
        yield


@pytest.fixture(autouse=True)
def _quick_effects(brief_effects):
    """Nothing here is a test of the effect model."""


@pytest.fixture
def make_trainer(tmp_path):
    """A quiet CPU Trainer whose files go to a temporary folder."""

    def make(**options):
        quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
        checkpoints = any(type(c).__name__ == "ModelCheckpoint" for c in options.get("callbacks", ()))
        defaults = {"accelerator": "cpu", "default_root_dir": tmp_path, "enable_checkpointing": checkpoints}
        return Trainer(**{**quiet, **defaults, **options})

    return make


@pytest.fixture
def make_data():
    """A DataModule with the true nuisances, so that none is trained, and by default with raw gains."""

    def make(dgp=3, n=400, **options):
        study = simulate(dgp, n, random_state=0)
        known = {"propensity": study.pi, "outcome_mean": study.m, "random_state": 0, "denoise": False}
        return CrossFitDataModule(study.X, study.y, treatment=study.treatment, **{**known, **options})

    return make
