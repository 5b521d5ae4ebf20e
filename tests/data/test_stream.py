import errno
import os
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from odrl_torch import memory
from odrl_torch.data.design import Design
from odrl_torch.data.schema import as_covariates
from odrl_torch.errors import DataWarning, InputError, ODRLWarning
from odrl_torch.tables import source
from odrl_torch.tables.stream import stream_covariates
from odrl_torch.tables.table import TableFile

pytestmark = pytest.mark.filterwarnings("error")

N = 300


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(source, "_FRAME_CELLS", 400)
    monkeypatch.setattr(memory, "LARGE_BYTES", 1000)


@pytest.fixture
def frame():
    """Whatever decides a column's type comes in its last rows."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "x": np.append(rng.normal(size=N - 1), np.nan).astype(np.float32),
            "count": pd.array([*range(N - 1), None], "Int64"),
            "town": [*rng.choice(["Bern", "Genf"], N - 2), "Aarau", None],
            "gene": pd.Categorical(["AA"] * (N - 1) + ["Aa"]),
            "zip": ["48210"] * (N - 1) + ["00731"],
            "dose": ["1.5"] * (N - 1) + ["2"],
            "flag": rng.random(N) < 0.5,
        }
    )


def stream(tmp_path, frame, kept=None, **options):
    frame.to_parquet(tmp_path / "table", row_group_size=70)
    table = TableFile(tmp_path / "table")
    table.keep_rows(np.ones(N, bool) if kept is None else kept)
    return stream_covariates(table, list(frame), **options)


def assert_same(streamed, expected):
    assert not streamed.in_memory
    assert streamed.schema == expected.schema
    np.testing.assert_array_equal(streamed.values, expected.values)


def test_a_streamed_table_is_the_table_in_memory(tmp_path, frame):
    streamed = stream(tmp_path, frame)
    assert_same(streamed, as_covariates(frame))
    assert streamed.values.dtype == np.float32


def test_streaming_rounds_nothing(tmp_path, frame):
    frame.loc[N - 2, "count"] = 2**24 + 1
    assert_same(stream(tmp_path, frame), as_covariates(frame))


def test_rows_that_are_left_out_leave_no_levels(tmp_path, frame):
    kept = (frame.town == "Bern").to_numpy(bool, na_value=False) & (np.arange(N) > 100)
    frame = frame.drop(columns="zip").assign(code=np.arange(N) % 3)
    expected = as_covariates(frame[kept].astype({"code": "category"}))
    assert_same(stream(tmp_path, frame, labels=["code"], kept=kept), expected)


def test_a_streamed_table_conforms_to_a_fit_and_may_add_columns(tmp_path, frame):
    schema = as_covariates(frame[["x", "town"]].drop(index=N - 2)).schema
    with pytest.warns(DataWarning, match="did not see: 'Aarau'"):
        streamed = stream(tmp_path, frame[["x", "town", "zip"]], fitted=schema.columns)
    assert streamed.values[-2:, 1:].tolist()[0] == [-1, 1]
    assert streamed.schema.columns[:2] == schema.columns


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("dose", "high", "'high' .*row 250"), ("x", np.inf, "infinite .*row 250")],
)
def test_a_fault_far_down_is_refused_with_its_row(tmp_path, frame, column, value, message):
    frame["dose"] = [str(k / 2) for k in range(N)]
    frame.loc[249, column] = value
    with pytest.raises(InputError, match=message):
        stream(tmp_path, frame)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.slow
def test_a_mapped_array_is_never_copied_into_memory(tmp_path, dtype):
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", dtype, (200_000, 50))
    X[:] = np.arange(200_000)[:, None] % 1000
    if dtype == np.float32:
        X[5, 1] = np.nan
    tracemalloc.start()
    table = as_covariates(X)
    matrix = Design.fit(table).transform(table, np.float32)
    made = [table.take(np.arange(200_000) % 9 > 0), table.select(range(1, 50)), table.beside(table)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6  # the table takes 40e6 in single precision
    assert (
        matrix[777, 0] == made[0].values[690, 0] == made[1].values[777, 0] == made[2].values[777, 50] == 777
    )


def test_what_needs_the_table_in_memory_says_so_or_refuses(monkeypatch):
    mapped = memory.on_disk((50_000, 4), np.float32)
    as_covariates(np.array(mapped)).require_memory("A tree")
    with pytest.warns(ODRLWarning, match="A tree needs the whole table in memory"):
        as_covariates(mapped).require_memory("A tree")
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**20)
    with pytest.raises(InputError, match=r"A tree needs the whole table in memory.*default nets"):
        as_covariates(mapped).require_memory("A tree")


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="space is claimed by writing here")
def test_a_full_disk_is_an_error_that_says_what_to_do(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full)
    with pytest.raises(OSError, match=r"needs 1 GiB of scratch space.*TMPDIR"):
        memory.empty(2**27)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.slow
def test_a_kill_leaves_no_scratch_file(tmp_path):
    script = (
        "import os; from odrl_torch import memory; array = memory.on_disk(1000, float); "
        "print(open('/proc/self/maps').read(), flush=True); os.kill(os.getpid(), 9)"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    ended = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert ended.returncode == -signal.SIGKILL
    assert str(tmp_path) in ended.stdout
    assert not list(tmp_path.iterdir())
