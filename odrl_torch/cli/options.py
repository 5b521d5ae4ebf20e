"""Every setting of the command line. ``good_outcome`` is the flag ``--good-outcome`` and a config key."""

from dataclasses import dataclass

DATASETS = ("dgp1", "dgp2", "dgp3", "dgp4", "rhc")
BEST = "best"  # as a --baseline, the best single arm


@dataclass(frozen=True)
class Option:
    """A setting.

    ``kind`` is str, int, float, bool, list (separated by commas), tuple (a list made only by repeating the
    flag) or dict (a value by arm).
    """

    kind: type
    metavar: str | None
    help: str
    default: object = None


Group = dict[str, Option]


def _switch(help: str) -> Option:
    return Option(bool, None, help, False)


_TABLE = "a table: CSV or other text, Excel, Parquet, Feather, JSON Lines, Stata, SPSS or SAS"
# Each command's purpose, what its FILE is, and an example.
ABOUT = {
    "fit": (
        "Learn a treatment rule from a table.",
        _TABLE,
        "A rule's own settings are given as --rule.depth 3, and Lightning's as --trainer.accelerator gpu. "
        "Example: odrl fit trial.csv --treatment arm --outcome died --good-outcome no --drop id --out run",
    ),
    "predict": ("Apply a fitted rule to new rows.", _TABLE, "Example: odrl predict run new.csv --out to.csv"),
    "evaluate": ("Estimate a fitted rule's value on new rows.", _TABLE, "Example: odrl evaluate run new.csv"),
    "export": ("Write a fitted rule as ONNX.", "the file to write", "Example: odrl export run rule.onnx"),
}

