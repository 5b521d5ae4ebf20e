"""Every Python block and ``odrl`` command of the manual runs, page by page and in order."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch.utilities.seed import isolate_rng

from odrl_torch.cli import lightning, main
from odrl_torch.cli.options import COMMANDS, NESTED, flag, options_of
from odrl_torch.datasets import simulate
from tests.project.manual import PAGES, ROOT, examples, hidden

ROWS = 400  # of each file
# Each public file that a command may name: its source, and the rows of that which the page describes.
PUBLIC_FILES = {
    **{name: (name, None) for name in ("rhc.csv", "ACTG175.txt", "hillstrom.csv", "nhefs.csv")},
    **{name: (name, None) for name in ("ctn0030.csv", "jobcorps_two_stage.csv", "byar_prostate.csv")},
    "adtte.xpt": ("adtte.xpt", None),
    "colon-death.csv": ("colon.csv", "etype == 2"),
    "first-half.csv": ("jobcorps_two_stage.csv", "index % 2 == 0"),
    "second-half.csv": ("jobcorps_two_stage.csv", "index % 2 == 1"),
}
# tests/lightning/test_ddp.py runs two real nodes, which takes a minute.
ONE_PROCESS = ["--trainer.num_nodes=1", "--trainer.devices=1", "--trainer.strategy=auto"]
# For the benchmarks' real studies, which are fitted six times each. The other pages run the nets.
QUICK = ["--rule=linear", "--nuisance=linear", "--n-folds=2"]

pytestmark = [
    pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning"),
    pytest.mark.filterwarnings("ignore:LightningCLI's args parameter"),
]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples_of(page):
    return list(examples(page.read_text(encoding="utf-8")))


def runnable(page):
    return [example for example in examples_of(page) if example.kind != "mention"]


@pytest.fixture
def run_examples(empty_folder, monkeypatch, request):
    """Runs a page's examples in a folder with the files that they take for granted, and returns its names."""

    def provide(name):
        source, rows = PUBLIC_FILES[name]
        copy_some_rows(request.getfixturevalue("data_dir") / source, rows, Path(name))
        return Path(name)

    def run_examples(page):
        names = {"__name__": "manual"}
        for example in runnable(page):
            if example.kind == "python":
                if re.search(r"\btext=", example.text):
                    request.getfixturevalue("text_encoder")
                exec(compile(example.text, page.name, "exec"), names)
            elif example.kind == "file":
                Path(example.text.split()[1]).write_text(example.text, encoding="utf-8")
            else:
                for name in PUBLIC_FILES.keys() & set(example.arguments):
                    provide(name)
                run_command(example, is_benchmark=page.parent.name == "benchmarks")
        return names

    for module in ("fit", "lightning"):  # no test downloads it
        monkeypatch.setattr(f"odrl_torch.cli.{module}.fetch_rhc", lambda: provide("rhc.csv"))
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes to it
    shutil.copytree(ROOT / "configs", "configs")
    for seed, name in enumerate(["trial", "new", "holdout"]):
        study = simulate(3, ROWS, random_state=seed)
        arm, died = np.where(study.treatment > 0, "drug", "placebo"), np.where(study.y > 2, "no", "yes")
        study.X.assign(id=range(ROWS), arm=arm, died=died).to_csv(f"{name}.csv", index=False)
    with isolate_rng():
        yield run_examples


def copy_some_rows(source, condition, target):
    """Evenly spaced lines of a file, as they are written. A binary file has none, and is copied whole."""
    if source.suffix == ".xpt":
        shutil.copy(source, target)
        return
    header, *lines = source.read_bytes().splitlines(keepends=True)
    if condition:
        lines = [lines[row] for row in pd.read_csv(source).query(condition).index]
    target.write_bytes(b"".join([header, *lines[:: max(1, len(lines) // ROWS)]]))


def run_command(example, is_benchmark):
    arguments = example.arguments
    if example.kind == "lightning":
        lightning.main([*arguments, "--trainer.max_epochs=2"])
        return
    if example.kind == "torchrun":
        arguments += ONE_PROCESS
    if is_benchmark and arguments[0] == "fit":
        arguments += QUICK
    assert main(arguments) == 0, example.text


@pytest.mark.slow
@pytest.mark.usefixtures("short_training")
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if runnable(page)], ids=name_of)
def test_the_examples_of_each_page_run(page, run_examples, monkeypatch):
    if page.parent.name == "benchmarks":  # their many plots are drawn, but not turned into pixels
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    run_examples(page)


@pytest.mark.slow
def test_the_examples_of_the_readme_learn_the_rule(run_examples):
    names = run_examples(ROOT / "README.md")
    assert names["test"].regret(names["decisions"]) < 0.02
    assert names["module"].net.count_nonzero() <= 300
    assert names["model"].weight.grad.any()
    assert Path("runs/first/model.json").exists()
    recommended = np.loadtxt("decisions.csv", str, delimiter=",", skiprows=1, usecols=1)
    assert simulate(3, ROWS, random_state=1).regret(np.where(recommended == "drug", 1, -1)) < 0.1


def test_each_command_and_flag_that_is_mentioned_exists():
    """This needs no data, so it also holds the commands that are skipped without the public files."""
    flags = {command: {"--help", *map(flag, options_of(command))} for command in COMMANDS}
    flags["fit"] |= set(map(flag, NESTED))
    flags["COMMAND"] = {"--help"}
    commands = [one for page in PAGES for one in examples_of(page) if one.kind in ("odrl", "mention")]
    assert len(commands) > 30
    for command, *words in (example.arguments for example in commands):
        assert {re.split("[.=]", word)[0] for word in words if word.startswith("--")} <= flags[command], words


def test_no_page_hides_an_example():
    missed = {name_of(page): hidden(page.read_text(encoding="utf-8")) for page in PAGES}
    assert {name: lines for name, lines in missed.items() if lines} == {}


@pytest.mark.parametrize(
    "text",
    [
        "```py\nprint(1)\n```\n",
        "```text\npolicy.fit(X, y)\n```\n",
        "```\n>>> 1 + 1\n```\n",
        "~~~python\nprint(1)\n~~~\n",
        '```python title="a"\nprint(1)\n```\n',
        "- A list\n\n  ```python\n  print(1)\n  ```\n",
        "Indented:\n\n    policy.fit(X, y)\n",
        "Indented:\n\n    odrl fit a.csv\n",
        "```sh\n$ odrl fit a.csv\n```\n",
        "```sh\nodrl fit a.csv && odrl predict runs/a b.csv\n```\n",
        "```sh\npython -m odrl_torch.cli fit a.csv\n```\n",
        "Run `time odrl fit a.csv`.\n",
    ],
)
def test_an_example_that_would_not_be_run_is_noticed(text):
    assert hidden(text)


def test_commands_are_found_in_any_block_and_in_sentences():
    text = "Try `odrl fit --config a.yaml` or `odrl fit --evaluate`.\n\n```text\nodrl export \\\n a b\n```\n"
    assert [(example.kind, example.arguments) for example in examples(text)] == [
        ("odrl", ["fit", "--config", "a.yaml"]),
        ("mention", ["fit", "--evaluate"]),
        ("odrl", ["export", "a", "b"]),
    ]
