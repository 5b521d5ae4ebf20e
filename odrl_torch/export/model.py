"""A policy as an ONNX model, which is run in onnxruntime and compared with the policy."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import onnxruntime

from odrl_torch import __version__
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError
from odrl_torch.export import rules
from odrl_torch.export.graph import Graph
from odrl_torch.export.inputs import MADE_UP, ColumnInputs, Inputs
from odrl_torch.policy.dose import DoseScorer
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import chosen_arms

_LARGEST_FILE = 2**31 - 1  # protobuf's limit
_TOLERANCE, _SINGLE_TOLERANCE = 1e-6, 1e-4  # of the scores' size, in float64, and where float32 has a part
_FATAL_ONLY = 4


def checked_model(policy: FittedPolicy, X: object) -> bytes:
    """The file's content. It is refused unless it gives what the policy does, for made-up rows and for X."""
    inputs, graph = _inputs(policy, X), Graph()
    x, rule = inputs.declare(graph), policy.scorer
    if isinstance(rule, DoseScorer):
        graph.output("dose", rules.doses(rule, x), np.float64)
        facts = {}
    else:
        n_arms = len(policy.coding.labels)
        score = rules.scores(rule, x, n_arms)
        graph.output("score", score, np.float64, [] if n_arms == 2 else [n_arms])
        graph.output("arm", rules.chosen_arms(score, n_arms), np.int64)
        if inputs.gives_effects:
            graph.output("effect", rules.effects(policy, x), np.float64, [] if n_arms == 2 else [n_arms - 1])
        facts = {"labels": list(policy.coding.labels), "budget": policy.budget}
    if sum(constant.ByteSize() for constant in graph.constants) > _LARGEST_FILE:
        raise InputError("This policy cannot be exported: its weights are over ONNX's limit of 2 GB a file.")
    model = graph.model()
    model.producer_name, model.producer_version = "odrl_torch", __version__
    limits = [each["limit"] for each in rule.limit_facts]
    for key, value in {**facts, "limits": limits, "inputs": inputs.describe()}.items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    content = model.SerializeToString()
    _check(content, policy, inputs)
    return content


def _inputs(policy: FittedPolicy, X: object) -> Inputs:
    if isinstance(policy.scorer.schema, Schema):
        return ColumnInputs(policy, X)
    from odrl_torch.export.modules import TensorInputs  # only this needs torch

    return TensorInputs(policy, X)


def _check(model: bytes, policy: FittedPolicy, inputs: Inputs) -> None:
    """Refuse a model that does not run, or that scores or decides any row differently."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = 1  # waiting threads would spin while the policy computes
    with _running():
        session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    single_precision = any(rule.name == "module" for rule in policy.scorer.walk())
    for feed, rows, origin in inputs.trials():
        expected = policy.scores(rows)
        with _running():
            score, *others = session.run(None, feed)
        arm = others[0] if others else chosen_arms(expected)  # a dose is its own decision
        if inputs.gives_effects and origin == MADE_UP:  # X need not have the effects' columns
            _check_effects(others[1], policy.effect(rows))
        if score.shape != expected.shape:
            raise _refusal(f"gives scores of shape {score.shape} for {len(rows)} of {origin}")
        tolerance = _SINGLE_TOLERANCE if single_precision else _TOLERANCE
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


def _check_effects(found: np.ndarray, expected: np.ndarray) -> None:
    if not np.allclose(found, expected, _SINGLE_TOLERANCE, _SINGLE_TOLERANCE * np.abs(expected).mean()):
        largest = np.abs(found - expected).max()
        raise _refusal(f"gives effects that differ from the policy's by up to {largest:.3g}")


@contextmanager
def _running() -> Iterator[None]:
    try:
        yield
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
    return ", ".join(cells[:8]) + ", ..." * (len(cells) > 8) or "one row"
