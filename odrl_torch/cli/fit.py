"""``odrl fit``."""

import re
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from odrl_torch.cli import ranks
from odrl_torch.cli.config import Settings
from odrl_torch.cli.console import note, show
from odrl_torch.cli.estimators import check_combination, fitted_model, new_estimator, read_stages
from odrl_torch.cli.evaluate import publish_report
from odrl_torch.cli.inputs import Inputs, read_inputs
from odrl_torch.cli.options import ABOUT_A_FILE, DATASETS, flag
from odrl_torch.cli.runs import HOLDOUT, SUMMARY, RunFolder, check_model_folder
from odrl_torch.data.stages import pick
from odrl_torch.datasets import simulate
from odrl_torch.datasets.rhc import fetch_rhc
from odrl_torch.errors import InputError, ODRLWarning, check_choice, check_number, collect_doubts
from odrl_torch.stats.folds import resolve_seed

if TYPE_CHECKING:
    from odrl_torch.cli.estimators import Estimator
    from odrl_torch.evaluation.result import Report

_SIMULATED_ROWS = 1000
_HOLDOUT_ROWS = 5000
_TO_CONTINUE = "To continue, run the same command with --resume."


def run(settings: Settings) -> None:
    """Fit a rule, and write its run folder."""
    _check(settings)
    name = settings["dataset"] or Path(settings["data"]).name.partition(".")[0] or "run"
    settings["out"] = settings["out"] or str(Path("runs", name))
    folder = RunFolder(settings["out"])
    if ranks.is_first(settings["trainer_settings"]):
        with folder.locked():
            folder.check(overwrite=settings["overwrite"], resume=settings["resume"])
            check_model_folder(settings["save_recommended"], settings["overwrite"])
            _fit_and_publish(settings, folder)
        return
    warnings.simplefilter("ignore")  # the first process shows the same ones
    inputs = _read(settings, folder)
    estimator = new_estimator(inputs, verbose=False)
    estimator.fit(inputs.X, inputs.y, **inputs.keywords, workdir=folder.work)
    if settings["evaluate"]:
        _cross_evaluate(estimator, inputs)


def _fit_and_publish(settings: Settings, folder: RunFolder) -> None:
    with collect_doubts() as doubts:
        inputs = _read(settings, folder)
    settings = inputs.settings
    estimator = new_estimator(inputs, verbose=not settings["quiet"] and sys.stderr.isatty())
    for remark in inputs.remarks:
        note(remark)
    folder.begin(settings)
    try:
        # Lightning's bar is no result, so it goes to standard error.
        with ranks.sharing_seed(settings["seed"]), redirect_stdout(sys.stderr):
            estimator.fit(inputs.X, inputs.y, **inputs.keywords, workdir=folder.work)
        _publish(estimator, folder, inputs, doubts)
        if settings["evaluate"]:
            report = _cross_evaluate(estimator, inputs)
            report.basis.doubts.extend(doubts)
            publish_report(report, folder.reports / "cross-fitted.html", settings)
    except InputError:
        if not settings["resume"]:
            folder.end()
        raise
    except OSError as error:
        error.filename = error.filename or (str(folder.work) if error.errno else None)
        error.add_note(_TO_CONTINUE)
        raise
    except (KeyboardInterrupt, SystemExit) as error:  # Lightning turns Ctrl-C and SIGTERM into an exit
        raise KeyboardInterrupt(_TO_CONTINUE) from error
    folder.end()


