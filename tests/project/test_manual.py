import importlib
import re
import shlex
import sys

import numpy as np
import pandas as pd

from odrl_torch.cli import main
from odrl_torch.datasets import simulate


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readmes_python_runs_and_learns(root, run, tmp_path):
    snippets = blocks(root / "README.md", "python")
    checks = ["test.regret(decisions) < 0.02", "module.net.count_nonzero() <= 300", "model.weight.grad.any()"]
    assert len(snippets) == 3
    run(sys.executable, "-c", "\n".join([*snippets, *(f"assert {check}" for check in checks)]))
    assert (tmp_path / "model" / "model.json").exists()


def test_the_readmes_commands_run(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["trial", "new", "holdout"]):
        study = simulate(3, 400, random_state=seed)
        arm, died = np.where(study.treatment > 0, "drug", "placebo"), np.where(study.y > 2, "no", "yes")
        study.X.assign(id=range(400), arm=arm, died=died).to_csv(f"{name}.csv", index=False)
    lines = [line for block in blocks(root / "README.md", "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("odrl ")]
    assert [main(command) for command in commands] == [0, 0, 0]
    decisions = np.where(pd.read_csv("decisions.csv")["recommendation"] == "drug", 1, -1)
    assert simulate(3, 400, random_state=1).regret(decisions) < 0.1


def test_every_link_leads_to_a_file_and_a_heading(root):
    broken = []
    for page in [root / "README.md", *(root / "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            text = target.read_text(encoding="utf-8") if anchor and target.exists() else ""
            headings = [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
                for h in re.findall(r"^#+ (.*)", text, re.M)
            ]
            if not target.exists() or (anchor and anchor not in headings):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_reference_lists_exactly_the_public_names_and_each_has_a_docstring(root):
    rows = [
        re.findall(r"`([\w.]+)`", line)
        for line in (root / "docs/reference.md").read_text().splitlines()
        if line.startswith("| `")
    ]
    assert len(rows) == 10
    for module_name, *names in rows:
        module = importlib.import_module(module_name)
        assert sorted(module.__all__) == sorted(names)
        assert all(getattr(module, name).__doc__ for name in names)


def test_the_built_reference_documents_lazy_classes_and_inherited_methods(root, run, tmp_path):
    run(sys.executable, str(root / "docs/build_reference.py"), "site")
    pages = {page.stem: page.read_text(encoding="utf-8") for page in (tmp_path / "site").rglob("*.html")}
    assert 'id="ODRL.fit"' in pages["odrl_torch"]
    assert 'id="TreeRule.fit"' in pages["rules"]
