"""Free text as a few numbers: the leading principal components of a frozen Hugging Face encoder's vectors."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.errors import DataWarning, InputError, import_extra, warn

_AXES_PER_ROOT_ROW = 0.6  # 19 axes for 1,000 rows, and 60 for 10,000
_FEWEST_AXES, _MOST_AXES = 4, 128
_NEGLIGIBLE = 1e-8  # a variance that is rounding error, for vectors of length 1
_TEXTS_AT_ONCE = 20_000  # the first of these samples also sets the axes
# An encoder's last digits vary with the batch and the machine. Rounded, a text all but always reads the same.
DECIMALS = 3
_WINDOW_TOKENS = 256  # sentence encoders are trained on no more, and attention costs the square
_BATCH_TOKENS = 2048
_TOKENIZED_AT_ONCE = 4096
_REMEMBERED_CELLS = 2**25  # 128 MB of embeddings
_UNUSED_PART = re.compile(r"(^|\.)(pooler|decoder|lm_head)")
_CHECKED_TEXTS = 500
_UNKNOWN_SHARE = 0.2  # of all tokens. A language that the encoder knows has well under 1%
_UNREAD_SHARE = 0.05  # of the texts, where most of a text's tokens are unknown
_SPELT_OUT = 0.75  # tokens a letter. A language that the encoder knows takes 0.2 to 0.5
# Changing this sentence would make every saved model refuse its encoder.
_PROBE = "On 3 May, Dr Núñez saw the 71-year-old again: no fever, but the pain is worse. Refund requested?"


class Encoder:
    """Embeds texts on the CPU, and remembers the vectors under digests of the texts."""

    def __init__(self, tokenizer: Any, model: Any) -> None:
        self.tokenizer, self.model = tokenizer, model.float().eval()
        # RoBERTa reserves two positions.
        positions = getattr(model.config, "max_position_embeddings", _WINDOW_TOKENS + 2) - 2
        self.window = min(_WINDOW_TOKENS, tokenizer.model_max_length, positions if positions > 0 else 2**31)
        # The special tokens around a text, which each window of a long one needs too.
        whole, (inner,) = tokenizer(_PROBE, verbose=False)["input_ids"], self._tokens([_PROBE])
        start = next(k for k in range(len(whole)) if whole[k : k + len(inner)] == inner)
        self._before, self._after = whole[:start], whole[start + len(inner) :]
        # A few encoders read all text by the letter.
        self._reads_words = len(inner) < _SPELT_OUT * len(_PROBE)
        self.signature = self._compute([_PROBE], lambda done: None)[0]
        self._known: dict[bytes, np.ndarray] = {}

    def embed(self, texts: Sequence[str], advance: Callable[[int], object] = lambda done: None) -> np.ndarray:
        """Shape (texts, width), in float32. ``advance`` is told of each number of texts finished."""
        vectors = np.empty((len(texts), len(self.signature)), np.float32)
        keys, new = [digest(text) for text in texts], []
        for row, key in enumerate(keys):
            if (known := self._known.get(key)) is None:
                new.append(row)
            else:
                vectors[row] = known
        advance(len(texts) - len(new))
        for start in range(0, len(new), _TOKENIZED_AT_ONCE):
            rows = new[start : start + _TOKENIZED_AT_ONCE]
            vectors[rows] = self._compute([texts[row] for row in rows], advance)
            if len(self._known) * len(self.signature) > _REMEMBERED_CELLS:
                self._known.clear()
            self._known.update(zip((keys[row] for row in rows), vectors[rows], strict=True))
        return vectors

    def reading_fault(self, texts: Sequence[str]) -> str | None:
        """What shows that the encoder does not know the language of these texts, if anything does."""
        tokens = self._tokens(texts)
        lengths = np.array([len(ids) for ids in tokens])
        unknown = np.array([ids.count(self.tokenizer.unk_token_id) for ids in tokens])
        if unknown.sum() > _UNKNOWN_SHARE * lengths.sum():
            return f"it does not know {unknown.sum() / lengths.sum():.0%} of their words or signs"
        if (share := np.mean(unknown > lengths / 2)) > _UNREAD_SHARE:
            return f"in {share:.0%} of them it does not know most of the words or signs"
        spelt = [_is_spelt_out(text, length) for text, length in zip(texts, lengths, strict=True)]
        if self._reads_words and (share := np.mean(spelt)) > _UNREAD_SHARE:
            return f"it reads {share:.0%} of them letter by letter, as it knows none of their words"
        return None

    def _tokens(self, texts: Sequence[str]) -> list[list[int]]:
        return self.tokenizer(list(texts), add_special_tokens=False, verbose=False)["input_ids"]

    def _compute(self, texts: list[str], advance: Callable[[int], object]) -> np.ndarray:
        """The direction of the mean of all tokens' states. A long text is read a window at a time."""
        import torch

        size, windows, owners = self.window - len(self._before) - len(self._after), [], []
        for row, tokens in enumerate(self._tokens(texts)):
            for start in range(0, max(len(tokens), 1), size):
                windows.append([*self._before, *tokens[start : start + size], *self._after])
                owners.append(row)
        owner = np.array(owners)
        last = np.append(np.diff(owner) > 0, True)
        totals = None
        for batch in _batches([len(window) for window in windows]):
            ids = torch.tensor([windows[k] for k in batch], device="cpu")
            with torch.inference_mode():
                states = self.model(input_ids=ids, attention_mask=torch.ones_like(ids)).last_hidden_state
            totals = np.zeros((len(texts), states.shape[-1])) if totals is None else totals
            np.add.at(totals, owner[batch], states.sum(dim=1).float().numpy())
            advance(int(last[batch].sum()))
        assert totals is not None
        if not np.isfinite(totals).all():
            raise InputError(
                "The text encoder gives values that are not numbers, so its weights are damaged."
            )
        return totals / np.maximum(np.linalg.norm(totals, axis=1, keepdims=True), 1e-30)


