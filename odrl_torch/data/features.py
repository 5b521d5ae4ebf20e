"""Covariates of any kind, and the one place that chooses how to read them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.data.tensors import Collate, InputSchema, is_module_input, read_inputs
from odrl_torch.data.text import TextSchema, read_text
from odrl_torch.errors import InputError, check_choice


class Features(Protocol):
    """Each row's covariates: a table, or inputs that only a user's module can read."""

    @property
    def schema(self) -> Any:
        """A ``Schema`` or an ``InputSchema``. It reads new rows alike, and is saved with the model."""

    @property
    def table(self) -> Covariates | None:
        """The columns, or None for inputs that have none."""

    def __len__(self) -> int: ...

    def take(self, rows: np.ndarray | slice) -> "Features":
        """The given rows, by index, mask or slice."""


@dataclass(frozen=True)
class Repeats:
    """How a study's rows repeat.

    Attributes:
        message: What was found and what was done about it, in words.
        grouped: Whether the rows that belong together could be told, and were made clusters.
        columns: The positions of the covariates that tell one person from another, if some do.
    """

    message: str
    grouped: bool
    columns: tuple[int, ...] | None = None


def read_features(
    X: object,
    *,
    standardize: bool = True,
    collate_fn: Collate | None = None,
    num_workers: int = 0,
    text: object = None,
    text_model: object = None,
    verbose: bool = False,
) -> Features:
    """The covariates of a new fit. The keywords mean what they do for ``ODRL``."""
    check_choice("standardize", standardize, (True, False))
    if standardize and collate_fn is None and not is_module_input(X):
        return read_text(X, text, text_model, verbose)
    if text is not None or text_model is not None:
        raise InputError("text= needs a table as X, and cannot go with standardize=False or collate_fn=.")
    return read_inputs(X, collate_fn, num_workers)


def restore_schema(state: dict[str, Any]) -> Any:
    """The inverse of a schema's ``to_dict``."""
    kind = InputSchema if "inputs" in state else TextSchema if "text" in state else Schema
    return kind.from_dict(state)


def require_table(features: Features, purpose: str) -> Covariates:
    """The columns, or an error that says that ``purpose`` needs them."""
    if features.table is None:
        raise InputError(
            f"{purpose} needs a table of covariates, but X holds inputs that only your own module can read."
        )
    return features.table
