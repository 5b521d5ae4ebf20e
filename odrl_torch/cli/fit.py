"""``odrl fit``."""

import os
import re
import sys
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from odrl_torch.cli import ranks, stages
from odrl_torch.cli.config import Settings
from odrl_torch.cli.evaluate import publish_report
from odrl_torch.cli.inputs import Inputs, read_inputs
from odrl_torch.cli.messages import note, show
from odrl_torch.cli.options import DATASETS, flag
from odrl_torch.cli.runs import HOLDOUT, SUMMARY, RunFolder, write_text
from odrl_torch.datasets import Simulation, simulate
from odrl_torch.datasets.rhc import fetch_rhc
from odrl_torch.errors import InputError, check_choice, check_number, suggestion
from odrl_torch.stats.folds import resolve_seed

if TYPE_CHECKING:
    from odrl_torch.dynamic import DynamicODRL
    from odrl_torch.estimator import ODRL

_SIMULATED_ROWS = 1000
_HOLDOUT_ROWS = 5000
_AS_IN_PYTHON = (
    *("nuisance", "objective", "n_folds", "control", "good_outcome", "budget", "tailor"),
    *("horizon", "target", "missing_outcome", "text", "text_model"),
)
_FILE_ONLY = (
    *("treatment", "outcome", "arms", "propensity", "sample_weight", "groups", "cost", "good_outcome"),
    *("event", "horizon", "target", "missing_outcome"),
    *("lower_is_better", "control", "drop", "features", "categorical", "text", "text_model"),
    *("missing", "decimal", "delimiter", "encoding", "sheet"),
)


def run(settings: Settings) -> None:
    """Fit a rule, and write its run folder."""
    _check(settings)
    name = settings["dataset"] or Path(settings["data"]).name.partition(".")[0] or "run"
    settings["out"] = settings["out"] or str(Path("runs", name))
    folder, first = RunFolder(settings["out"]), ranks.is_first(settings["trainer_settings"])
    if first:
        folder.check(overwrite=settings["overwrite"], resume=settings["resume"])
    else:
        warnings.simplefilter("ignore")  # the first process shows the same ones
    settings["seed"] = _seed(settings, folder)
    inputs, holdout = _load(settings)
    policy = _policy(settings, verbose=first and not settings["quiet"] and sys.stderr.isatty())
    if not first:
        policy.fit(inputs.X, inputs.y, **inputs.keywords, workdir=folder.work)
        _cross_evaluate(policy, inputs, settings)
        return
    for remark in inputs.remarks:
        note(remark)
    folder.begin(settings)
    try:
        # Lightning's bar is no result, so it goes to standard error.
        with ranks.sharing_seed(settings["seed"]), redirect_stdout(sys.stderr):
            policy.fit(inputs.X, inputs.y, **inputs.keywords, workdir=folder.work)
        _publish(policy, folder, settings, holdout)
        if report := _cross_evaluate(policy, inputs, settings):
            publish_report(report, folder.reports / "cross-fitted.html")
    except InputError:
        if not settings["resume"]:
            folder.end()
        raise
    except (KeyboardInterrupt, SystemExit) as error:  # Lightning turns Ctrl-C and SIGTERM into an exit
        raise KeyboardInterrupt("To continue, run the same command with --resume.") from error
    folder.end()


def _check(settings: Settings) -> None:
    if bool(settings["data"]) == bool(settings["dataset"]):
        raise InputError(
            "Give either a file or a built-in --dataset, as in: odrl fit trial.csv --treatment ..."
        )
    if settings["dataset"]:
        check_choice("--dataset", settings["dataset"], DATASETS)
    if "stages" in settings:
        stages.check(settings)
    elif _is_simulated(settings):
        if unused := [flag(name) for name in _FILE_ONLY if settings[name]]:
            raise InputError(f"{unused[0]} describes a file, and does not apply to a simulated --dataset.")
    elif settings["rows"] is not None:
        raise InputError("--rows applies only to a simulated --dataset. Leave it out.")
    elif missing := [flag(name) for name in ("treatment", "outcome") if not settings[name]]:
        raise InputError(f"odrl fit needs {' and '.join(f'{name} COLUMN' for name in missing)}.")
    if settings["clip"] is not None and not settings["evaluate"]:
        raise InputError("--clip applies only with --evaluate. Leave it out.")
    if settings["seed"] is not None:
        check_number("--seed", settings["seed"], 0, 2**32 - 1, integer=True)


