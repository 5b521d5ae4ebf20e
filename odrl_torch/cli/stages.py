"""``odrl fit`` and ``odrl evaluate`` for a config that lists stages."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from odrl_torch.cli.config import Settings, convert, typed
from odrl_torch.cli.files import open_table
from odrl_torch.cli.inputs import Inputs, as_constant, as_labels
from odrl_torch.cli.messages import note
from odrl_torch.cli.options import flag
from odrl_torch.cli.runs import RunFolder
from odrl_torch.data.cells import is_blank
from odrl_torch.data.stages import (
    REWARDS_ALONE,
    Stage,
    at_stage,
    by_arm,
    check_stages,
    refuse_what_does_not_combine,
)
from odrl_torch.errors import InputError, suggestion

if TYPE_CHECKING:
    from odrl_torch.dynamic import DynamicODRL, RegimeEvaluation

_KINDS = {"covariates": list, "tailor": list, "cost": dict, "propensity": dict}
_UNDER_A_STAGE = ("treatment", "control", "tailor", "cost", "propensity")
_NOT_WITH_STAGES = {
    **dict.fromkeys(_UNDER_A_STAGE, "give it under each stage in the config"),
    **dict.fromkeys(("drop", "features"), "each stage lists its covariates, and no other column is read"),
    **dict.fromkeys(("text", "text_model"), "a stage's covariates are numbers and labels"),
    "target": "it is for censored times",
    "arms": "leaving out people by a later arm would bias the earlier rules",
    "adjust": "it must say when each column is known, so pass adjust to evaluate in Python",
    "dataset": "the built-in studies have one decision",
    "rows": "the built-in studies have one decision",
}


def check(settings: Settings) -> None:
    """Refuse the settings of a single decision."""
    refuse_what_does_not_combine(*map(settings.get, ("budget", "horizon", "event")))
    for name, reason in _NOT_WITH_STAGES.items():
        if settings.get(name):
            raise InputError(f"{flag(name)} does not apply with stages: {reason}.")
    if settings.get("objective", "odrl") != "odrl":
        raise InputError(
            "--objective does not apply with stages, which are all fitted by the double residual."
        )


def read_stages(entries: Any) -> tuple[Stage, ...]:
    """The stages of a config. Their rules are left as they were written."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError("stages must be a list in which each entry begins like '- treatment: a1'.")
    return check_stages([_stage(f"stage {k + 1}", entry) for k, entry in enumerate(entries)])


def read_inputs(
    settings: Settings, stages: Sequence[Stage], labels: Sequence[str] = (), fitted: Settings | None = None
) -> Inputs:
    """The columns that the stages and the settings name. ``labels`` are known not to be numbers."""
    named = [name for s in stages for name in (*s.own, s.treatment, s.reward)]
    named += [part for s in stages for part in (*by_arm(s.cost), *by_arm(s.propensity))]
    roles = {role: settings[role] for role in ("outcome", "sample_weight", "groups") if settings[role]}
    wanted = list(dict.fromkeys(name for name in [*named, *roles.values()] if isinstance(name, str)))
    table = open_table(settings, wanted, fitted)
    categorical = table.find(settings.get("categorical") or ())
    treatments = table.find([s.treatment for s in stages])
    roles = dict(zip(roles, table.find(list(roles.values())), strict=True))
    columns = list(dict.fromkeys(table.find(wanted)))
    if strays := sorted(set(categorical) - set(columns)):
        raise InputError(f"--categorical names {strays[0]!r}, which is not a covariate of any stage.")
    covariates = table.find([name for s in stages for name in s.own])
    codes = [name for role, name in roles.items() if role == "groups" and name not in covariates]
    text = {*categorical, *treatments, *table.find(labels), *codes}
    scales = table.find([name for name in (settings["outcome"], *(s.reward for s in stages)) if name])
    frame = table.read(columns, text=text, scales=scales).astype(dict.fromkeys(categorical, "category"))
    for name in treatments:
        recorded = as_labels(frame[name][~is_blank(frame[name])])
        frame[name] = pd.Series(recorded, dtype=object).reindex(frame.index)
    keywords = {role: frame[name] for role, name in roles.items()}
    return Inputs(frame, keywords.pop("outcome", None), keywords, table.decimal, [])


def estimator(
    settings: Settings, make_rule: Callable[[str, Settings], Any], *, verbose: bool
) -> "DynamicODRL":
    """The regime to fit. ``make_rule`` takes a rule's name and its own settings."""
    from odrl_torch.dynamic import DynamicODRL

    def with_rule(stage: Stage) -> Stage:
        own = dict(stage.rule) if isinstance(stage.rule, dict) else {"name": stage.rule}
        with at_stage(stage):
            name = convert("rule", own.pop("name", settings["rule"]) or settings["rule"], str)
            return stage if stage.rule is None else replace(stage, rule=make_rule(name, typed(own)))

    return DynamicODRL(
        list(map(with_rule, read_stages(settings["stages"]))),
        rule=make_rule(settings["rule"], settings["rule_settings"]),
        higher_is_better=not settings["lower_is_better"],
        missing_outcome=settings["missing_outcome"] or "error",
        random_state=settings["seed"],
        verbose=verbose,
        accelerator=settings["trainer_settings"].get("accelerator", "auto"),
        sketch=not settings["no_sketch"],
        **{name: settings[name] for name in ("nuisance", "n_folds", "good_outcome")},
    )


def evaluate(settings: Settings, folder: RunFolder) -> "RegimeEvaluation":
    """Evaluate a saved regime on a file."""
    from odrl_torch.dynamic import DynamicODRL

    regime, fitted = DynamicODRL.load(folder.model()), folder.settings()
    if (outcome := regime.regime_.codings[0].outcome_name) != REWARDS_ALONE:
        settings["outcome"] = settings["outcome"] or outcome
    check(settings)
    inherited = {n: fitted[n] for n in ("sample_weight", "groups") if settings[n] is None and fitted.get(n)}
    if inherited:
        note(f"Using the fit's {', '.join(map(flag, inherited))}.")
    regime.set_params(missing_outcome=settings["missing_outcome"] or regime.missing_outcome)
    settings = settings | inherited | {"categorical": fitted.get("categorical")}
    inputs = read_inputs(settings, regime.stages, regime.regime_.label_columns, fitted)
    options = {"clip": settings["clip"], "random_state": settings["seed"]}
    return regime.evaluate(inputs.X, inputs.y, **inputs.keywords, **options)


def _stage(where: str, entry: dict[str, Any]) -> Stage:
    known, given = [field.name for field in fields(Stage)], {}
    for written, value in entry.items():
        if (name := str(written).strip().casefold().replace("-", "_")) not in known:
            hint = suggestion(name, known) or f" A stage has {', '.join(known)}."
            raise InputError(f"The config's {where} has an unknown setting {written!r}.{hint}")
        if value is not None:
            free = name in ("rule", "eligible", "open_to")
            given[name] = value if free else convert(f"{written} of {where}", value, _KINDS.get(name, str))
    if "treatment" not in given:
        raise InputError(f"The config's {where} needs 'treatment: COLUMN'.")
    return Stage(**given | {name: _numbers(given[name]) for name in ("cost", "propensity") if name in given})


def _numbers(setting: Any) -> Any:
    if isinstance(setting, dict):
        return {label: _numbers(text) for label, text in setting.items()}
    return setting if (number := as_constant(setting)) is None else number
