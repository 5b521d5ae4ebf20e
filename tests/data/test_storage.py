import errno
import json
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from odrl_torch.errors import InputError, ModelFileError
from odrl_torch.persistence.atomic import atomic_write
from odrl_torch.persistence.storage import read_model, write_model

OLD, NEW = {"w": np.zeros(3), "threshold": 1.5}, {"w": np.ones(3), "threshold": 2.5}

KEYS = st.sampled_from(["$array", "$float", "$", "é", "a"])
ARRAYS = arrays.arrays(
    st.sampled_from(["f8", "f4", "i8", "u1", "?"]), arrays.array_shapes(min_dims=0, min_side=0, max_side=2)
)
LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text("a$\n列", max_size=3)
    | ARRAYS.map(np.transpose)
)
STATES = st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=6)


@pytest.fixture
def folder(tmp_path):
    write_model(tmp_path / "model", OLD)
    return tmp_path / "model"


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(KEYS, STATES))
@pytest.mark.slow
def test_any_state_comes_back_exactly_from_strict_json(tmp_path_factory, state):
    folder = tmp_path_factory.getbasetemp() / "any-state"
    write_model(folder, state, overwrite=True)
    assert repr(read_model(folder).state) == repr(state)
    np.testing.assert_equal(read_model(folder).state, state)
    json.loads((folder / "model.json").read_text(), parse_constant=pytest.fail)


def test_a_model_is_replaced_only_when_asked_and_other_files_stay(folder):
    (folder / "notes.txt").touch()
    with pytest.raises(InputError, match="overwrite=True"):
        write_model(folder, NEW)
    np.testing.assert_equal(read_model(folder).state, OLD)
    write_model(folder, NEW, overwrite=True)
    np.testing.assert_equal(read_model(folder).state, NEW)
    assert sorted(file.suffix for file in folder.iterdir()) == [".json", ".safetensors", ".txt"]


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", [1, 2])
def test_the_old_model_is_whole_at_every_step_of_a_failed_save(folder, monkeypatch, failure, step):
    before, seen, rename = sorted(folder.iterdir()), [], os.replace

    def fail_at_step(source, target):
        seen.append(read_model(folder).state)  # what a kill at this moment would leave
        if len(seen) == step:
            raise failure
        rename(source, target)

    monkeypatch.setattr(os, "replace", fail_at_step)
    with pytest.raises(type(failure)):
        write_model(folder, NEW, overwrite=True)
    np.testing.assert_equal([*seen, read_model(folder).state], [OLD] * (step + 1))
    assert sorted(folder.iterdir()) == before


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        ("*.json", lambda data: data[:-30], "truncated"),
        ("*.json", lambda data: data.replace(b"1.5", b"1.6"), "altered"),
        ("*.json", lambda data: data.replace(b'"format_version": ', b'"format_version": 9'), "Upgrade"),
        ("*.json", lambda data: b"[]", "not an odrl-torch model"),
        ("*.json", None, "no model.json"),
        ("*.safetensors", lambda data: data[:-1], "truncated or altered"),
        ("*.safetensors", lambda data: data[:-1] + b"\1", "truncated or altered"),
        ("*.safetensors", None, "is missing"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(folder, pattern, change, message):
    (file,) = folder.glob(pattern)
    if change is None:
        file.unlink()
    else:
        file.write_bytes(change(file.read_bytes()))
    with pytest.raises(ModelFileError, match=message):
        read_model(folder)


def test_windows_line_endings_do_no_harm(folder):
    manifest = folder / "model.json"
    manifest.write_bytes(manifest.read_bytes().replace(b"\n", b"\r\n"))
    np.testing.assert_equal(read_model(folder).state, OLD)


@pytest.mark.parametrize("value", [print, np.array([None]), {1: 2}])
def test_what_would_need_pickle_is_not_saved(tmp_path, value):
    with pytest.raises(TypeError, match="only JSON"):
        write_model(tmp_path / "model", {"value": value})
    assert not list(tmp_path.iterdir())


def test_replacing_a_file_keeps_its_permissions_and_its_links(tmp_path):
    file, link = tmp_path / "file", tmp_path / "link"
    file.touch(0o600)
    link.symlink_to(file)
    with atomic_write(link, overwrite=True) as partial:
        partial.write_text("new")
    assert (link.is_symlink(), file.read_text(), file.stat().st_mode & 0o777) == (True, "new", 0o600)
