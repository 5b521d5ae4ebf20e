import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pandas as pd
import pytest

from odrl_torch.errors import InputError
from odrl_torch.tables import lending
from odrl_torch.tables.stream import stream_covariates
from odrl_torch.tables.table import TableFile

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has nameless sockets.")

BORROW = """
import sys
from odrl_torch.tables.lending import read_once
table = read_once(lambda file: sys.exit("read for itself"), sys.argv[1])
print(table.values.tolist(), table.schema.columns[1].levels, table.in_memory)
"""


@pytest.fixture
def read(tmp_path):
    pd.DataFrame({"x": [1.5, 2.5], "town": ["Bern", "Genf"]}).to_parquet(tmp_path / "table")
    return lambda file: stream_covariates(TableFile(tmp_path / "table"), ["x", "town"], file=file)


def borrow(key):
    command, environment = [sys.executable, "-c", BORROW, key], os.environ | {"LOCAL_RANK": "1"}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_a_later_process_gets_the_first_ones_table_and_only_under_the_same_key(read, tmp_path):
    lending.read_once(read, str(tmp_path))
    assert borrow(str(tmp_path)).stdout == "[[1.5, 0.0], [2.5, 1.0]] ('Bern', 'Genf') False\n"
    assert "read for itself" in borrow("another table").stderr


def test_a_process_that_starts_before_the_first_waits_for_it(read, tmp_path):
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(lending._borrow, f"\0{tmp_path}", 30)
        table = lending._lend(f"\0{tmp_path}", read)
        np.testing.assert_array_equal(waiting.result().values, table.values)
        assert waiting.result().schema == table.schema


def test_no_one_is_left_waiting_when_the_first_cannot_read(tmp_path, monkeypatch):
    connected = Event()
    monkeypatch.setattr(lending, "_same_user", lambda peer: connected.set() or True)

    def fail(file):
        assert connected.wait(30)
        raise InputError("damaged")

    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(lending._borrow, f"\0{tmp_path}", 30)
        with pytest.raises(InputError, match="damaged"):
            lending._lend(f"\0{tmp_path}", fail)
        assert waiting.result(30) is None


def test_the_table_is_not_lent_to_another_user(read, tmp_path, monkeypatch):
    lending.read_once(read, str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert "read for itself" in borrow(str(tmp_path)).stderr
