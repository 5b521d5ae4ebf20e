"""Write a policy as one ONNX file."""

import os
from pathlib import Path

from odrl_torch.errors import import_extra
from odrl_torch.persistence.atomic import atomic_write, check_writable
from odrl_torch.policy.fitted import FittedPolicy

__all__ = ["export_policy"]


def export_policy(
    policy: FittedPolicy, path: str | os.PathLike[str], X: object = None, *, overwrite: bool = False
) -> Path:
    """Write one ONNX file that maps the rule's raw inputs to its outputs, for any batch size.

    Args:
        policy: What to export.
        path: The file.
        X: Rows on which to check the file, beside those that are made up for the purpose.
        overwrite: Whether to replace an existing file.
    """
    for package in ("onnx", "onnxruntime"):
        import_extra(package, "onnx", "Exporting")
    from odrl_torch.export.model import checked_model

    check_writable(path, overwrite)
    content = checked_model(policy, X)
    with atomic_write(path, overwrite=overwrite) as partial:
        partial.write_bytes(content)
    return Path(path)
