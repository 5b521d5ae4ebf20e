"""``odrl evaluate``."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from odrl_torch.cli.config import Settings
from odrl_torch.cli.estimators import check_combination, load_estimator
from odrl_torch.cli.inputs import (
    Columns,
    columns_in,
    fitted_covariates,
    label_columns,
    named_by,
    open_study,
    read_study,
    stage_columns,
    with_harms,
)
from odrl_torch.cli.messages import note, show
from odrl_torch.cli.options import flag
from odrl_torch.cli.rows import conditions
from odrl_torch.cli.runs import RunFolder, check_model_folder, write_text
from odrl_torch.data.cells import as_number, as_text
from odrl_torch.data.stages import REWARDS_ALONE
from odrl_torch.errors import InputError, collect_doubts
from odrl_torch.limits.kinds import harm_columns
from odrl_torch.persistence.atomic import check_writable
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.limited import limits_of
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.tables.table import TableFile

if TYPE_CHECKING:
    from odrl_torch.evaluation.result import Report

_AS_IN_PYTHON = ("adjust", "missing_outcome", "cause", "censored", "good_outcome", "clip")


def run(settings: Settings) -> None:
    """Evaluate a saved model on a file, and write the report."""
    folder = RunFolder(settings["run"])
    estimator, version = load_estimator(folder.model(), settings["text_model"]), folder.version()
    page = _page(settings, folder)
    for path in (page, page.with_suffix(".json")):
        check_writable(path, settings["overwrite"])
    check_model_folder(settings["save_recommended"], settings["overwrite"])
    if settings["lower_is_better"] and settings["higher_is_better"]:
        raise InputError("Give either --lower-is-better or --higher-is-better, not both.")
    with collect_doubts() as doubts:
        if hasattr(estimator, "regime_"):
            table, settings, columns = _open_for_regime(estimator.regime_, settings, folder)
            estimator.set_params(missing_outcome=settings.pop("missing_outcome") or estimator.missing_outcome)
        else:
            table, settings, columns = _open_for_policy(estimator.policy_, settings, folder)
        inputs = read_study(table, settings, columns)
    for remark in inputs.remarks:
        note(remark)
    options = {
        name: value for name in _AS_IN_PYTHON if (value := inputs.settings.get(name)) not in (None, "", [])
    }
    if settings["lower_is_better"] or settings["higher_is_better"]:
        options["higher_is_better"] = settings["higher_is_better"]
    if inputs.by is not None:
        options["by"] = inputs.by
    report = estimator.evaluate(
        inputs.X, inputs.y, **inputs.keywords, **options, random_state=settings["seed"]
    )
    report.add_doubts(doubts)
    if not settings["out"] and folder.version() != version:
        raise InputError(f"The model in {folder.path} was replaced during its evaluation. Evaluate it again.")
    publish_report(report, page, settings)


def publish_report(report: "Report", page: Path, settings: Settings) -> None:
    """Write an evaluation as an HTML page and as JSON beside it, print it, and save what it recommends."""
    from odrl_torch.report import html_report

    figures = json.dumps(report.to_dict(), indent=1, allow_nan=False) + "\n"
    write_text({page: html_report(report), page.with_suffix(".json"): figures})
    show(f"\n{report}\n\nThe report is in {page}, and its figures in {page.with_suffix('.json')}.")
    if path := settings["save_recommended"]:
        report.recommended_policy().save(Path(path).expanduser(), overwrite=settings["overwrite"])
        show(f"The recommended policy is saved in {path}.")


def _open_for_policy(
    policy: FittedPolicy, settings: Settings, folder: RunFolder
) -> tuple[TableFile, Settings, Columns]:
    coding, fitted = policy.coding, folder.settings()
    settings = folder.with_reading(settings) | {
        "treatment": settings["treatment"] or coding.treatment_name,
        "outcome": settings["outcome"] or coding.outcome_name,
        "drop": [*(settings["drop"] or ()), *fitted.get("drop", ())],
    }
    table = open_study(settings, policy.schema.inputs())
    carried = ["arms", "sample_weight", "groups"]
    # Beside the fit's outcome, another is not the same one renamed, and has its own event and units.
    other = table.has(coding.outcome_name) and table.find([coding.outcome_name]) != table.find(
        [settings["outcome"]]
    )
    if not other:
        carried += ["event", "cost"]
    if _describes_these_rows(fitted.get("propensity"), table):
        carried.append("propensity")
    elif fitted.get("propensity") and settings["propensity"] is None:
        note(
            "The fit's --propensity describes its own study, so here the propensity is estimated. If these "
            "rows were randomised, give their --propensity."
        )
    settings = _inherit(settings, fitted, carried, table)
    if None not in map(as_number, coding.labels):
        table.ignore_labels([settings["treatment"]])
    if not other and not settings["good_outcome"] and as_number(coding.good_outcome or 0) is not None:
        table.ignore_labels([settings["outcome"]])
    columns = fitted_covariates(table, settings, policy.schema)
    harms = [limit for limit in limits_of(policy.scorer) if all(map(table.has, harm_columns(limit)))]
    return table, settings, with_harms(table, columns, harms)


def _open_for_regime(
    regime: FittedRegime, settings: Settings, folder: RunFolder
) -> tuple[TableFile, Settings, Columns]:
    check_combination(settings | {"stages": regime.stages})
    settings, fitted = folder.with_reading(settings), folder.settings()
    if (outcome := regime.codings[0].outcome_name) != REWARDS_ALONE:
        settings["outcome"] = settings["outcome"] or outcome
    table = open_study(settings, named_by(regime.stages))
    settings = _inherit(settings, fitted, ["sample_weight", "groups"], table)
    schemas = [policy.schema for by_set in regime.policies for policy in by_set.values()]
    treatments = [stage.treatment for stage in regime.stages]
    covariates = {name for schema in schemas for name in schema.names} & set(named_by(regime.stages))
    labels = [
        *fitted.get("categorical", ()),
        *label_columns(table, schemas, sorted(covariates - set(treatments))),
    ]
    return (
        table,
        settings,
        stage_columns(table, settings | {"categorical": list(dict.fromkeys(labels))}, regime.stages),
    )


def _describes_these_rows(propensity: str | dict[str, str] | None, table: TableFile) -> bool:
    """A number describes the fit's trial. A column that this file has as well describes this file."""
    names = columns_in(propensity)
    return bool(names) and all(map(table.has, names))


def _inherit(settings: Settings, fitted: Settings, names: list[str], table: TableFile) -> Settings:
    """The fit's settings where none were given, and its conditions on other columns that this file has."""
    inherited = {name: fitted[name] for name in names if settings[name] is None and fitted.get(name)}
    shown = list(map(flag, inherited))
    if settings["where"] != []:
        given = {as_text(name).casefold() for name in conditions(settings["where"])}
        kept = [
            f"{name}={value}"
            for name, values in conditions(fitted.get("where")).items()
            if table.has(name) and as_text(name).casefold() not in given
            for value in values
        ]
        inherited["where"] = [*kept, *(settings["where"] or ())]
        shown += [f"--where {condition}" for condition in kept]
    if shown:
        note(f"Using the fit's {', '.join(shown)}. To turn one off, give it as ''.")
    return settings | inherited


def _page(settings: Settings, folder: RunFolder) -> Path:
    out = Path(settings["out"] or folder.reports).expanduser()
    if out.suffix.lower() in (".html", ".json"):
        return out.with_suffix(".html")
    return out / f"{Path(settings['data'].removesuffix('.gz')).stem}.html"
