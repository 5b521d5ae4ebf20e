"""Every setting of the command line. ``good_outcome`` is the flag ``--good-outcome`` and a config key."""

from dataclasses import dataclass
from typing import Any

DATASETS = ("dgp1", "dgp2", "dgp3", "dgp4", "rhc")


@dataclass(frozen=True)
class Option:
    """A setting. ``kind`` is str, int, float, bool, list (separated by commas) or dict (a value by arm)."""

    kind: type
    metavar: str | None
    help: str
    default: Any = None


Group = dict[str, Option]

_STUDY: Group = {
    "treatment": Option(str, "COLUMN", "the arm that each row received"),
    "outcome": Option(str, "COLUMN", "the outcome: numbers, or two labels"),
    "event": Option(str, "COLUMN", "for a censored time: 1 where the event was seen, 0 where censored"),
    "missing_outcome": Option(str, "HOW", "error (the default), model (correct for them) or drop"),
    "arms": Option(list, "LABELS", "keep only the rows in these arms"),
    "propensity": Option(
        dict, "P", "known probability of the non-control arm: a number, a column, or ARM=P,ARM=P,..."
    ),
    "sample_weight": Option(str, "COLUMN", "each row's weight"),
    "groups": Option(str, "COLUMN", "clusters, such as hospitals or households"),
    "cost": Option(
        dict, "C", "cost of treating, in the outcome's units: a number, a column, or ARM=C,ARM=C,..."
    ),
}
_GOAL: Group = {
    "good_outcome": Option(str, "LABEL", "the better of an outcome's two labels"),
    "lower_is_better": Option(bool, None, "a lower numeric outcome is better", False),
    "horizon": Option(float, "TIME", "for a censored time: the time up to which survival counts"),
    "target": Option(str, "NAME", "restricted_mean (the default), or survival at the horizon"),
    "control": Option(str, "LABEL", "the control arm, where the labels do not show it"),
    "budget": Option(float, "SHARE", "treat at most this share of the rows, such as 0.2"),
}
_COVARIATES: Group = {
    "drop": Option(list, "COLUMNS", "columns that are not covariates: IDs, and all recorded after treatment"),
    "features": Option(
        list,
        "COLUMNS",
        "the covariates to adjust for, in place of --drop; for what the rule reads, see --tailor",
    ),
    "tailor": Option(list, "COLUMNS", "the only covariates that the rule may read; all are adjusted for"),
    "categorical": Option(list, "COLUMNS", "covariates to read as labels, exactly as written"),
    "text": Option(list, "COLUMNS", "covariates that hold free text, to embed with a pretrained encoder"),
    "text_model": Option(str, "NAME", "that encoder: a Hugging Face name or a folder"),
}
_MODEL: Group = {
    "rule": Option(str, "NAME", "net, tree, linear, kernel or auto (default: net)", "net"),
    "nuisance": Option(str, "NAME", "net, linear or super_learner (default: net)", "net"),
    "objective": Option(
        str,
        "NAME",
        "odrl (the default) or, to compare: inverse_weighting, residual_weighting, doubly_robust, "
        "retargeting",
        "odrl",
    ),
    "n_folds": Option(int, "K", "folds for cross-fitting (default: 5)", 5),
    "seed": Option(int, "N", "makes the fit repeatable (default: drawn at random, and recorded)"),
    "no_sketch": Option(
        bool, None, "save no sketch of the training rows, by which evaluate knows them", False
    ),
}
_FILE: Group = {
    "missing": Option(list, "VALUES", "further spellings of a missing value, such as -999"),
    "decimal": Option(str, "MARK", "the decimal mark, . or ,"),
    "delimiter": Option(str, "CHAR", "what separates cells: a character, tab or space"),
    "encoding": Option(str, "NAME", "the text's encoding, such as cp1251"),
    "sheet": Option(str, "NAME", "the sheet of an Excel workbook"),
}
_MOVED_ENCODER: Group = {
    "text_model": Option(str, "NAME", "where the fit's text encoder is, if it has moved")
}
_OVERWRITE = Option(bool, None, "replace what is already there", False)
_CLIP = Option(float, "P", "in the evaluation, a floor on propensities (default: 0.01 where estimated)")
_QUIET = Option(bool, None, "show no progress bars", False)
_READING = "reading the file (detected unless given)"

COMMANDS: dict[str, dict[str, Group]] = {
    "fit": {
        "the study": _STUDY,
        "the goal": _GOAL,
        "the covariates (all other columns, unless given)": _COVARIATES,
        "the model": _MODEL,
        "the run": {
            "config": Option(str, "FILE", "a YAML file of these settings; flags override it"),
            "dataset": Option(str, "NAME", f"a built-in study in place of FILE: {', '.join(DATASETS)}"),
            "rows": Option(int, "N", "rows to draw from a simulated dataset (default: 1000)"),
            "out": Option(str, "FOLDER", "the run folder (default: runs/ and the file's name)"),
            "evaluate": Option(bool, None, "also estimate the rule's value, by refitting in folds", False),
            "clip": _CLIP,
            "overwrite": _OVERWRITE,
            "resume": Option(bool, None, "continue an interrupted fit", False),
            "quiet": _QUIET,
        },
        _READING: _FILE,
    },
    "predict": {
        "the output": {
            "out": Option(str, "FILE", "a .csv or .tsv file, perhaps with .gz (default: standard output)"),
            "stage": Option(str, "NAME", "for a regime of several stages, the treatment to decide"),
            "keep": Option(list, "COLUMNS", "columns to copy into the output, such as IDs"),
            "effect": Option(bool, None, "add each row's estimated effect, in the outcome's units", False),
            "budget": Option(
                float, "SHARE", "treat at most this share of this file, if the fit had a budget"
            ),
            "overwrite": _OVERWRITE,
            "quiet": _QUIET,
        },
        _READING: _FILE | _MOVED_ENCODER,
    },
    "evaluate": {
        "the study (as at fit unless given; '' turns one off)": _STUDY,
        "the covariates (those of the fit are always adjusted for)": {
            "adjust": Option(list, "COLUMNS", "further confounders, measured before treatment"),
            "drop": Option(list, "COLUMNS", "further columns that are not confounders, so need no warning"),
        },
        "the output": {
            "seed": Option(int, "N", "seeds the evaluation (default: the seed of the fit)"),
            "out": Option(str, "PATH", "a folder or an .html name for the report (default: RUN/reports)"),
            "clip": _CLIP,
            "overwrite": _OVERWRITE,
        },
        _READING: _FILE | _MOVED_ENCODER,
    },
    "export": {"the output": {"overwrite": _OVERWRITE}},
}
NESTED = ("rule", "trainer")  # --rule.depth 3 and --trainer.devices 2; their keys belong to other classes


def options_of(command: str) -> Group:
    """A command's settings by name."""
    return {name: option for group in COMMANDS[command].values() for name, option in group.items()}


def flag(name: str) -> str:
    """A setting's flag."""
    return "--" + name.replace("_", "-")
