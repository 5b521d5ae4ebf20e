import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The records of one process alone, then of rank 0 and rank 1, and the folder of the pair."""
    records = []
    for devices in (1, 2):
        folder = tmp_path_factory.mktemp("run")
        command = [sys.executable, Path(__file__).with_name("two_processes.py"), folder, str(devices)]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=400
        )
        assert done.returncode == 0, done.stderr
        records += [torch.load(folder / f"{rank}.pt") for rank in range(devices)]
    return *records, folder


def test_the_first_rank_cross_fits_for_both(runs):
    alone, first, second, _ = runs
    assert (first["cross_fits"], second["cross_fits"]) == (
        2,
        0,
    )  # one for the estimator, one for the DataModule
    assert torch.equal(first["z"], second["z"])
    assert torch.equal(first["z"], alone["z"])


def test_batches_are_sharded(runs):
    alone, first, second, _ = runs
    assert not set(first["seen"]) & set(second["seen"])
    assert sorted(first["seen"] + second["seen"]) == sorted(alone["seen"])


def test_the_ranks_agree_and_write_one_model(runs):
    _, first, second, folder = runs
    for key in ("state", "masks", "policy_scores"):
        torch.testing.assert_close(first[key], second[key], rtol=0, atol=0)
    assert len(list((folder / "checkpoints").iterdir())) == 1


def test_padding_does_not_bias_the_logged_criterion(runs):
    assert runs[1]["logged"] == pytest.approx(runs[1]["direct"], abs=1e-5)


def test_regret_matches_one_process(runs):
    alone, first, _, _ = runs
    for key in ("regret", "policy_regret"):
        assert first[key] < 0.03
        assert first[key] == pytest.approx(alone[key], abs=0.005)
