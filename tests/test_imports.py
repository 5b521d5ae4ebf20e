"""Each job loads only the libraries that it needs."""

import pickle
import subprocess
import sys

import pytest

from odrl_torch.rules import TreeRule

# One process does the jobs from the lightest up, since loading torch takes longer than any of them.
JOBS = """
import pickle, sys

def record(job):
    print(job, *sys.modules)

import odrl_torch.functional, odrl_torch.nn.losses
record("losses")

assert pickle.load(sys.stdin.buffer).predict([[0], [1]]).tolist() == [-1, 1]
record("tree")

import numpy as np
from odrl_torch.evaluation import evaluate_decisions
from odrl_torch.report import html_report
X, arm = np.random.default_rng(0).normal(size=(150, 1)), np.arange(150) % 3
report = evaluate_decisions(0 * arm, X, X[:, 0] + arm, treatment=arm, nuisance="linear", random_state=0)
page = html_report(report)
assert "<img" in page and "TOC" not in page and {"toc", "importance"} <= report.omitted.keys()
record("page")
"""


@pytest.fixture(scope="module")
def loaded():
    tree = pickle.dumps(TreeRule(1, 1).fit([[0], [1]], [-1, 1]))
    done = subprocess.run([sys.executable, "-c", JOBS], input=tree, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")
    return {job: set(modules) for job, *modules in map(str.split, done.stdout.decode().splitlines())}


def test_the_losses_need_torch_alone(loaded):
    assert "torch" in loaded["losses"]
    assert not loaded["losses"] & {"lightning", "torchmetrics", "sklearn", "pandas", "scipy", "numba"}


def test_a_tree_predicts_without_numba(loaded):
    assert "numba" not in loaded["tree"]


def test_a_page_is_drawn_without_pyplot(loaded):
    assert "matplotlib" in loaded["page"]
    assert "matplotlib.pyplot" not in loaded["page"]
