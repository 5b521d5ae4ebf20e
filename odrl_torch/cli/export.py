"""``odrl export``."""

from pathlib import Path

from odrl_torch.cli.config import Settings
from odrl_torch.cli.printing import note
from odrl_torch.cli.runs import RunFolder
from odrl_torch.export import export_policy
from odrl_torch.persistence.policies import load_policy


def run(settings: Settings) -> None:
    """Write a saved model's rule as one ONNX file."""
    policy, _ = load_policy(RunFolder(settings["run"]).model())
    path = export_policy(policy, Path(settings["data"]).expanduser(), overwrite=settings["overwrite"])
    note(f"Wrote {path}, which decided as the model does on every row that it was checked on.")
