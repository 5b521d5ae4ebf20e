"""From settings to an estimator: of one decision among arms, of several stages, or of a dose."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import odrl_torch
from odrl_torch.cli.config import Settings, convert, typed
from odrl_torch.cli.inputs import Inputs, amounts
from odrl_torch.cli.options import BEST, flag
from odrl_torch.data.stages import Stage, at_stage, check_stages, refuse_what_does_not_combine
from odrl_torch.errors import InputError, check_choice, suggestion
from odrl_torch.persistence.policies import load_model
from odrl_torch.policy.dose import DoseScorer
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FittedRegime

if TYPE_CHECKING:
    from odrl_torch.dose import DoseODRL
    from odrl_torch.dynamic import DynamicODRL
    from odrl_torch.estimator import ODRL
    from odrl_torch.rules.base import Rule

    Estimator = ODRL | DynamicODRL | DoseODRL

# Settings that an estimator takes under the same name. Only those that were given are passed.
_AS_IN_PYTHON = (
    *("nuisance", "n_folds", "control", "good_outcome", "tailor", "text", "text_model"),
    *("budget", "limits", "baseline", "confidence"),
    *("horizon", "target", "cause", "censored", "missing_outcome"),
)
_STAGE_KINDS = {"covariates": list, "tailor": list, "cost": dict, "propensity": dict}
_NOT_WITH_STAGES = {
    **dict.fromkeys(("treatment", "control", "tailor", "cost", "propensity"), "give it under each stage"),
    **dict.fromkeys(("drop", "features"), "each stage lists its covariates, and no other column is read"),
    **dict.fromkeys(("text", "text_model"), "a stage's covariates are numbers and labels"),
    "save_recommended": "the report of a regime recommends no other policy",
    "target": "it is for censored times",
    **dict.fromkeys(("dataset", "rows"), "the built-in studies have one decision"),
    **dict.fromkeys(("confidence", "dose", "by"), "it is for a single decision"),
    "arms": "leaving out people by a later arm would bias the earlier rules",
    "adjust": "each column needs a stage at which it is known, so pass adjust to evaluate in Python",
    "objective": "stages are always fitted by the default objective",
}
_NOT_WITH_A_DOSE = {
    "treatment": "--dose names that column",
    "arms": "a dose has no arms, so choose rows with --where",
    "objective": "a dose is always fitted by the default objective",
    "clip": "a dose has no propensity",
    **dict.fromkeys(("by", "save_recommended"), "it is for a choice among arms"),
}


def check_combination(settings: Settings) -> None:
    """Refuse the settings that this kind of estimator does not take."""
    if "stages" in settings:
        refuse_what_does_not_combine(**{name: value for name, value in settings.items() if value != []})
        _refuse(settings, _NOT_WITH_STAGES, "with stages")
    if settings["dose"]:
        _refuse(settings, _NOT_WITH_A_DOSE, "to a dose")
    else:
        _refuse(settings, dict.fromkeys(("bounds", "doses"), "it limits the dose advised"), "without --dose")


def new_estimator(inputs: Inputs, *, verbose: bool) -> "Estimator":
    """The estimator that ``odrl fit`` is to fit."""
    settings, trainer = inputs.settings, inputs.settings["trainer_settings"]
    keywords = {name: settings[name] for name in _AS_IN_PYTHON if settings.get(name) not in (None, [])}
    keywords |= {
        "rule": _rule(settings["rule"], settings["rule_settings"], trainer),
        "higher_is_better": not settings["lower_is_better"],
        "random_state": settings["seed"],
        "verbose": verbose,
        "sketch": not settings["no_sketch"],
        "accelerator": trainer.get("accelerator", "auto"),
    }
    if str(settings["baseline"]).casefold() in (BEST, "true"):
        arms = {str(arm).casefold() for arm in pd.unique(inputs.keywords["treatment"])}
        keywords["baseline"] = settings["baseline"] if settings["baseline"].casefold() in arms else True
    if settings["no_denoise"]:
        keywords["denoise"] = False
    if "stages" in settings:
        stages = [_with_rule(stage, settings) for stage in read_stages(settings)]
        return odrl_torch.DynamicODRL(stages, **keywords)
    if settings["dose"]:
        return odrl_torch.DoseODRL(**keywords)
    return odrl_torch.ODRL(objective=settings["objective"], **keywords)


def load_estimator(path: Path, text_model: str | None) -> "Estimator":
    """The estimator that is saved in a folder."""
    if isinstance(model := load_model(path), FittedRegime):
        return odrl_torch.DynamicODRL.load(path)
    if isinstance(model.scorer, DoseScorer):
        return odrl_torch.DoseODRL.load(path)
    return odrl_torch.ODRL.load(path, text_model=text_model)


def fitted_model(estimator: "Estimator") -> FittedPolicy | FittedRegime:
    """What an estimator has learnt."""
    return estimator.regime_ if hasattr(estimator, "regime_") else estimator.policy_


def read_stages(settings: Settings) -> tuple[Stage, ...]:
    """The stages of a config, if it has any. Their rules are left as they were written."""
    if "stages" not in settings:
        return ()
    entries = settings["stages"]
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError("stages must be a list in which each entry begins like '- treatment: a1'.")
    return check_stages([_stage(f"stage {k + 1}", entry) for k, entry in enumerate(entries)])


def _refuse(settings: Settings, reasons: dict[str, str], when: str) -> None:
    for name, reason in reasons.items():
        if settings.get(name) and (name, settings[name]) != ("objective", "odrl"):
            raise InputError(f"{flag(name)} does not apply {when}: {reason}.")


def _rule(name: str, own: Settings, trainer: Settings) -> "Rule":
    from odrl_torch.rules.registry import NAMES, named_rule

    name = name.casefold()
    check_choice("--rule", name, NAMES)
    rule = named_rule(name)
    known = rule.get_params(deep=False)
    if unknown := sorted(own.keys() - known.keys()):
        hint = suggestion(unknown[0], known) or f" It has {', '.join(known)}."
        raise InputError(f"The {name} rule has no setting {unknown[0]!r}.{hint}")
    rule.set_params(**own)
    if trainer and "trainer" in known:
        rule.set_params(trainer=trainer)
    elif unused := sorted(trainer.keys() - {"accelerator"}):  # the first stage uses that one too
        raise InputError(f"--trainer.{unused[0]} sets up Lightning, which the {name} rule does not use.")
    return rule


def _with_rule(stage: Stage, settings: Settings) -> Stage:
    if stage.rule is None:
        return stage
    own = dict(stage.rule) if isinstance(stage.rule, dict) else {"name": stage.rule}
    with at_stage(stage):
        name = convert("rule", own.pop("name", None) or settings["rule"], str)
        return replace(stage, rule=_rule(name, typed(own), settings["trainer_settings"]))


def _stage(where: str, entry: dict[str, Any]) -> Stage:
    known, given = [field.name for field in fields(Stage)], Settings()
    for written, value in entry.items():
        if (name := str(written).strip().casefold().replace("-", "_")) not in known:
            hint = suggestion(name, known) or f" A stage has {', '.join(known)}."
            raise InputError(f"The config's {where} has an unknown setting {written!r}.{hint}")
        if value is not None and name not in ("rule", "eligible", "open_to"):
            value = convert(f"{written} of {where}", value, _STAGE_KINDS.get(name, str))
        if value is not None:
            given[name] = amounts(value, str) if name in ("cost", "propensity") else value
    if "treatment" not in given:
        raise InputError(f"The config's {where} needs 'treatment: COLUMN'.")
    return Stage(**given)
