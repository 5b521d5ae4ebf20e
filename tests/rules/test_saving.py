"""The saved form that every fitted rule gets from its fields."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytest

from odrl_torch.policy.scorer import dump, restore
from odrl_torch.policy.tree import Leaf, Node, Split

TREE = Split(9, 0, "levels", [1.0, 3.0], False, Leaf(4, 0, [0.5, -1.0]), Leaf(5, 1, [0.0, 2.0]))


class Pair(NamedTuple):
    values: np.ndarray
    root: Node | None


@dataclass
class Record:
    pairs: dict[str, list[Pair]] = field(metadata={"key": "by_name"})
    added_later: float = 1.0
    passing: str = field(default="", metadata={"key": None})


def test_nested_records_come_back_as_their_own_classes():
    saved = dump(Record({"a": [Pair(np.arange(3), TREE), Pair(np.ones(1), None)]}, 2.0, "not saved"))
    assert saved.keys() == {"by_name", "added_later"}
    found = restore(Record, saved, None)
    first, second = found.pairs["a"]
    assert (first.values.tolist(), first.root, second.root) == ([0, 1, 2], TREE, None)
    assert (found.added_later, found.passing) == (2.0, "")


def test_a_key_that_an_earlier_format_lacks_takes_its_default():
    assert restore(Record, {"by_name": {}}, None) == Record({})


@pytest.mark.parametrize("damage", [{"rows": 3}, {"rows": 3, "arm": 1}, [1, 2]])
def test_a_node_that_is_neither_a_leaf_nor_a_split_is_a_fault_that_loading_reports(damage):
    with pytest.raises(TypeError):
        restore(Node, damage, None)
