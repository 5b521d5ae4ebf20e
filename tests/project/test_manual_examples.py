"""Every Python block and ``odrl`` command of the manual runs, page by page and in order."""

import os
import re
import shlex
import shutil
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest

from odrl_torch.cli import main
from odrl_torch.datasets import simulate

ROOT = Path(__file__).parents[2]
PUBLIC_FILES = ("rhc.csv", "ACTG175.txt", "hillstrom.csv", "colon.csv", "nhefs.csv", "ctn0030.csv")
PUBLIC_FILES += ("jobcorps_two_stage.csv", "gbsg.csv", "rotterdam.csv")
MOST_LINES = 700  # of a public file
FIT = "fit trial.csv --treatment arm --outcome died --good-outcome no --drop id --rule linear"
QUICK = ["--rule", "linear", "--nuisance", "linear"]  # a benchmark's cross-evaluation takes minutes

pytestmark = pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")


def examples(page):
    """Each Python block as ("python", its text), and each command as ("odrl", its arguments)."""
    for language, block in re.findall(
        r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    ):
        if language == "python":
            yield language, block
        else:
            lines = block.replace("\\\n", " ").splitlines()
            yield from (("odrl", shlex.split(line, True)[1:]) for line in lines if line.startswith("odrl "))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if any(examples(page))]


def lay_out_files(text):
    """The files that a page takes for granted, in the current folder."""
    shutil.copytree(ROOT / "configs", "configs")
    for seed, name in enumerate(["trial", "new", "holdout"]):
        study = simulate(3, 400, random_state=seed)
        arm, died = np.where(study.treatment > 0, "drug", "placebo"), np.where(study.y > 2, "no", "yes")
        study.X.assign(id=range(400), arm=arm, died=died).to_csv(f"{name}.csv", index=False)
    if "runs/trial" in text and "odrl fit trial.csv" not in text:
        assert main(FIT.split()) == 0
    for name in (name for name in PUBLIC_FILES if name in text):
        source = Path(os.environ.get("ODRL_DATA_DIR") or "absent", name)
        if not source.exists():
            pytest.skip(f"set ODRL_DATA_DIR to a folder with {name}")
        header, *lines = source.read_bytes().splitlines(keepends=True)
        step = len(lines) // MOST_LINES | 1  # odd, since a file may have two lines a person
        Path(name).write_bytes(b"".join([header, *lines[::step]]))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_examples_of_each_page_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    mpl.use("agg")
    found = list(examples(page))
    text = "\n".join(part if kind == "python" else shlex.join(["odrl", *part]) for kind, part in found)
    if re.search(r"\btext=|--text |transformers", text):
        request.getfixturevalue("text_encoder")
    lay_out_files(text)
    names = {"__name__": "manual"}
    for kind, part in found:
        if kind == "python":
            exec(compile(part, page.name, "exec"), names)
        else:
            is_benchmark = page.parent.name == "benchmarks" and part[0] == "fit"
            assert main(part + QUICK * is_benchmark) == 0, part
    if page.name == "README.md":
        check_that_the_readme_learns(names)


def check_that_the_readme_learns(names):
    assert names["test"].regret(names["decisions"]) < 0.02
    assert names["module"].net.count_nonzero() <= 300
    assert names["model"].weight.grad.any()
    assert Path("model/model.json").exists()
    recommended = np.loadtxt("decisions.csv", str, delimiter=",", skiprows=1, usecols=1)
    assert simulate(3, 400, random_state=1).regret(np.where(recommended == "drug", 1, -1)) < 0.1
