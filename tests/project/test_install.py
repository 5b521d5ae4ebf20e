"""The package works as pip installs it, away from the checkout, on the dependencies that are already here."""

import shutil
import sys

import pandas as pd
import pytest

FIT_AND_PREDICT = """
import sys, odrl_torch
from odrl_torch.cli import main
assert odrl_torch.__file__.startswith(sys.argv[1]), odrl_torch.__file__
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(root, run, tmp_path, source):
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
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, requirement)

    def files(package):
        return {
            path.relative_to(package) for pattern in ("*.py", "py.typed") for path in package.rglob(pattern)
        }

    assert files(target / "odrl_torch") == files(root / "odrl_torch")
    assert "fit" in run(sys.executable, target / "bin" / "odrl", "--help", PYTHONPATH=target)
    odrl = [sys.executable, "-c", FIT_AND_PREDICT, target]
    run(
        *odrl,
        "fit",
        "--dataset",
        "dgp3",
        "--seed",
        "0",
        "--trainer.max_steps",
        "100",
        "--out",
        "run",
        PYTHONPATH=target,
    )
    run(*odrl, "predict", "run", "run/holdout.csv", "--keep", "x1,x2", "--out", "out.csv", PYTHONPATH=target)
    out = pd.read_csv(tmp_path / "out.csv")
    assert ((out["recommendation"] > 0) == (out["x1"] + out["x2"] > 1)).mean() > 0.9
