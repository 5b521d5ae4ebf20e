"""The package works as pip installs it, away from the checkout, on the dependencies that are already here."""

import shutil
import sys

import pandas as pd
import pytest

# The extras are installed here, so they are hidden from the import system.
MAIN_JOB = """
import sys
from importlib.machinery import PathFinder
extras = "openpyxl python_calamine transformers onnx onnxruntime onnxscript".split()
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in extras else find(name, *rest)
import odrl_torch
from odrl_torch.cli import main
assert odrl_torch.__file__.startswith(sys.argv[1]), odrl_torch.__file__
assert main("fit --dataset dgp3 --seed 0 --rule linear --out run".split()) == 0
assert main("predict run run/holdout.csv --keep x1,x2 --out out.csv".split()) == 0
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_is_whole_and_runs_the_main_job_without_extras(root, run, tmp_path, source):
    project, target = tmp_path / "project", tmp_path / "installed"
    shutil.copytree(root / "odrl_torch", project / "odrl_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(root / name, project)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", project)  # builds the wheel from the sdist
        (requirement,) = (project / "dist").glob("*.whl")
    else:
        git = ["git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Start"]):
            run(*git, *command)
        requirement = f"git+{project.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", "--no-compile", *offline, "--target", target, requirement)

    assert contents(target / "odrl_torch") == contents(root / "odrl_torch")
    assert "fit" in run(sys.executable, target / "bin" / "odrl", "--help", PYTHONPATH=target)
    if source == "wheel":  # the other copy has the same files
        run(sys.executable, "-c", MAIN_JOB, target, PYTHONPATH=target)
        out = pd.read_csv(tmp_path / "out.csv")
        assert ((out["recommendation"] > 0) == (out["x1"] + out["x2"] > 1)).mean() > 0.9


def contents(package):
    paths = (path for pattern in ("*.py", "py.typed") for path in package.rglob(pattern))
    return {path.relative_to(package): path.read_bytes() for path in paths}
