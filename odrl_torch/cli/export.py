"""``odrl export``."""

from pathlib import Path

from odrl_torch.cli.config import Settings
from odrl_torch.cli.console import note
from odrl_torch.cli.runs import RunFolder
from odrl_torch.errors import InputError
from odrl_torch.export import export_policy
from odrl_torch.persistence.policies import load_model
from odrl_torch.policy.regime import FittedRegime


def run(settings: Settings) -> None:
    """Write a saved model's rule as one ONNX file."""
    policy = load_model(RunFolder(settings["run"]).model())
    if isinstance(policy, FittedRegime):
        raise InputError(
            "A regime of several stages cannot be exported, because an ONNX file cannot say who is eligible "
            "for a stage and which arms are open to them. Apply it with odrl predict --stage."
        )
    path = export_policy(policy, Path(settings["data"]).expanduser(), overwrite=settings["overwrite"])
    note(f"Wrote {path}, which decided as the model does on every row that it was checked on.")
