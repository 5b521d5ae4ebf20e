"""Tables that stay on disk, through whole fits. The limits are lowered so that a small table is large."""

import errno
import html
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from odrl_torch import ODRL, memory
from odrl_torch.cli import inputs, main
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.rules import NetRule
from odrl_torch.tables import source, stream
from odrl_torch.training.batches import Batches, Rows

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_pictures", "brief_effects")]

FIT = "fit study --treatment a --outcome y --seed 0 --trainer.max_steps 40 --out"
STUDY, NEW = simulate(3, 600, random_state=0), simulate(3, 600, random_state=1)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A Parquet folder that is sorted by arm and by outcome, and a Parquet file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("odrl_torch.nuisance.nets.steps_for", lambda n: 25)
    study, new = (data.X.assign(a=data.treatment, y=data.y) for data in (STUDY, NEW))
    study.sort_values(["a", "y"]).to_parquet("study", partition_cols=["a"], index=False)
    new.to_parquet("new.parquet")


def lower_the_limits(monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setattr(memory, "_folder", lambda: "scratch")
    monkeypatch.setattr(memory, "LARGE_BYTES", 1000)
    monkeypatch.setattr(stream, "_LARGE_BYTES", 1000)
    monkeypatch.setattr(source, "_FRAME_CELLS", 2000)


def mapped():
    np.save("X.npy", STUDY.X.to_numpy(np.float32))
    return np.load("X.npy", mmap_mode="r")


def test_a_streamed_file_is_fitted_and_evaluated_as_in_memory_and_leaves_no_scratch(monkeypatch):
    def results(run):
        assert main([*FIT.split(), run]) == main(["evaluate", run, "new.parquet"]) == 0
        figures = json.loads(Path(run, "reports/new.json").read_text())
        return ODRL.load(run).predict(NEW.X), figures["ci"]

    streamed, read = [], inputs.stream_covariates
    monkeypatch.setattr(inputs, "stream_covariates", lambda *a, **k: streamed.append(1) or read(*a, **k))
    expected, interval = results("held")
    lower_the_limits(monkeypatch)
    found, streamed_interval = results("streamed")
    assert len(streamed) == 2
    np.testing.assert_array_equal(found, expected)
    assert streamed_interval == pytest.approx(interval, abs=1e-4)
    assert NEW.regret(found) < 0.03
    assert not list(Path("scratch").iterdir())


def test_the_report_on_a_streamed_file_names_the_columns_that_it_does_not_adjust_for(monkeypatch):
    NEW.X.assign(a=NEW.treatment, y=NEW.y, frailty=1.0).to_parquet("wider.parquet")
    lower_the_limits(monkeypatch)
    assert main([*FIT.split(), "run"]) == main(["evaluate", "run", "wider.parquet"]) == 0
    assert "does not adjust for 'frailty'" in html.unescape(Path("run/reports/wider.html").read_text())


def test_an_interrupted_fit_of_a_streamed_file_resumes_without_its_scratch_files(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    lower_the_limits(monkeypatch)
    assert main([*FIT.split(), "unbroken"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(NetRule, "_fit", interrupt)
        assert main([*FIT.split(), "run"]) == 130
    assert not list(Path("scratch").iterdir())
    monkeypatch.setattr("odrl_torch.problems.problem.Problem.fit_nuisances", None)
    assert main([*FIT.split(), "run", "--resume"]) == 0
    np.testing.assert_array_equal(*(ODRL.load(run).decision_function(NEW.X) for run in ("run", "unbroken")))


def test_a_mapped_array_gives_the_fit_of_the_array_in_memory(monkeypatch):
    def scores(X):
        policy = ODRL(NetRule(trainer={"max_steps": 40}), random_state=0)
        return policy.fit(X, STUDY.y, treatment=STUDY.treatment).decision_function(X)

    expected = scores(np.array(mapped()))
    lower_the_limits(monkeypatch)
    np.testing.assert_allclose(scores(mapped()), expected, atol=1e-4)


@pytest.mark.parametrize("settings", [{"rule": "tree"}, {"rule": "auto"}, {"nuisance": "linear"}], ids=str)
def test_what_needs_the_table_in_memory_says_so_before_the_work_starts(monkeypatch, settings):
    lower_the_limits(monkeypatch)
    monkeypatch.setattr("odrl_torch.fitting.policy.cross_fit", None)
    X = memory.on_disk((20_000, 10), np.float32)
    X[:] = np.random.default_rng(0).normal(size=X.shape)
    study = {"X": X, "y": np.random.default_rng(1).normal(size=len(X)), "treatment": np.arange(len(X)) % 2}
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**21)
    with pytest.raises(InputError, match="needs the whole table in memory"):
        ODRL(**settings).fit(**study)


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="space is claimed by writing here")
def test_a_full_disk_gets_one_line_and_leaves_the_earlier_model(monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert main([*FIT.split(), "run"]) == 0
    before = ODRL.load("run").decision_function(NEW.X)
    capsys.readouterr()
    lower_the_limits(monkeypatch)
    monkeypatch.setattr(os, "posix_fallocate", full)
    assert main([*FIT.split(), "run", "--overwrite"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "TMPDIR" in line
    np.testing.assert_array_equal(ODRL.load("run").decision_function(NEW.X), before)


def test_every_batch_of_a_sorted_table_on_disk_is_well_mixed(monkeypatch):
    lower_the_limits(monkeypatch)
    n = 20_000
    x = torch.from_numpy(memory.on_disk((n, 1), np.float32))
    rows = Rows.pack(x, np.linspace(0, 1, n), None, None, np.zeros(n))
    means = [float(batch.z.mean()) for batch in Batches(rows, np.arange(n), 200, 0, None)]
    assert np.std(means) == pytest.approx(np.sqrt(1 / 12 / 200), rel=0.25)  # as for independent draws