def _is_spelt_out(text: str, n_tokens: int) -> bool:
    """Whether a text, mostly not in Latin letters, takes a token for each. A Chinese sign counts as two."""
    foreign = [char for char in text if char.isalpha() and not char.isascii()]
    wide = sum(unicodedata.east_asian_width(char) == "W" for char in foreign)
    length = len(text.replace(" ", ""))
    return len(foreign) > length / 2 and n_tokens > _SPELT_OUT * (length + wide)


def digest(text: str) -> bytes:
    """A key for a text, from which it cannot be read back."""
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=16).digest()


def load_encoder(source: str) -> Encoder:
    """The encoder with this name on the Hugging Face hub, or in this folder. The last one is kept."""
    folder = Path(source)
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return _load(source, tuple((file.name, file.stat().st_mtime_ns) for file in files))


@lru_cache(maxsize=1)
def _load(source: str, versions: tuple[tuple[str, int], ...]) -> Encoder:
    import torch

    transformers = import_extra("transformers", "text", "Embedding text")
    try:
        with _quietly(transformers.utils.logging), torch.random.fork_rng(devices=[]):
            model, loading = transformers.AutoModel.from_pretrained(
                source, output_loading_info=True, trust_remote_code=False
            )
            tokenizer = transformers.AutoTokenizer.from_pretrained(source, trust_remote_code=False)
            _check_parts(model, tokenizer, loading["missing_keys"])
            return Encoder(tokenizer, model.get_encoder() if model.config.is_encoder_decoder else model)
    except Exception as error:
        raise InputError(
            f"The text encoder {source!r} could not be loaded. text_model= must be the name of a text model "
            "on the Hugging Face hub, or a folder to which one was saved with its tokenizer. "
            f"{type(error).__name__}: {str(error).strip()}"
        ) from error


def _check_parts(model: Any, tokenizer: Any, missing: Iterable[str]) -> None:
    """transformers draws the weights that a checkpoint lacks at random. A pooler or a decoder is not used."""
    weights = dict(model.named_parameters())
    if drawn := sorted(name for name in missing if name in weights and not _UNUSED_PART.search(name)):
        raise ValueError(
            f"Its checkpoint lacks {len(drawn)} of its weights, such as {drawn[0]!r}, which would be random. "
            "If the saved names have a prefix such as 'module.', save the model again without its wrapper."
        )
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ValueError("Its tokenizer has no vocabulary.")
    known = getattr(model.config, "vocab_size", None)
    if known and len(tokenizer) > known + len(tokenizer.all_special_ids):
        raise ValueError(
            f"Its tokenizer has {len(tokenizer):,} tokens and the model {known:,}: they do not match."
        )


@contextmanager
def _quietly(logging: ModuleType) -> Iterator[None]:
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def _batches(lengths: list[int]) -> Iterator[list[int]]:
    """Windows of one length go together, so that none is padded."""
    by_length = defaultdict(list)
    for index, length in enumerate(lengths):
        by_length[length].append(index)
    for length, indexes in by_length.items():
        size = max(1, _BATCH_TOKENS // max(length, 1))
        yield from (indexes[start : start + size] for start in range(0, len(indexes), size) if length)


@dataclass(frozen=True, eq=False)
class Embedding:
    """The fitted reduction of the column ``name``. It holds no text. Its fields are its saved form.

    Attributes:
        center: The mean embedding, which also stands for a missing text.
        axes: Shape (the encoder's width, components).
    """

    name: str
    center: np.ndarray = field(repr=False)
    axes: np.ndarray = field(repr=False)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The components of some embeddings."""
        return ((vectors - self.center) @ self.axes).round(DECIMALS) + 0.0  # adding 0 turns -0 into 0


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
    if texts.distinct and (fault := encoder.reading_fault(texts.distinct[:_CHECKED_TEXTS])):
        warn(
            f"The encoder cannot read the texts in column {texts.name!r} well: {fault}. So the fit can make "
            "little use of them. Fit with a text_model= that knows their language.",
            DataWarning,
            topic=f"unread text in {texts.name}",
        )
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
