"""A run folder is locked, changes as a whole and moves with its data."""

import errno
import os
import shutil
import signal
import time
from pathlib import Path

import pytest

from odrl_torch import ODRL
from odrl_torch.cli import main, predict
from odrl_torch.cli.config import parse
from odrl_torch.datasets import simulate
from odrl_torch.persistence.atomic import atomic_write

pytestmark = pytest.mark.usefixtures("brief_effects")

FIT = (
    "fit data/trial.csv --treatment a --outcome y --rule linear --nuisance linear --n-folds 2 --out runs/one"
)
RUN = Path("runs/one")


def fit(seed, *flags):
    return main([*FIT.split(), "--seed", str(seed), *flags])


def contents():
    return {path.name: path.read_bytes() for path in RUN.iterdir() if path.is_file()}


@pytest.fixture(scope="module")
def project(tmp_path_factory, brief_effects):
    folder, study = tmp_path_factory.mktemp("project"), simulate(3, 100, random_state=0)
    (folder / "data").mkdir()
    study.X.assign(a=study.treatment, y=study.y).to_csv(folder / "data/trial.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert fit(1) == 0
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(project, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(project, tmp_path / "moved"))


def test_the_recorded_config_finds_the_data_that_moved_with_it(monkeypatch):
    data = Path("data/trial.csv").resolve()
    monkeypatch.chdir("runs")
    assert Path(parse(["fit", "--config", "one/config.yaml"])[1]["data"]).resolve() == data


def test_a_second_fit_is_refused_while_the_first_runs(monkeypatch, capsys):
    statuses, real = [], ODRL.fit
    monkeypatch.setattr(ODRL, "fit", lambda *a, **k: statuses.append(fit(3, "--overwrite")) or real(*a, **k))
    assert (fit(2, "--overwrite"), statuses) == (0, [2])
    assert "Another odrl fit is writing" in capsys.readouterr().err
    assert not [name for name in contents() if name.startswith(".")]


def test_a_first_fit_that_fails_leaves_no_folder():
    assert fit(1, "--out", "new/run", "--drop", "nothing") == 2
    assert not Path("new").exists()


def after_the_model_is_replaced(monkeypatch, act):
    def replace(source, target, real=os.replace):
        real(source, target)
        if Path(target) == (RUN / "model.json").resolve():
            act()

    monkeypatch.setattr(os, "replace", replace)


@pytest.fixture
def interruptible():
    """A job that a shell starts in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_until_the_whole_run_is_replaced(monkeypatch, number):
    after_the_model_is_replaced(monkeypatch, lambda: signal.raise_signal(number))
    assert fit(2, "--overwrite") == 130
    policy = ODRL.load(RUN)
    assert policy.summary_["seed"] == parse(["fit", "--config", str(RUN / "config.yaml")])[1]["seed"] == 2
    assert (RUN / "summary.txt").read_text() == policy.describe() + "\n"


def test_a_run_that_was_cut_off_while_being_replaced_is_refused_until_it_is_resumed(monkeypatch, capsys):
    def die():
        raise SystemExit

    with monkeypatch.context() as patch:
        after_the_model_is_replaced(patch, die)
        fit(2, "--overwrite")
    assert main(["predict", str(RUN), "data/trial.csv"]) == 2
    assert "has not finished" in capsys.readouterr().err
    assert fit(2, "--resume") == main(["predict", str(RUN), "data/trial.csv"]) == 0


@pytest.mark.parametrize("name", ["summary.txt", "model.json"])
def test_a_full_disk_names_the_file_and_leaves_the_earlier_run(monkeypatch, capsys, name):
    def open_unless_full(path, *given, real=Path.open, **options):
        if path.name.startswith(f".{name}"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, *given, **options)

    before = contents()
    monkeypatch.setattr(Path, "open", open_unless_full)
    assert fit(2, "--overwrite") == 1
    assert f"{name}: No space left on device. To continue" in capsys.readouterr().err
    assert contents() == before


def test_sigterm_leaves_no_partial_output(monkeypatch):
    monkeypatch.setattr(predict, "chosen_arms", lambda _: signal.raise_signal(signal.SIGTERM))
    assert main(["predict", str(RUN), "data/trial.csv", "--out", "data/out.csv"]) == 130
    assert os.listdir("data") == ["trial.csv"]


def test_the_partial_file_of_a_killed_process_goes_when_its_target_is_next_written():
    old, busy = Path(".out[1].0123abcd.partial"), Path(".out[1].4567abcd.partial")
    old.touch()
    busy.touch()
    os.utime(old, (time.time() - 7200,) * 2)
    with atomic_write("out[1]") as partial:
        partial.touch()
    assert (old.exists(), busy.exists()) == (False, True)
