"""Covariates that are not a table, such as images and tokens. They reach a user's module untouched."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.data.frames import find_columns
from odrl_torch.data.schema import Covariates, as_covariates, warn_of_order
from odrl_torch.errors import InputError, check_number

if TYPE_CHECKING:  # torch is slow to import, and a table needs none of it
    from odrl_torch.data.sources import Source

Collate = Callable[[list[Any]], Any]  # puts a Dataset's items together as a batch


class Part(NamedTuple):
    """One tensor of a batch: its key ("" for a lone tensor), its type, and the shape of one row."""

    name: str
    dtype: str
    shape: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.name}{': ' * bool(self.name)}{self.dtype} {('rows', *self.shape)}".replace("'", "")

    @property
    def kind(self) -> tuple[str, bool, int]:
        """What new rows must share. Sizes may differ, as between texts that are padded apart."""
        return self.name, "float" in self.dtype, len(self.shape)


@dataclass(frozen=True)
class InputSchema:
    """What the module was given in the fit.

    Attributes:
        parts: The tensors of a batch.
        headers: The columns' names, where X was a data frame.
        collated: Whether the user's own function put the batches together.
        collate_fn: That function, which is not saved.
        num_workers: The processes that read a Dataset, which are not saved.
    """

    parts: tuple[Part, ...]
    headers: tuple[str, ...] = ()
    collated: bool = False
    collate_fn: Collate | None = field(default=None, compare=False, repr=False)
    num_workers: int = field(default=0, compare=False, repr=False)

    # What a table's schema would say of its columns.
    columns: ClassVar[tuple[()]] = ()
    names: ClassVar[tuple[()]] = ()
    named: ClassVar[bool] = False

    def __str__(self) -> str:
        return ", ".join(map(str, self.parts)) or "batches without tensors"

    @property
    def is_matrix(self) -> bool:
        """Whether a batch is one tensor of rows and columns."""
        return [(part.name, len(part.shape)) for part in self.parts] == [("", 1)]

    def inputs(self) -> list[str]:
        """The names of a matrix's columns, or else of the tensors."""
        if self.is_matrix:
            return list(self.headers) or [f"x{j}" for j in range(self.parts[0].shape[0])]
        return [part.name for part in self.parts]

    def read_part(self, X: object, part: None, needed: object = None) -> "ModuleInputs":
        """A module reads all of its inputs."""
        return self.read(X)

    def read(self, X: object, needed: object = None) -> "ModuleInputs":
        """New rows, which must be of the fit's kind."""
        if isinstance(X, ModuleInputs) and X.schema is self:
            return X
        if self.headers and isinstance(X, pd.DataFrame):
            X = X.iloc[:, find_columns(list(self.headers), list(X.columns), "X")]
        elif self.headers and not isinstance(X, ModuleInputs):
            warn_of_order(self.headers)
        if _is_dataset(X) or (self.collated and isinstance(X, list)):
            if self.collated and self.collate_fn is None:
                raise InputError(
                    "This policy was fitted with a collate_fn, which is not saved. "
                    "Pass DataLoader(dataset, collate_fn=...) in place of the dataset."
                )
            inputs = read_inputs(X, self.collate_fn, self.num_workers)
        else:
            inputs = read_inputs(X)
        if [part.kind for part in inputs.schema.parts] != [part.kind for part in self.parts]:
            raise InputError(
                f"The module was fitted on {self}, but X gives {inputs.schema}. "
                "Prepare new rows as the training rows were prepared."
            )
        return replace(inputs, schema=self)

    def to_dict(self) -> dict[str, Any]:
        """The schema as JSON values."""
        parts = [{"name": name, "dtype": dtype, "shape": list(shape)} for name, dtype, shape in self.parts]
        return {"inputs": parts, "headers": list(self.headers), "collated": self.collated}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "InputSchema":
        """The inverse of ``to_dict``."""
        parts = (Part(part["name"], part["dtype"], tuple(part["shape"])) for part in state["inputs"])
        return cls(tuple(parts), tuple(state["headers"]), state["collated"])


@dataclass(frozen=True, eq=False)
class ModuleInputs:
    """Some rows of a source. Only their numbers are held, so taking rows copies no input."""

    source: "Source"
    rows: np.ndarray
    schema: InputSchema

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def table(self) -> None:
        """There are no columns."""

    def as_table(self) -> Covariates | None:
        """A matrix of floats as a table, for the nuisance models that need one. Integers may be ids."""
        of_floats = self.schema.is_matrix and "float" in self.schema.parts[0].dtype
        arrays = self.source.arrays
        return as_covariates(arrays[self.rows]) if of_floats and arrays is not None else None

    def take(self, rows: np.ndarray | slice) -> "ModuleInputs":
        """The given rows, by index, mask or slice."""
        return replace(self, rows=self.rows[rows])

    def load(self, batches: Iterable[np.ndarray], seed: int = 0) -> Iterator[Any]:
        """What the module is given for each batch of row numbers."""
        return self.source.load([self.rows[batch] for batch in batches], seed)

    def row_hashes(self) -> np.ndarray | None:
        """One uint64 a row, from one pass over the source, or None where rows cannot be recognised."""
        return None if self.source.hashes is None else self.source.hashes[self.rows]


def is_module_input(X: object) -> bool:
    """Whether X cannot be a table: a Dataset, an array of three axes or more, or a dict of arrays."""
    if isinstance(X, Mapping):
        return any(getattr(value, "ndim", 0) > 1 or isinstance(value, Mapping) for value in X.values())
    lazy = isinstance(X, ModuleInputs) or _is_dataset(X) or _is_torch(X, "DataLoader")
    return lazy or getattr(X, "ndim", 0) > 2


def read_inputs(X: object, collate_fn: Collate | None = None, num_workers: int = 0) -> ModuleInputs:
    """Check X, and read its first rows to see what they are.

    Example:
        >>> print(read_inputs({"scan": np.zeros((5, 8, 8), "f"), "age": np.arange(5)}).schema)
        age: int64 (rows,), scan: float32 (rows, 8, 8)
    """
    from odrl_torch.data.sources import leaves, open_source

    if isinstance(X, ModuleInputs):
        return X
    check_number("num_workers", num_workers, 0, integer=True)
    source = open_source(X, collate_fn, num_workers, is_dataset=_is_dataset(X))
    rows = np.arange(len(source))
    if not len(rows):
        raise InputError("X has no rows.")
    batch = next(source.load([rows[:2]]))
    parts = tuple(
        Part(name, str(value.dtype).removeprefix("torch."), tuple(value.shape[1:]))
        for name, value in leaves(batch)
        if hasattr(value, "dtype")
    )
    headers = tuple(map(str, X.columns)) if isinstance(X, pd.DataFrame) else ()
    schema = InputSchema(parts, headers, source.collate_fn is not None, source.collate_fn, source.num_workers)
    return ModuleInputs(source, rows, schema)


def _is_torch(X: object, name: str) -> bool:
    data = sys.modules.get("torch.utils.data")
    return data is not None and isinstance(X, getattr(data, name))


def _is_dataset(X: object) -> bool:
    """torch asks only for a length and items, so a Dataset need not derive from its class."""
    indexed = hasattr(X, "__len__") and hasattr(X, "__getitem__")
    tabular = isinstance(X, Sequence | Mapping) or any(hasattr(X, name) for name in ("shape", "__array__"))
    return _is_torch(X, "Dataset") or (indexed and not tabular)
