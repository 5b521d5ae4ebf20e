"""Export a policy, after checking that the file decides as the policy does."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from odrl_torch import __version__
from odrl_torch.data.schema import Schema
from odrl_torch.data.text import TextColumn, source_of
from odrl_torch.errors import InputError, import_extra
from odrl_torch.persistence.atomic import atomic_write, check_writable
from odrl_torch.policy.fitted import FittedPolicy

if TYPE_CHECKING:
    from odrl_torch.export.checking import Inputs

_LARGEST_FILE = 2**31 - 1  # protobuf's limit


def export_policy(
    policy: FittedPolicy, path: str | os.PathLike[str], X: Any = None, *, overwrite: bool = False
) -> Path:
    """Write one ONNX file that maps the rule's raw inputs to ``score`` and ``arm``, for any batch size.

    Args:
        policy: What to export.
        path: The file.
        X: Rows on which to check the file, beside those that are made up for the purpose.
        overwrite: Whether to replace an existing file.
    """
    for package in ("onnx", "onnxruntime"):
        import_extra(package, "onnx", "Exporting")
    from odrl_torch.export.checking import check
    from odrl_torch.export.graph import Graph
    from odrl_torch.export.rules import chosen_arms, scores

    check_writable(path, overwrite)
    inputs, graph, n_arms = _inputs(policy, X), Graph(), len(policy.coding.labels)
    score = scores(policy.scorer, inputs.declare(graph), n_arms)
    if sum(constant.ByteSize() for constant in graph.constants) > _LARGEST_FILE:
        raise InputError("This policy cannot be exported: its weights are over ONNX's limit of 2 GB a file.")
    model = graph.model(score, chosen_arms(score, n_arms), [] if n_arms == 2 else [n_arms])
    model.producer_name, model.producer_version = "odrl_torch", __version__
    facts = {"labels": list(policy.coding.labels), "inputs": inputs.describe(), "budget": policy.budget}
    for key, value in facts.items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    content = model.SerializeToString()
    check(content, policy, inputs)
    with atomic_write(path, overwrite=overwrite) as partial:
        partial.write_bytes(content)
    return Path(path)


def _inputs(policy: FittedPolicy, X: Any) -> "Inputs":
    schema = policy.scorer.schema
    if not isinstance(schema, Schema):
        from odrl_torch.export.modules import TensorInputs

        return TensorInputs(policy, X)
    used = [schema.columns[j] for j in policy.columns_used]
    if text := next((column for column in used if isinstance(column, TextColumn)), None):
        raise InputError(
            f"This policy cannot be exported: its rule reads the text in {source_of(text)!r}, and ONNX has "
            "no standard tokenizer. Serve the saved policy from Python, or fit with tailor= so that the text "
            "is adjusted for but the rule does not read it."
        )
    if all(isinstance(column, TextColumn) for column in schema.columns):
        raise InputError(
            "There is nothing to export: this rule gives everyone one arm, and has no input but text."
        )
    from odrl_torch.export.columns import ColumnInputs

    return ColumnInputs(policy, X)