_WHERE = Option(tuple, "COLUMN=VALUE", "keep only the rows with this value; it may be repeated")
_STUDY: Group = {
    "treatment": Option(str, "COLUMN", "the arm that each row received"),
    "dose": Option(str, "COLUMN", "in place of --treatment, the dose or price that each row received"),
    "outcome": Option(str, "COLUMN", "the outcome: numbers, or two labels"),
    "event": Option(str, "COLUMN", "for a time to an event, how it ended (default: 1 is the event)"),
    "cause": Option(list, "CODES", "the codes in --event that mean the event of interest"),
    "censored": Option(list, "CODES", "the codes in --event that mean censored; others are competing events"),
    "missing_outcome": Option(str, "HOW", "if outcomes are missing: error (the default), model or drop"),
    "arms": Option(list, "LABELS", "keep only the rows that received one of these arms"),
    "where": _WHERE,
    "propensity": Option(dict, "P", "known chance of treatment: a number, a column, or ARM=P,ARM=P,..."),
    "sample_weight": Option(str, "COLUMN", "each row's weight"),
    "groups": Option(str, "COLUMN", "clusters, such as hospitals or households"),
    "cost": Option(dict, "C", "cost of treating, in the outcome's units: a number, a column, or ARM=C,..."),
}
_DIRECTION: Group = {
    "good_outcome": Option(str, "LABEL", "the better of an outcome's two labels"),
    "lower_is_better": _switch("a lower numeric outcome is better"),
}
_GOAL: Group = _DIRECTION | {
    "horizon": Option(float, "TIME", "for a time to an event, how long a period counts"),
    "target": Option(str, "NAME", "restricted_mean (the default), survival, time_lost or incidence"),
    "control": Option(str, "LABEL", "the control arm, where the labels do not show it"),
    "budget": Option(float, "SHARE", "treat at most this share of the rows, such as 0.2"),
    "bounds": Option(list, "LOW,HIGH", "the range within which a dose may be advised"),
    "doses": Option(list, "NUMBERS", "the only doses that may be advised"),
    "baseline": Option(str, "LABEL", f"leave this arm only on evidence; {BEST} takes the best single arm"),
    "confidence": Option(float, "P", "how sure the rule must be to leave the baseline, such as 0.9"),
}
_COVARIATES: Group = {
    "drop": Option(list, "COLUMNS", "columns that are not covariates: IDs, and all recorded after treatment"),
    "features": Option(list, "COLUMNS", "the only covariates to adjust for, in place of --drop"),
    "tailor": Option(list, "COLUMNS", "the only covariates that the rule may read; all are adjusted for"),
    "categorical": Option(list, "COLUMNS", "covariates to read as labels, exactly as written"),
    "text": Option(list, "COLUMNS", "covariates that hold free text, to embed with a pretrained encoder"),
    "text_model": Option(str, "NAME", "the encoder for --text: a Hugging Face name or a folder"),
}
_MODEL: Group = {
    "rule": Option(str, "NAME", "the kind of rule: net (the default), tree, linear, kernel or auto", "net"),
    "nuisance": Option(str, "NAME", "the nuisance models: net (default), linear or super_learner", "net"),
    "objective": Option(
        str,
        "NAME",
        "what the rule is trained on: odrl (the default) or, for comparison, inverse_weighting, "
        "residual_weighting, doubly_robust or retargeting",
        "odrl",
    ),
    "n_folds": Option(int, "K", "folds for cross-fitting (default: 5)", 5),
    "seed": Option(int, "N", "makes the fit repeatable (default: drawn at random, and recorded)"),
    "no_denoise": _switch("learn from the raw double residuals, as the paper does"),
    "no_sketch": _switch("do not save the summary by which evaluate recognises the training rows"),
}
_FILE: Group = {
    "missing": Option(list, "VALUES", "other ways in which the file marks a missing value, such as -999"),
    "decimal": Option(str, "MARK", "the decimal mark: '.' or ','"),
    "delimiter": Option(str, "CHAR", "what separates cells: a character, tab or space"),
    "encoding": Option(str, "NAME", "the text's encoding, such as cp1251"),
    "sheet": Option(str, "NAME", "the sheet of an Excel workbook"),
}
_MOVED_ENCODER = {"text_model": Option(str, "NAME", "where the fit's text encoder is, if it has moved")}
_OVERWRITE = _switch("replace what is already there")
_REPORT: Group = {
    "by": Option(list, "COLUMNS", "report the effects in the subgroups of these columns"),
    "save_recommended": Option(str, "FOLDER", "save the policy that the report recommends"),
    "clip": Option(float, "P", "the lowest propensity in the evaluation (default: 0.01 if estimated)"),
}
_QUIET = _switch("show no progress bars")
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
            "evaluate": _switch("also estimate the rule's value, by refitting in folds"),
            **_REPORT,
            "overwrite": _OVERWRITE,
            "resume": _switch("continue an interrupted fit"),
            "quiet": _QUIET,
        },
        _READING: _FILE,
    },
    "predict": {
        "the output": {
            "out": Option(str, "FILE", "a .csv or .tsv file, perhaps with .gz (default: standard output)"),
            "stage": Option(str, "NAME", "for a regime of several stages, the treatment to decide"),
            "where": _WHERE,
            "keep": Option(list, "COLUMNS", "columns to copy into the output, such as IDs"),
            "effect": _switch("add each row's estimated effect, in the outcome's units"),
            "interval": _switch("add the effect and the ends of its 95%% interval"),
            "budget": Option(float, "SHARE", "treat at most this share of this file"),
            "spend": Option(float, "TOTAL", "spend at most this sum on this file, at the prices of the fit"),
            "allocate": _switch("meet the limits of the fit exactly on this file"),
            "overwrite": _OVERWRITE,
            "quiet": _QUIET,
        },
        _READING: _FILE | _MOVED_ENCODER,
    },
    "evaluate": {
        "the study (as at fit unless given; '' turns one off)": _STUDY,
        "which way is better, for another --outcome": _DIRECTION
        | {"higher_is_better": _switch("a higher numeric outcome is better")},
        "the covariates (those of the fit are always adjusted for)": {
            "adjust": Option(list, "COLUMNS", "further confounders, measured before treatment"),
            "drop": Option(list, "COLUMNS", "columns that are not confounders, and so need no warning"),
        },
        "the output": {
            "seed": Option(int, "N", "seeds the evaluation (default: the seed of the fit)"),
            "out": Option(str, "PATH", "a folder or an .html name for the report (default: RUN/reports)"),
            **_REPORT,
            "overwrite": _OVERWRITE,
        },
        _READING: _FILE | _MOVED_ENCODER,
    },
    "export": {"the output": {"overwrite": _OVERWRITE}},
}
ABOUT_A_FILE = (
    *_STUDY,
    *_DIRECTION,
    *_FILE,
    *("horizon", "target", "control", "drop", "features", "categorical", "text", "text_model"),
)
NESTED = ("rule", "trainer")  # --rule.depth 3 and --trainer.devices 2; their keys belong to other classes


def options_of(command: str) -> Group:
    """A command's settings by name."""
    return {name: option for group in COMMANDS[command].values() for name, option in group.items()}


def flag(name: str) -> str:
    """A setting's flag."""
    return "--" + name.replace("_", "-")
