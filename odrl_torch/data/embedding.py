"""One column of free text as a few numbers: the leading principal components of its embeddings."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.encoder import Encoder, digest
from odrl_torch.errors import InputError

_AXES_PER_ROOT_ROW = 0.6  # 19 axes for 1,000 rows, and 60 for 10,000
_FEWEST_AXES, _MOST_AXES = 4, 128
_NEGLIGIBLE = 1e-8  # a variance that is rounding error, for vectors of length 1
_TEXTS_AT_ONCE = 20_000  # the first of these samples also sets the axes
# An encoder's last digits vary with the batch and the machine. Rounded, a text all but always reads the same.
_DECIMALS = 3


@dataclass(frozen=True, eq=False)
class Embedding:
    """The fitted reduction of the column ``name``. It holds no text.

    Attributes:
        center: The mean embedding, which also stands for a missing text.
        axes: Shape (the encoder's width, components).
    """

    name: str
    center: np.ndarray = field(repr=False)
    axes: np.ndarray = field(repr=False)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The components of some embeddings."""
        return ((vectors - self.center) @ self.axes).round(_DECIMALS) + 0.0  # adding 0 turns -0 into 0

    def to_dict(self) -> dict[str, Any]:
        """The fitted state, as JSON values and arrays."""
        return {"name": self.name, "center": self.center, "axes": self.axes}


@dataclass(frozen=True)
class Texts:
    """A column's distinct texts, in a fixed random order, and each row's index (-1 if missing)."""

    name: str
    distinct: list[str]
    index: np.ndarray

    @classmethod
    def read(cls, name: str, cells: pd.Series) -> "Texts":
        """Empty cells, and those such as "NA", are missing."""
        codes, values = cell.distinct(f"Column {name!r}", cells)
        texts = [cell.as_text(value).encode(errors="replace").decode() for value in values]
        distinct = sorted({text for text in texts if not cell.spells_missing(text)}, key=digest)
        place = {text: k for k, text in enumerate(distinct)}
        return cls(name, distinct, np.array([*(place.get(text, -1) for text in texts), -1])[codes])

    @property
    def missing(self) -> np.ndarray:
        """Which rows have no text."""
        return self.index < 0

    def check(self) -> None:
        """Refuse a column from which nothing can be learnt as text."""
        if len(self.distinct) < 2:
            raise InputError(
                f"Column {self.name!r}, which text= names, must have at least 2 different texts, but has "
                f"{len(self.distinct)}. Drop it.",
                remedies=("drop",),
            )
        if all(cell.as_number(text) is not None for text in self.distinct):
            raise InputError(
                f"Column {self.name!r}, which text= names, holds only numbers. Leave it out of text=."
            )


def embed(
    texts: Texts, encoder: Encoder, embedding: Embedding | None, verbose: bool
) -> tuple[Embedding, np.ndarray]:
    """Each row's components, under a fitted ``embedding`` or a new one. A repeated text is read once."""
    from tqdm.auto import tqdm

    parts = []
    title = f"Embedding {texts.name}"
    with tqdm(total=len(texts.distinct), desc=title, unit="text", leave=False, disable=not verbose) as bar:
        for start in range(0, len(texts.distinct), _TEXTS_AT_ONCE):
            vectors = encoder.embed(texts.distinct[start : start + _TEXTS_AT_ONCE], bar.update)
            embedding = embedding or _fit(texts, vectors)
            parts.append(embedding.project(vectors))
    assert embedding is not None
    return embedding, np.concatenate([*parts, np.zeros((1, embedding.axes.shape[1]))])[texts.index]


def _fit(texts: Texts, vectors: np.ndarray) -> Embedding:
    center = vectors.mean(axis=0, dtype=np.float64)
    centred = vectors - center
    variances, directions = np.linalg.eigh(centred.T @ centred / len(centred))
    wanted = np.clip(round(_AXES_PER_ROOT_ROW * len(texts.index) ** 0.5), _FEWEST_AXES, _MOST_AXES)
    axes = directions[:, ::-1][:, : min(wanted, (variances > _NEGLIGIBLE).sum())]
    if not axes.size:
        raise InputError(
            f"The encoder gives every text in column {texts.name!r} the same embedding. Choose a text_model= "
            "that knows their language."
        )
    largest = axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])]
    return Embedding(texts.name, center, np.ascontiguousarray(axes * np.sign(largest)))
