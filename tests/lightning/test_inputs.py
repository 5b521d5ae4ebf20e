"""Reading inputs that are not a table."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import ChainDataset, DataLoader, Dataset, TensorDataset, get_worker_info

from odrl_torch.data.tensors import InputSchema, is_module_input, read_inputs
from odrl_torch.errors import InputError
from odrl_torch.nn.calling import net_output
from odrl_torch.training.batches import Batches, Rows

IMAGES = torch.arange(40 * 4, dtype=torch.float32).view(40, 1, 2, 2)


class Counting(Dataset):
    def __init__(self):
        self.read = []

    def __len__(self):
        return len(IMAGES)

    def __getitem__(self, row):
        self.read.append(row)
        return IMAGES[row]


def whole(inputs):
    return next(inputs.load([np.arange(len(inputs))]))


def batches_of(inputs, trainer=None):
    n = len(inputs)
    return Batches(Rows.pack(inputs, np.arange(n), None, None, np.zeros(n)), np.arange(n), 10, 0, trainer)


@pytest.mark.parametrize(
    "X", [IMAGES, IMAGES.numpy(), TensorDataset(IMAGES), Counting(), DataLoader(Counting(), 7)], ids=type
)
def test_every_container_gives_the_same_rows_and_hashes(X):
    assert is_module_input(X)
    inputs = read_inputs(X).take(np.arange(40) % 2 == 1).take(np.array([3, 0]))
    assert torch.equal(whole(inputs), IMAGES[[7, 1]])
    np.testing.assert_array_equal(inputs.row_hashes(), read_inputs(IMAGES.double()).row_hashes()[[7, 1]])
    assert len(set(read_inputs(X).row_hashes())) == 40


@pytest.mark.parametrize(
    "X", [IMAGES.flatten(1), [[1, 2]], {"a": [1], "b": torch.ones(1)}, pd.DataFrame([1])]
)
def test_tables_stay_tables(X):
    assert not is_module_input(X)


def test_each_process_reads_only_its_own_rows_and_keeps_them_with_their_gains():
    dataset = Counting()
    inputs = read_inputs(dataset)
    assert set(dataset.read) == {0, 1}
    dataset.read.clear()
    served = list(batches_of(inputs, SimpleNamespace(global_rank=1, world_size=2)))
    assert dataset.read == torch.cat([batch.z for batch in served]).tolist()
    assert len(set(dataset.read)) == 20
    assert all(torch.equal(batch.x, IMAGES[batch.z.long()]) for batch in served)


def with_worker(items):
    return {"image": torch.stack(items), "in_worker": torch.tensor([get_worker_info() is not None])}


def test_workers_read_and_collate_without_drawing_from_the_global_generator():
    state = torch.get_rng_state()
    served = list(batches_of(read_inputs(Counting(), with_worker, num_workers=1)))
    assert all(
        batch.x["in_worker"] and torch.equal(batch.x["image"], IMAGES[batch.z.long()]) for batch in served
    )
    assert torch.equal(state, torch.get_rng_state())


def test_augmented_rows_have_no_hash():
    class Noisy(Counting):
        def __getitem__(self, row):
            return IMAGES[row] + torch.rand(1)

    assert read_inputs(Noisy()).row_hashes() is None


def test_new_rows_must_be_of_the_fitted_kind_but_may_be_longer():
    schema = read_inputs({"ids": torch.ones(3, 5, dtype=torch.long)}).schema
    schema = InputSchema.from_dict(schema.to_dict())
    assert len(schema.read({"ids": np.ones((2, 9), np.int32)})) == 2
    for X in ({"ids": torch.ones(2, 5)}, {"tokens": np.ones((2, 5), int)}, np.ones((2, 5), int)):
        with pytest.raises(InputError, match=r"fitted on ids: int64 \(rows, 5\)"):
            schema.read(X)


def test_a_frame_that_is_passed_as_it_is_is_matched_by_name():
    frame = pd.DataFrame({"first": [1, 2], "second": [3, 4]})
    assert whole(read_inputs(frame).schema.read(frame[["second", "first"]])).tolist() == [[1, 3], [2, 4]]


def test_a_saved_schema_asks_for_its_collate_function():
    schema = InputSchema.from_dict(read_inputs(Counting(), with_worker).schema.to_dict())
    with pytest.raises(InputError, match="DataLoader"):
        schema.read(Counting())
    assert len(schema.read(DataLoader(Counting(), collate_fn=with_worker))) == 40


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (DataLoader(Counting(), shuffle=True), "matched with y by position"),
        (ChainDataset([]), "map-style"),
        ({"image": IMAGES, "age": torch.ones(39)}, "age has 39, image has 40"),
        (IMAGES[:0], "no rows"),
        (pd.DataFrame({"note": ["well"]}), "must be numbers"),
    ],
)
def test_inputs_that_cannot_be_matched_with_their_rows_are_refused(X, message):
    with pytest.raises(InputError, match=message):
        read_inputs(X)


def test_a_dict_is_spread_only_over_arguments_of_its_names():
    class Whole(nn.Module):
        def forward(self, x):
            return x["x"] + x["mask"]

    class Named(nn.Module):
        def forward(self, x, mask=None, labels=None):
            return SimpleNamespace(logits=(x + mask)[:, None])

    batch = {"x": torch.ones(3), "mask": torch.ones(3)}
    assert net_output(Whole(), batch).tolist() == net_output(Named(), batch).tolist() == [2, 2, 2]
    with pytest.raises(InputError, match=r"one number a row.*\(3, 2\)"):
        net_output(nn.Linear(1, 2), torch.ones(3, 1))
