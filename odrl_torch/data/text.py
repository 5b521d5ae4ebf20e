"""Tables with columns of free text, each of which is replaced by the components of its embedding."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.cells import located
from odrl_torch.data.embedding import Embedding, Encoder, Texts, embed, load_encoder
from odrl_torch.data.frames import find_columns
from odrl_torch.data.schema import (
    Column,
    Covariates,
    Schema,
    as_covariates,
    as_table,
    by_name,
    own_names,
    pick_columns,
)
from odrl_torch.errors import DataWarning, InputError, warn

DEFAULT_TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"

_SAME_ENCODER = 1e-3  # a distance between unit vectors, far above rounding and below any training


@dataclass(frozen=True, kw_only=True)
class TextColumn(Column):
    """One component of a text's ``embedding``; or, where ``axis`` is None, the marker of a missing text."""

    embedding: Embedding = field(compare=False)
    axis: int | None

    @property
    def source(self) -> str:
        return self.embedding.name


@dataclass(frozen=True, kw_only=True)
class TextSchema(Schema):
    """Covariates of which some embed text.

    Attributes:
        model: The encoder's name or folder.
        signature: Its embedding of one fixed sentence, by which it is known again.
        verbose: Whether embedding shows a progress bar. It is not saved.
    """

    model: str
    signature: np.ndarray = field(compare=False, repr=False)
    verbose: bool = field(default=False, compare=False)

    def read(self, X: object, needed: Sequence[int] | None = None) -> Covariates:
        if isinstance(X, Covariates):
            return X
        frame, wanted = as_table(X), self.inputs(needed)
        if not by_name(frame, self.inputs(), self.named):
            frame = pd.DataFrame(frame).set_axis(self.inputs(), axis=1)
        plain = [j for j in self.positions(wanted) if not isinstance(self.columns[j], TextColumn)]
        values = np.zeros((len(frame), len(self.columns)))
        values[:, plain] = Schema(self.select(plain).columns).read(frame).values
        for embedding, axes in _text_parts(self).items():
            if embedding.name in wanted:
                values[:, list(axes)] = self._read_text(embedding, list(axes.values()), frame)
        return Covariates(values, self)

    def encoder(self) -> Encoder:
        """The encoder of the fit. Any other would give wrong decisions with no sign of it."""
        encoder = load_encoder(self.model)
        found = encoder.signature
        if found.shape != self.signature.shape or not np.linalg.norm(found - self.signature) < _SAME_ENCODER:
            raise InputError(
                f"The text encoder {self.model!r} is not the one that this policy was fitted with: it embeds "
                "a test sentence differently. Load the policy with text_model= set to a folder that holds "
                "the original, or fit it again."
            )
        return encoder

    def to_dict(self) -> dict[str, Any]:
        embeddings = [
            vars(embedding) | {"columns": list(map(list, axes.items()))}
            for embedding, axes in _text_parts(self).items()
        ]
        text = {"model": self.model, "signature": self.signature, "embeddings": embeddings}
        return super().to_dict() | {"text": text}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "TextSchema":
        plain, text = Schema.from_dict(state), state["text"]
        columns = list(plain.columns)
        for saved in text["embeddings"]:
            embedding = Embedding(saved["name"], np.asarray(saved["center"]), np.asarray(saved["axes"]))
            for j, axis in saved["columns"]:
                columns[j] = TextColumn(columns[j].name, embedding=embedding, axis=axis)
        return cls(tuple(columns), plain.named, model=text["model"], signature=np.asarray(text["signature"]))

    def _read_text(self, embedding: Embedding, axes: list[int | None], frame: pd.DataFrame) -> np.ndarray:
        cells = frame.iloc[:, find_columns([embedding.name], list(frame.columns), "X")[0]]
        texts = Texts.read(embedding.name, cells)
        if texts.missing.any() and None not in axes:
            warn(
                f"Column {embedding.name!r} has no text in {located(texts.missing, cells)}, where the fit "
                "saw none missing. Those rows count as an average text.",
                DataWarning,
                topic=f"missing text in {embedding.name}",
            )
        components = embed(texts, self.encoder(), embedding, self.verbose)[1]
        return np.column_stack([texts.missing if axis is None else components[:, axis] for axis in axes])


def read_text(X: object, text: Any, text_model: object = None, verbose: bool = False) -> Covariates:
    """The covariates of a new fit, with the columns that ``text`` lists, by name or position, embedded."""
    if text is None or not np.size(text):
        if text_model is not None:
            raise InputError("text_model= names an encoder, but text= lists no column for it to read.")
        return as_covariates(X)
    table = as_table(X)
    named, names = isinstance(table, pd.DataFrame), own_names(table)
    frame = pd.DataFrame(table).set_axis(names, axis=1)
    texts = {names[j]: Texts.read(names[j], frame.iloc[:, j]) for j in pick_columns("text", text, names)}
    # Everything is checked before the slow part.
    for column_texts in texts.values():
        column_texts.check()
    parts: dict[str, list[tuple[Column, np.ndarray]]] = {}
    if others := [name for name in names if name not in texts]:
        plain = as_covariates(frame[others])
        parts = {
            c.name: [(c, values)] for c, values in zip(plain.schema.columns, plain.values.T, strict=True)
        }
    model = _source(DEFAULT_TEXT_MODEL if text_model is None else text_model)
    encoder = load_encoder(model)
    parts |= {name: _text_columns(column_texts, encoder, verbose) for name, column_texts in texts.items()}
    columns, values = zip(*(part for name in names for part in parts[name]), strict=True)
    schema = TextSchema(columns, named, model=model, signature=encoder.signature, verbose=verbose)
    find_columns(schema.names, schema.names, "X, with its text embedded,")
    return Covariates(np.column_stack(values), schema)


def move_encoder(schema_state: dict[str, Any], text_model: object) -> None:
    """Point a saved schema to another copy of its encoder."""
    if "text" not in schema_state:
        raise InputError("This policy reads no text. Leave out text_model=.")
    schema_state["text"]["model"] = _source(text_model)


def _text_parts(schema: Schema) -> dict[Embedding, dict[int, int | None]]:
    """For each text, the ``axis`` at each of its covariates' positions."""
    parts: dict[Embedding, dict[int, int | None]] = {}
    for j, column in enumerate(schema.columns):
        if isinstance(column, TextColumn):
            parts.setdefault(column.embedding, {})[j] = column.axis
    return parts


def embedded_columns(schema: Schema) -> list[list[int]]:
    """For each text, the positions of its components."""
    found = ([j for j, axis in axes.items() if axis is not None] for axes in _text_parts(schema).values())
    return [positions for positions in found if positions]


def _text_columns(texts: Texts, encoder: Encoder, verbose: bool) -> list[tuple[Column, np.ndarray]]:
    embedding, components = embed(texts, encoder, None, verbose)
    columns: list[tuple[Column, np.ndarray]] = [
        (TextColumn(f"{texts.name}[{axis + 1}]", embedding=embedding, axis=axis), values)
        for axis, values in enumerate(components.T)
    ]
    if texts.missing.any():
        marker = TextColumn(f"{texts.name} is missing", embedding=embedding, axis=None)
        columns.append((marker, texts.missing))
    return columns


def _source(text_model: object) -> str:
    """A folder is recorded in full, so that it is found from any other."""
    if not isinstance(text_model, str | os.PathLike) or not os.fspath(text_model):
        raise InputError(f"text_model must be a model's name or a folder, but got {text_model!r}.")
    folder = Path(text_model).expanduser()
    return str(folder.resolve()) if folder.is_dir() else os.fspath(text_model)
