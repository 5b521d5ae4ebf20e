"""A frozen Hugging Face encoder, which turns each text into one vector of length 1."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from odrl_torch.errors import InputError, import_extra

_WINDOW_TOKENS = 256  # sentence encoders are trained on no more, and attention costs the square
_BATCH_TOKENS = 2048
_TEXTS_AT_ONCE = 4096
_REMEMBERED_CELLS = 2**25  # 128 MB of embeddings
# Changing this sentence would make every saved model refuse its encoder.
_PROBE = "On 3 May, Dr Núñez saw the 71-year-old again: no fever, but the pain is worse. Refund requested?"


class Encoder:
    """Embeds texts on the CPU, and remembers the vectors under digests of the texts."""

    def __init__(self, tokenizer: Any, model: Any) -> None:
        self.tokenizer, self.model = tokenizer, model.float().eval()
        # RoBERTa reserves two positions.
        positions = getattr(model.config, "max_position_embeddings", _WINDOW_TOKENS + 2) - 2
        self.window = min(_WINDOW_TOKENS, tokenizer.model_max_length, positions if positions > 0 else 2**31)
        self.signature = self._compute([_PROBE], lambda done: None)[0]
        self._known: dict[bytes, np.ndarray] = {}

    def embed(self, texts: Sequence[str], advance: Callable[[int], Any] = lambda done: None) -> np.ndarray:
        """Shape (texts, width), in float32. ``advance`` is told of each number of texts finished."""
        vectors = np.empty((len(texts), len(self.signature)), np.float32)
        keys, new = [digest(text) for text in texts], []
        for row, key in enumerate(keys):
            if (known := self._known.get(key)) is None:
                new.append(row)
            else:
                vectors[row] = known
        advance(len(texts) - len(new))
        for start in range(0, len(new), _TEXTS_AT_ONCE):
            rows = new[start : start + _TEXTS_AT_ONCE]
            vectors[rows] = self._compute([texts[row] for row in rows], advance)
            if len(self._known) * len(self.signature) > _REMEMBERED_CELLS:
                self._known.clear()
            self._known.update(zip((keys[row] for row in rows), vectors[rows], strict=True))
        return vectors

    def _compute(self, texts: list[str], advance: Callable[[int], Any]) -> np.ndarray:
        """The direction of the mean of all tokens' states. A long text is read a window at a time."""
        import torch

        tokens = self.tokenizer(
            texts, truncation=True, max_length=self.window, return_overflowing_tokens=True
        )
        windows, owner = tokens["input_ids"], np.array(tokens["overflow_to_sample_mapping"])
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
        return totals / np.maximum(np.linalg.norm(totals, axis=1, keepdims=True), 1e-30)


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
            model = transformers.AutoModel.from_pretrained(source, trust_remote_code=False)
            tokenizer = transformers.AutoTokenizer.from_pretrained(source, trust_remote_code=False)
            if len(tokenizer) <= len(tokenizer.all_special_ids):
                raise ValueError("Its tokenizer has no vocabulary.")
            return Encoder(tokenizer, model.get_encoder() if model.config.is_encoder_decoder else model)
    except Exception as error:
        raise InputError(
            f"The text encoder {source!r} could not be loaded. text_model= must be the name of a text model "
            "on the Hugging Face hub, or a folder to which one was saved with its tokenizer. "
            f"{type(error).__name__}: {str(error).strip()}"
        ) from error


@contextmanager
def _quietly(logging: Any) -> Iterator[None]:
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
