"""``odrl evaluate``."""

import json
from pathlib import Path
from typing import Any

from odrl_torch.cli import stages
from odrl_torch.cli.config import Settings
from odrl_torch.cli.inputs import read_inputs
from odrl_torch.cli.messages import note, show
from odrl_torch.cli.options import flag
from odrl_torch.cli.runs import RunFolder, write_text
from odrl_torch.persistence.atomic import check_writable
from odrl_torch.persistence.regimes import holds_regime

_INHERITED = ("arms", "propensity", "sample_weight", "groups", "cost", "event")


def run(settings: Settings) -> None:
    """Evaluate a saved model on a file, and write the report."""
    from odrl_torch.estimator import ODRL

    folder = RunFolder(settings["run"])
    staged = holds_regime(folder.model())
    page = _page(settings, folder)
    for path in (page, page.with_suffix(".json")):
        check_writable(path, settings["overwrite"])
    if staged:
        publish_report(stages.evaluate(settings, folder), page)
        return
    policy, fitted = ODRL.load(folder.model(), text_model=settings["text_model"]), folder.settings()
    settings["treatment"] = settings["treatment"] or policy.coding_.treatment_name
    settings["outcome"] = settings["outcome"] or policy.coding_.outcome_name
    inherited = {name: fitted[name] for name in _INHERITED if settings[name] is None and fitted.get(name)}
    if inherited:
        note(f"Using the fit's {', '.join(map(flag, inherited))}.")
    inputs = read_inputs(settings | inherited, policy.schema_, fitted)
    for remark in inputs.remarks:
        note(remark)
    options = {name: settings[name] or None for name in ("adjust", "missing_outcome")}
    options |= {"clip": settings["clip"], "random_state": settings["seed"]}
    publish_report(policy.evaluate(inputs.X, inputs.y, **inputs.keywords, **options), page)


def publish_report(report: Any, page: Path) -> None:
    """Print an evaluation, and write it as an HTML page and as JSON beside it."""
    from odrl_torch.report import html_report

    show(f"\n{report}")
    write_text(page.with_suffix(".json"), json.dumps(report.to_dict(), indent=1, allow_nan=False) + "\n")
    write_text(page, html_report(report))
    show(f"\nThe report is in {page}, and its figures in {page.with_suffix('.json')}.")


def _page(settings: Settings, folder: RunFolder) -> Path:
    out = Path(settings["out"] or folder.reports).expanduser()
    if out.suffix.lower() in (".html", ".json"):
        return out.with_suffix(".html")
    return out / f"{Path(settings['data'].removesuffix('.gz')).stem}.html"
