"""``odrl export``."""

from pathlib import Path

from odrl_torch.cli.config import Settings
from odrl_torch.cli.messages import note
from odrl_torch.cli.runs import RunFolder
from odrl_torch.errors import InputError
from odrl_torch.export import export_policy
from odrl_torch.persistence.policies import load_policy
from odrl_torch.persistence.regimes import holds_regime


def run(settings: Settings) -> None:
    """Write a saved model's rule as one ONNX file."""
    model = RunFolder(settings["run"]).model()
    if holds_regime(model):
        raise InputError(
            "A regime of several stages cannot be exported, because who faces a stage and which arms are "
            "open lie outside its rules. Apply it with odrl predict --stage."
        )
    policy, _ = load_policy(model)
    path = export_policy(policy, Path(settings["data"]).expanduser(), overwrite=settings["overwrite"])
    note(f"Wrote {path}, which decided as the model does on every row that it was checked on.")
