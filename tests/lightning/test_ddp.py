"""Several processes on this machine, over the loopback interface."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from odrl_torch import ODRL
from odrl_torch.nuisance.plan import Forecast, make_plan
from odrl_torch.nuisance.sharing import over_models
from tests.lightning.two_processes import NEW, STUDY, estimator_scores, everything, regret

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": LOOPBACK,
}

# `odrl`, in a worker that can be told to die within the second stage.
MORTAL = """
import os, sys
from odrl_torch import ODRLModule
from odrl_torch.cli import main

def step(module, *_):
    print("step", module.global_step, flush=True)
    if module.global_step == 40 and os.environ["RANK"] == os.environ["DYING_RANK"]:
        os._exit(1)

ODRLModule.on_before_zero_grad = step
sys.exit(main())
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The records of one process alone, then of rank 0 and rank 1, and the folder of the pair."""
    folder = tmp_path_factory.mktemp("pair")
    command = [sys.executable, Path(__file__).with_name("two_processes.py"), folder]
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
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
    assert not set(first["seen"]) & set(second["seen"])
    assert sorted(first["seen"] + second["seen"]) == sorted(alone["seen"])


def test_the_ranks_agree_and_write_one_model(runs):
    _, first, second, folder = runs
    for key in ("state", "masks", "policy_scores", "module_scores"):
        torch.testing.assert_close(first[key], second[key], rtol=0, atol=0)
    assert len(list((folder / "checkpoints").iterdir())) == 1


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

    def compute(part):
        return [[Forecast(part.train[use.model].tolist(), use.tune.tolist()) for use in part.uses]]

    class Rank:
        def __init__(self, rank, shares):
            self.rank, self.size, self.shares = rank, size, shares

        def gather(self, work):
            self.shares.append(work())
            return self.shares if len(self.shares) == size else [[]]

    shares = []
    *_, merged = (over_models(Rank(rank, shares), plan, compute) for rank in range(size))
    assert merged == compute(plan)


def on_two_nodes(folder, *flags, dying_rank=""):
    """Each node's exit status and output."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launcher += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    fit = "mortal.py fit study.csv --treatment a --outcome y --seed 0 --out run --quiet --rule.penalty 1.2"
    fit += " --trainer.accelerator cpu --trainer.num_nodes 2 --trainer.strategy ddp --trainer.max_steps 60"
    options = {"cwd": folder, "env": ENVIRONMENT | {"DYING_RANK": dying_rank}, "stderr": subprocess.STDOUT}
    logs = [folder / f"{node}.log" for node in range(2)]
    nodes = []
    try:
        for node, log in enumerate(logs):
            with log.open("w") as file:
                command = [*launcher, f"--node-rank={node}", *fit.split(), *flags]
                nodes.append(subprocess.Popen(command, stdout=file, **options))
        return [node.wait(400) for node in nodes], [log.read_text() for log in logs]
    finally:
        for node in nodes:
            node.terminate()


def test_under_torchrun_a_dead_worker_ends_the_run_with_a_message_and_it_resumes(tmp_path):
    STUDY.X.assign(a=STUDY.treatment, y=STUDY.y).to_csv(tmp_path / "study.csv", index=False)
    (tmp_path / "mortal.py").write_text(MORTAL)
    statuses, logs = on_two_nodes(tmp_path, dying_rank="1")
    assert all(statuses)
    assert "another process has died" in logs[0], logs
    assert not list(tmp_path.glob("run/model*/model.json"))

    statuses, logs = on_two_nodes(tmp_path, "--resume")
    assert statuses == [0, 0], logs
    assert all("step 59\n" in log and "step 20\n" not in log for log in logs)
    (model,) = tmp_path.rglob("model.json")
    scores = ODRL.load(model.parent).decision_function(NEW.X)
    assert regret(scores) == pytest.approx(regret(estimator_scores(0, "net")), abs=0.01)
