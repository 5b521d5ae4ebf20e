"""Covariates of any kind, and the one place that chooses how to read them."""

from typing import Any, Protocol

import numpy as np

from odrl_torch.data.schema import Covariates, Schema, as_covariates
from odrl_torch.errors import InputError


class Features(Protocol):
    """Each row's covariates: a table, or inputs that only a user's module can read."""

    @property
    def schema(self) -> Schema:
        """Reads new rows in the same way, and is saved with the model."""

    @property
    def table(self) -> Covariates | None:
        """The columns, or None for inputs that have none."""

    def __len__(self) -> int: ...

    def take(self, rows: np.ndarray | slice) -> "Features":
        """The given rows, by index, mask or slice."""


def read_features(X: Any) -> Features:
    """The covariates of a new fit."""
    return as_covariates(X)


def restore_schema(state: dict[str, Any]) -> Schema:
    """The inverse of a schema's ``to_dict``."""
    return Schema.from_dict(state)


def require_table(features: Features, purpose: str) -> Covariates:
    """The columns, or an error that says that ``purpose`` needs them."""
    if features.table is None:
        raise InputError(
            f"{purpose} needs a table of covariates, but X holds inputs that only your own module can read."
        )
    return features.table