def _check(settings: Settings) -> None:
    if bool(settings["data"]) == bool(settings["dataset"]):
        raise InputError("Give either a file or a built-in --dataset, as in: odrl fit --dataset dgp1")
    if settings["dataset"]:
        check_choice("--dataset", settings["dataset"], DATASETS)
    check_combination(settings)
    has_columns = settings["outcome"] and (settings["treatment"] or settings["dose"])
    if _is_simulated(settings):
        if unused := [flag(name) for name in ABOUT_A_FILE if settings[name]]:
            raise InputError(f"{unused[0]} describes a file, and does not apply to a simulated --dataset.")
    elif settings["rows"] is not None:
        raise InputError("--rows applies only to a simulated --dataset. Leave it out.")
    elif not (has_columns or "stages" in settings):
        raise InputError("odrl fit needs --treatment COLUMN (or --dose COLUMN) and --outcome COLUMN.")
    for name in ("clip", "by", "save_recommended"):
        if settings[name] is not None and not settings["evaluate"]:
            raise InputError(f"{flag(name)} applies only with --evaluate. Add that, or leave it out.")
    if settings["seed"] is not None:
        check_number("--seed", settings["seed"], 0, 2**32 - 1, integer=True)


def _is_simulated(settings: Settings) -> bool:
    return bool(re.fullmatch(r"dgp\d", settings["dataset"] or ""))


def _read(settings: Settings, folder: RunFolder) -> Inputs:
    """The study. Its settings have what was left to a default filled in."""
    seed = settings["seed"]
    if seed is None and settings["resume"]:
        seed = folder.unfinished_settings().get("seed")
    seed = resolve_seed(ranks.inherited_seed(settings["trainer_settings"]) if seed is None else seed)
    if not _is_simulated(settings):
        inputs = read_inputs(settings | {"data": settings["data"] or fetch_rhc()}, read_stages(settings))
        inputs.settings.update(data=settings["data"], seed=seed)
        return inputs
    rows = _SIMULATED_ROWS if settings["rows"] is None else settings["rows"]
    check_number("--rows", rows, 1, integer=True)
    study = simulate(int(settings["dataset"][-1]), rows, random_state=seed)
    by = pick(study.X, settings["by"]) if settings["by"] else None
    settings = settings | {"rows": rows, "seed": seed}
    return Inputs(study.X, pd.Series(study.y), {"treatment": study.treatment}, settings, by=by)


def _publish(estimator: "Estimator", folder: RunFolder, inputs: Inputs, doubts: list[ODRLWarning]) -> None:
    """Save the model, with the ``doubts`` that reading its file raised, and print its summary."""
    settings, texts = inputs.settings, {}
    fitted = fitted_model(estimator)
    fitted.summary["doubts"] = [*(doubt.saved for doubt in doubts), *fitted.summary.get("doubts", ())]
    summary = estimator.describe()
    if _is_simulated(settings):
        holdout = simulate(int(settings["dataset"][-1]), _HOLDOUT_ROWS, random_state=settings["seed"] + 1)
        decisions = estimator.predict(holdout.X)
        summary += (
            f"\n\nOn {len(decisions):,} fresh simulated rows ({HOLDOUT}), the rule differs from the best one "
            f"for {holdout.misclassification(decisions):.1%}, and its regret is "
            f"{holdout.regret(decisions):.4f}."
        )
        table = holdout.X.assign(treatment=holdout.treatment, outcome=holdout.y)
        texts[HOLDOUT] = table.to_csv(index=False, lineterminator="\n")
    texts[SUMMARY] = "\n\n".join([summary, *inputs.remarks]) + "\n"
    folder.publish(settings, texts, lambda path: estimator.save(path, overwrite=True))
    show(
        f"{summary}\n\nSaved in {folder.path}. Apply it with: odrl predict {folder.path} FILE "
        f"{'--stage NAME ' * ('stages' in settings)}--out decisions.csv"
    )


def _cross_evaluate(estimator: "Estimator", inputs: Inputs) -> "Report":
    from odrl_torch.evaluation import cross_evaluate

    options = {"by": inputs.by, "clip": inputs.settings["clip"]}
    options = {name: value for name, value in options.items() if value is not None}
    with redirect_stdout(sys.stderr):
        return cross_evaluate(estimator, inputs.X, inputs.y, **inputs.keywords, **options)
