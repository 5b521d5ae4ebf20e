"""``odrl evaluate``."""

import json
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, cast

from odrl_torch.cli.config import Settings
from odrl_torch.cli.console import note, show
from odrl_torch.cli.estimators import check_combination, fitted_model, load_estimator
from odrl_torch.cli.inputs import ROLES, Inputs, StudyFile, columns_in, named_by
from odrl_torch.cli.options import flag
from odrl_torch.cli.rows import conditions, open_table
from odrl_torch.cli.runs import RunFolder, check_model_folder, write_text
from odrl_torch.data.cells import as_number, as_text, listed
from odrl_torch.data.stages import REWARDS_ALONE, by_arm
from odrl_torch.errors import InputError, ValidityWarning, collect_doubts, warn
from odrl_torch.limits.kinds import harm_columns
from odrl_torch.persistence.atomic import check_writable
from odrl_torch.policy.dose import DoseScorer
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.tables.table import TableFile

if TYPE_CHECKING:
    from odrl_torch.evaluation.result import Evaluation, Report

_AS_IN_PYTHON = (
    *("adjust", "by", "missing_outcome", "cause", "censored"),
    *("good_outcome", "higher_is_better", "clip", "random_state"),
)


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
    model, fitted = fitted_model(estimator), folder.settings()
    with collect_doubts() as doubts:
        if isinstance(model, FittedRegime):
            inputs = _read_for_regime(model, folder.with_reading(settings), fitted)
            # A regime's evaluation takes this from the estimator.
            estimator.set_params(missing_outcome=settings["missing_outcome"] or estimator.missing_outcome)
            inputs.settings["missing_outcome"] = None
        else:
            inputs = _read_for_policy(model, folder.with_reading(settings), fitted)
    for remark in inputs.remarks:
        note(remark)
    given = {name: None if value in ("", []) else value for name, value in inputs.settings.items()}
    given |= {"by": inputs.by, "random_state": settings["seed"]}
    given["higher_is_better"] = False if settings["lower_is_better"] else settings["higher_is_better"] or None
    options: Settings = {name: given[name] for name in _AS_IN_PYTHON if given[name] is not None}
    report = estimator.evaluate(inputs.X, inputs.y, **inputs.keywords, **options)
    report.basis.doubts.extend(doubts)
    if not settings["out"] and folder.version() != version:
        raise InputError(f"The model in {folder.path} was replaced during its evaluation. Evaluate it again.")
    publish_report(report, page, inputs.settings)


def publish_report(report: "Report", page: Path, settings: Settings) -> None:
    """Write an evaluation as an HTML page and as JSON beside it, print it, and save what it recommends."""
    from odrl_torch.report import html_report

    figures = json.dumps(report.to_dict(), indent=1, allow_nan=False) + "\n"
    write_text({page: html_report(report), page.with_suffix(".json"): figures})
    show(f"\n{report}\n\nThe report is in {page}, and its figures in {page.with_suffix('.json')}.")
    if path := settings["save_recommended"]:
        recommended = cast("Evaluation", report).recommended_policy()  # other kinds were refused earlier
        recommended.save(Path(path).expanduser(), overwrite=settings["overwrite"])
        label = report.recommendation
        what = "is the rule itself" if label is None else f"gives everyone {label!r}"
        show(f"The recommended policy, which {what}, is saved in {path}.")
        if label is None and settings["missing"]:
            note(f"The policy in {path} does not remember --missing. Give that again when you apply it.")


def _read_for_policy(policy: FittedPolicy, settings: Settings, fitted: Settings) -> Inputs:
    coding = policy.coding
    role = "dose" if isinstance(policy.scorer, DoseScorer) else "treatment"
    if role == "treatment" and settings["dose"]:
        raise InputError("This model chooses among arms. Name their column with --treatment, not --dose.")
    settings[role] = settings[role] or coding.treatment_name
    check_combination(settings)
    settings["outcome"] = settings["outcome"] or coding.outcome_name
    settings["drop"] = [*(settings["drop"] or ()), *fitted.get("drop", ())]
    table = open_table(settings, [*filter(None, map(settings.get, ROLES)), *policy.schema.inputs()])
    # Beside the fit's outcome, another is not the same one renamed, and has its own event and units.
    renamed = as_text(settings["outcome"]).casefold() != coding.outcome_name.casefold()
    same_outcome = not (renamed and table.has(coding.outcome_name))
    carried = ["arms", "sample_weight", "groups", *(("event", "cost") if same_outcome else ())]
    own = [flag(name) for name in ("event", "cost") if fitted.get(name) and not settings[name]]
    if own and not same_outcome:
        note(f"This is another outcome, so it is evaluated without the fit's {' and '.join(own)}.")
    other_event = settings["event"] and settings["event"].casefold() != fitted.get("event", "").casefold()
    if other_event and _states_codes(fitted) and not _states_codes(settings):
        raise InputError("This --event is not the fit's. Name its codes with --cause or --censored.")
    # A number describes the fit's trial. A column that this file has as well describes this file.
    if (columns := columns_in(fitted.get("propensity"))) and all(map(table.has, columns)):
        carried.append("propensity")
    elif fitted.get("propensity") and settings["propensity"] is None:
        note(
            "The fit's --propensity describes its own study, so here the propensity is estimated. If these "
            "rows were randomised, give their --propensity."
        )
    if role == "treatment" and None not in map(as_number, coding.labels):
        table.ignore_labels([settings["treatment"]])
    if same_outcome and not settings["good_outcome"] and as_number(coding.good_outcome or 0) is not None:
        table.ignore_labels([settings["outcome"]])
    study = StudyFile(table, _inherit(settings, fitted, carried, table))
    return study.for_model(policy.schema, harm_columns(policy.scorer.limits))


def _read_for_regime(regime: FittedRegime, settings: Settings, fitted: Settings) -> Inputs:
    check_combination(settings | {"stages": regime.stages})
    if settings["good_outcome"] or settings["lower_is_better"] or settings["higher_is_better"]:
        raise InputError(
            "A regime is evaluated with the same outcomes counted as better as in its fit. Leave out "
            "--good-outcome, --lower-is-better and --higher-is-better."
        )
    if (outcome := regime.codings[0].outcome_name) != REWARDS_ALONE:
        settings["outcome"] = settings["outcome"] or outcome
    settings["categorical"] = fitted.get("categorical")
    estimated = settings["propensity"] == ""
    stages = [replace(stage, propensity=None) if estimated else stage for stage in regime.stages]
    if known := [s.treatment for s in stages if any(isinstance(p, Real) for p in by_arm(s.propensity))]:
        warn(
            f"The propensities of {listed(known)} are taken from the fit's own trial. Unless these people "
            "were randomised alike, give --propensity '' to have them estimated.",
            ValidityWarning,
        )
    table = open_table(settings, named_by(stages))
    study = StudyFile(table, _inherit(settings, fitted, ["sample_weight", "groups"], table))
    inputs = study.for_stages(stages, [p.schema for by_set in regime.policies for p in by_set.values()])
    if estimated:
        inputs.keywords["propensity"] = dict.fromkeys(stage.treatment for stage in stages)
    return inputs


def _states_codes(settings: Settings) -> bool:
    return bool(settings.get("cause") or settings.get("censored"))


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
