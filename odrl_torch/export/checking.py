"""Run an exported model in onnxruntime, and compare it with its policy."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import onnxruntime

from odrl_torch.data.features import Features
from odrl_torch.errors import InputError
from odrl_torch.export.graph import Graph
from odrl_torch.export.probes import plain_rules
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import chosen_arms

_TOLERANCE, _MODULE_TOLERANCE = 1e-6, 1e-4  # of the scores' size, in float64 and in a module's float32
_FATAL_ONLY = 4


class Trial(NamedTuple):
    """Some rows, as the file takes them and as the policy does, and where they came from."""

    feed: dict[str, np.ndarray]
    rows: Features
    origin: str


class Inputs(Protocol):
    """What a file takes: raw columns, or a module's tensors."""

    def declare(self, graph: Graph) -> Any:
        """Add the graph's inputs, and return what its rule reads."""

    def describe(self) -> list[dict[str, Any]]:
        """What the metadata says of each input."""

    def trials(self) -> Iterator[Trial]:
        """Batches of several sizes."""


def check(model: bytes, policy: FittedPolicy, inputs: Inputs) -> None:
    """Refuse a model that does not run, or that scores or decides any row differently."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = 1  # waiting threads would spin while the policy computes
    session = _attempt(onnxruntime.InferenceSession, model, options, providers=["CPUExecutionProvider"])
    single_precision = any(rule.name == "module" for rule in plain_rules(policy.scorer))
    for feed, rows, origin in inputs.trials():
        expected = policy.scores(rows)
        score, arm = _attempt(session.run, ["score", "arm"], feed)
        if score.shape != expected.shape:
            raise _refusal(f"gives scores of shape {score.shape} for {len(rows)} of {origin}")
        tolerance = _MODULE_TOLERANCE if single_precision else _TOLERANCE
        size = 1.0 if single_precision else np.median(np.abs(expected)) + 1e-6 * np.abs(expected).max()
        close = np.isclose(score, expected, tolerance, tolerance * size).reshape(len(arm), -1).all(axis=1)
        # A module's own last digits vary with the batch, so at an exact tie it has no one decision.
        changed = (arm != chosen_arms(expected)) & ~(single_precision & close)
        if changed.any() or not close.all():
            row = int((changed if changed.any() else ~close).argmax())
            raise _refusal(
                f"{'decides' if changed.any() else 'scores'} differently for some of {origin}. For "
                f"{_shown(feed, row)} its score is {score[row]}, and the policy's is {expected[row]}"
            )


def _attempt(function: Any, *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except Exception as error:  # onnxruntime's errors share no other base
        raise _refusal(f"does not run in onnxruntime: {str(error).strip().rstrip('.')}") from error


def _refusal(fault: str) -> InputError:
    return InputError(
        f"No file was written, because the exported model {fault}. Serve the saved policy from Python."
    )


def _shown(feed: dict[str, np.ndarray], row: int) -> str:
    cells = [
        f"{name} = {values[row : row + 1].tolist()[0]!r}" for name, values in feed.items() if values.ndim == 1
    ]
    return ", ".join(cells[:8]) + ", ..." * (len(cells) > 8) or "one"