def _is_simulated(settings: Settings) -> bool:
    return bool(re.fullmatch(r"dgp\d", settings["dataset"] or ""))


def _seed(settings: Settings, folder: RunFolder) -> int:
    seed = settings["seed"]
    if seed is None and settings["resume"]:
        seed = folder.unfinished_settings().get("seed")
    return resolve_seed(ranks.inherited_seed(settings["trainer_settings"]) if seed is None else seed)


def _load(settings: Settings) -> tuple[Inputs, Simulation | None]:
    """The study, and fresh rows if it is simulated. What was left to a default is filled in ``settings``."""
    if _is_simulated(settings):
        settings["rows"] = _SIMULATED_ROWS if settings["rows"] is None else settings["rows"]
        check_number("--rows", settings["rows"], 1, integer=True)
        dgp, seed = int(settings["dataset"][-1]), settings["seed"]
        study = simulate(dgp, settings["rows"], random_state=seed)
        inputs = Inputs(study.X, pd.Series(study.y), {"treatment": study.treatment}, None, [])
        return inputs, simulate(dgp, _HOLDOUT_ROWS, random_state=seed + 1)
    if "stages" in settings:
        inputs = stages.read_inputs(settings, stages.read_stages(settings["stages"]))
    else:
        inputs = read_inputs(settings | {"data": settings["data"] or fetch_rhc()})
    settings["data"] = settings["data"] and os.path.abspath(os.path.expanduser(settings["data"]))
    settings["decimal"] = inputs.decimal
    return inputs, None


def _rule(name: str, own: Settings, trainer: Settings) -> Any:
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


def _policy(settings: Settings, *, verbose: bool) -> "ODRL | DynamicODRL":
    from odrl_torch.estimator import ODRL

    trainer = settings["trainer_settings"]
    if "stages" in settings:
        return stages.estimator(settings, partial(_rule, trainer=trainer), verbose=verbose)
    return ODRL(
        rule=_rule(settings["rule"], settings["rule_settings"], trainer),
        higher_is_better=not settings["lower_is_better"],
        random_state=settings["seed"],
        verbose=verbose,
        sketch=not settings["no_sketch"],
        accelerator=trainer.get("accelerator", "auto"),
        **{name: settings[name] for name in _AS_IN_PYTHON if settings[name] not in (None, [])},
    )


def _publish(
    policy: "ODRL | DynamicODRL", folder: RunFolder, settings: Settings, holdout: Simulation | None
) -> None:
    summary = policy.describe()
    folder.publish(settings, lambda path: policy.save(path, overwrite=True))
    if holdout is not None:
        decisions = policy.predict(holdout.X)
        summary += (
            f"\n\nOn {len(decisions):,} fresh simulated rows ({HOLDOUT}), the rule differs from the best one "
            f"for {holdout.misclassification(decisions):.1%}, and its regret is "
            f"{holdout.regret(decisions):.4f}."
        )
        table = holdout.X.assign(treatment=holdout.treatment, outcome=holdout.y)
        write_text(folder.path / HOLDOUT, table.to_csv(index=False, lineterminator="\n"))
    write_text(folder.path / SUMMARY, summary + "\n")
    show(
        f"{summary}\n\nSaved in {folder.path}. Apply it with: odrl predict {folder.path} FILE "
        f"{'--stage NAME ' * ('stages' in settings)}--out decisions.csv"
    )


def _cross_evaluate(policy: "ODRL | DynamicODRL", inputs: Inputs, settings: Settings) -> Any:
    if not settings["evaluate"]:
        return None
    from odrl_torch.evaluation import cross_evaluate

    evaluate = getattr(policy, "cross_evaluate", partial(cross_evaluate, policy))  # a regime has its own
    with redirect_stdout(sys.stderr):
        return evaluate(inputs.X, inputs.y, **inputs.keywords, clip=settings["clip"])
