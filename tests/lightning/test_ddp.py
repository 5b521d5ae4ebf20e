"""Several processes on this machine, over the loopback interface."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from odrl_torch import ODRL
from odrl_torch.nuisance.plan import make_plan
from odrl_torch.training.context import TrainingContext
from tests.lightning.two_processes import NEW, STUDY, estimator_scores, everything, metrics, regret

pytestmark = pytest.mark.slow

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": LOOPBACK,
}


@pytest.fixture(autouse=True)
def _quick_effects():
    """The other processes fit the whole effect model, so this one must too."""


def run_script(name, folder):
    command = [sys.executable, Path(__file__).with_name(name), folder]
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The records of one process alone, then of rank 0 and rank 1, and the folder of the pair."""
    folder = tmp_path_factory.mktemp("pair")
    run_script("two_processes.py", folder)
    alone = everything(tmp_path_factory.mktemp("alone"), 0, devices=1)
    return alone, torch.load(folder / "0.pt"), torch.load(folder / "1.pt"), folder


def test_the_ranks_share_the_first_stage_and_get_what_one_process_would(runs):
    alone, first, second, _ = runs
    assert (alone["copies"], first["copies"], second["copies"]) == (5, 3, 2)
    for key in ("z", "module_m"):
        assert torch.equal(first[key], second[key])
        torch.testing.assert_close(first[key], alone[key])


def test_an_error_in_one_ranks_share_is_raised_in_both(runs):
    assert "not this one" in runs[1]["refusal"] == runs[2]["refusal"]


def test_the_users_time_out_reaches_the_process_group(runs):
    assert runs[1]["timeouts"] == runs[2]["timeouts"] == [5 * 3600]


def test_batches_are_sharded(runs):
    alone, first, second, _ = runs
    assert len(first["seen"]) == pytest.approx(len(second["seen"]), abs=12)  # but for the padding
    assert sorted(first["seen"] + second["seen"]) == sorted(alone["seen"])


def test_the_ranks_agree_and_write_one_model(runs):
    _, first, second, folder = runs
    for key in ("state", "masks", "policy_scores", "module_scores"):
        torch.testing.assert_close(first[key], second[key], rtol=0, atol=0)
    assert len(list((folder / "checkpoints").iterdir())) == 1


def test_censored_times_give_each_process_the_same_outcomes_and_rule(runs):
    _, first, second, _ = runs
    torch.testing.assert_close(first["pseudo_outcome"], second["pseudo_outcome"], rtol=0, atol=0)
    assert torch.equal(first["censored_scores"], second["censored_scores"])
    assert regret(first["censored_scores"]) < 0.1


def test_metrics_over_uneven_shares_with_padding_agree_with_one_process(runs):
    assert runs[1]["metrics"] == runs[2]["metrics"] == pytest.approx(metrics(slice(50), padding=0), rel=1e-5)


def test_padding_does_not_bias_the_logged_criterion(runs):
    assert runs[1]["logged"] == pytest.approx(runs[1]["direct"], abs=1e-5)


def test_regret_matches_one_process_from_a_script_and_from_a_notebook(runs):
    alone, first, _, _ = runs
    for key, reference in (("scores",) * 2, ("policy_scores",) * 2, ("notebook_scores", "policy_scores")):
        assert regret(first[key]) < 0.03
        assert regret(first[key]) == pytest.approx(regret(alone[reference]), abs=0.005)


@pytest.mark.parametrize(("n_folds", "size"), [(5, 2), (2, 3), (5, 8)])
def test_any_number_of_processes_puts_each_forecast_in_its_place(n_folds, size):
    plan = make_plan(np.arange(40) % n_folds, None, 0)

    shares = []

    class Rank(TrainingContext):
        def gather(self, work):
            shares.append(work())
            return shares if len(shares) == size else [[[]] * len(plan.train)] * size

    def fit(train, splits):
        return [(train.tolist(), use.tune.tolist()) for use in splits]

    *_, merged = (plan.by_split(fit, Rank(rank=rank, size=size)) for rank in range(size))
    assert merged == [(plan.train[use.model].tolist(), use.tune.tolist()) for use in plan.splits]


def test_under_torchrun_a_dead_worker_ends_the_run_with_a_message_and_it_resumes(tmp_path):
    STUDY.X.assign(a=STUDY.treatment, y=STUDY.y).to_csv(tmp_path / "study.csv", index=False)
    run_script("two_nodes.py", tmp_path)
    died, resumed = json.loads((tmp_path / "runs.json").read_text())
    assert all(died["statuses"]), died["logs"]
    assert "another process has died" in died["logs"][0], died["logs"]
    assert not any(model.startswith("run/model") for model in died["models"])

    assert resumed["statuses"] == [0, 0], resumed["logs"]
    assert all("step 59\n" in log and "step 20\n" not in log for log in resumed["logs"])
    (model,) = resumed["models"]
    scores = ODRL.load(tmp_path / model).decision_function(NEW.X)
    assert regret(scores) == pytest.approx(regret(estimator_scores(0, "net")), abs=0.01)
