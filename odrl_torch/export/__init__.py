"""Write a policy as one ONNX file."""

from odrl_torch.export.writing import export_policy

__all__ = ["export_policy"]
