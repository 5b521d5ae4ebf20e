import os
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

SHORT_RUN = 20  # steps


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[2]


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Work in an empty folder, and draw without a screen."""
    if folder := os.environ.get("ODRL_DATA_DIR"):
        monkeypatch.setenv("ODRL_DATA_DIR", os.path.abspath(folder))
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    plt.switch_backend("agg")
    yield tmp_path
    plt.close("all")


@pytest.fixture
def short_training(monkeypatch, brief_effects):
    """Every built-in net takes a few steps, so an example runs all of its code but learns little."""
    monkeypatch.setattr("odrl_torch.nuisance.nets.steps_for", lambda n_rows: SHORT_RUN)
    monkeypatch.setattr("odrl_torch.nn.schedule.growing", lambda size, n_rows, power: SHORT_RUN)
    monkeypatch.setattr("odrl_torch.rules.dose.STEPS", SHORT_RUN)


@pytest.fixture
def run(tmp_path):
    """Run a command in an empty folder, with this environment's programs first, and return its output."""

    def run(*command, **variables):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = {**os.environ, "PATH": path, **{name: str(value) for name, value in variables.items()}}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=500
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
