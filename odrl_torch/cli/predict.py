"""``odrl predict``: a recommendation and a score for each row of a file, a few rows at a time."""

import csv
import gzip
import io
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from odrl_torch.cli.config import Settings
from odrl_torch.cli.inputs import label_columns
from odrl_torch.cli.messages import note
from odrl_torch.cli.options import flag
from odrl_torch.cli.rows import choose_rows, open_table
from odrl_torch.cli.runs import RunFolder
from odrl_torch.data.features import Features
from odrl_torch.errors import InputError, check_number
from odrl_torch.persistence.atomic import atomic_write, check_writable
from odrl_torch.persistence.policies import load_policy
from odrl_torch.persistence.regimes import holds_regime, load_regime
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import chosen_arms
from odrl_torch.tables.table import TableFile

Chunks = Iterator[tuple[Features, pd.DataFrame]]  # with the columns to copy
Decisions = Iterator[tuple[np.ndarray, np.ndarray, Features, pd.DataFrame]]  # arm codes and scores come first


class _Part(NamedTuple):
    """Some rows' arm codes, their scores and any effects as columns, and the columns to copy."""

    arms: np.ndarray
    figures: list[list[Any]]
    copied: pd.DataFrame


def run(settings: Settings) -> None:
    """Apply a saved policy, or one stage of a saved regime."""
    out = settings["out"] = settings["out"] and str(Path(settings["out"]).expanduser())
    if out and Path(out).resolve() == Path(settings["data"]).expanduser().resolve():
        raise InputError(f"--out {out} is the input file. Choose another name.")
    check_output(out, settings["overwrite"])
    check_number("--budget", settings["budget"] or 0, 0, 1)
    folder = RunFolder(settings["run"])
    if holds_regime(folder.model()):
        _predict_stage(settings, folder)
    else:
        _predict(settings, folder)


def _predict(settings: Settings, folder: RunFolder) -> None:
    if settings["stage"]:
        raise InputError(f"--stage is for a regime of several stages, but {folder.path} has one decision.")
    policy, _ = load_policy(folder.model(), settings["text_model"])
    schema, labels, with_effects = policy.scorer.schema, policy.coding.labels, settings["effect"]
    needed = sorted({*policy.columns_used, *(policy.effect_columns if with_effects else ())})
    # An array's columns have no names of their own, so all of them must be there.
    names = schema.inputs(needed if schema.named else None)
    table, kept = _open(settings, folder, names)

    def read() -> Chunks:
        for rows, copied in _chunks(table, names, label_columns(table, [schema], names), kept):
            yield schema.read(rows, needed), copied

    def parts() -> Iterator[_Part]:
        budget = settings["budget"]
        decisions = _decide(policy, read()) if budget is None else _ration(policy, read, budget)
        for arms, scores, covariates, copied in decisions:
            effects = np.atleast_2d(policy.effect(covariates).T).tolist() if with_effects else []
            yield _Part(arms, [scores.tolist(), *effects], copied)

    effect_names = ["effect"] if len(labels) == 2 else [f"effect {label}" for label in labels[1:]]
    _write(parts(), labels, kept, effect_names if with_effects else [], table, settings)


def _predict_stage(settings: Settings, folder: RunFolder) -> None:
    """Those who do not face the stage get blanks."""
    for name in ("budget", "effect", "text_model"):
        if settings[name] is not None and settings[name] is not False:
            raise InputError(
                f"{flag(name)} applies to a single decision, but {folder.path} has several stages."
            )
    regime, _ = load_regime(folder.model())
    k = regime.position(settings["stage"])
    names = regime.inputs(k)
    table, kept = _open(settings, folder, names)
    text = label_columns(table, [policy.schema for policy in regime.policies[k].values()], names)

    def parts() -> Iterator[_Part]:
        for rows, copied in _chunks(table, names, text, kept):
            arms, scores = regime.decide(rows, k)
            yield _Part(arms, [["" if np.isnan(score) else score for score in scores.tolist()]], copied)

    _write(parts(), regime.codings[k].labels, kept, [], table, settings)


def _open(settings: Settings, folder: RunFolder, names: list[str]) -> tuple[TableFile, list[str]]:
    """The file, and its names for the columns to copy."""
    keep = settings["keep"] or ()
    table = open_table(folder.with_reading(settings), [*names, *keep])
    for remark in choose_rows(table, settings):
        note(remark)
    return table, list(dict.fromkeys(table.find(keep)))


def _chunks(
    table: TableFile, names: list[str], text: list[str], kept: list[str]
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """A few rows of the columns that the rule reads, under the fit's ``names``, and of those to copy."""
    # A rule that reads nothing still needs one column, to count the rows by.
    verbatim = kept if names or kept else table.names[:1]
    for rows, copied in table.chunks(table.find(names), text=text, verbatim=verbatim):
        yield rows.set_axis(names, axis=1) if names else copied[[]], copied[kept]


def _decide(policy: FittedPolicy, chunks: Chunks) -> Decisions:
    for covariates, copied in chunks:
        scores = policy.scores(covariates)
        yield chosen_arms(scores), scores if scores.ndim == 1 else scores.max(axis=1), covariates, copied


def _ration(policy: FittedPolicy, read: Callable[[], Chunks], budget: float) -> Decisions:
    """A cap compares each row with all the others, so the file is read twice."""
    parts = [policy.priorities(covariates) for covariates, _ in read()]
    if not parts:
        return
    arm = policy.allocate(np.concatenate(parts), budget)
    arms = np.split(arm, np.cumsum([len(part) for part in parts])[:-1])
    for arm, part, (covariates, copied) in zip(arms, parts, read(), strict=True):
        yield arm, part[:, 0], covariates, copied


def _write(
    parts: Iterator[_Part],
    labels: Sequence[Any],
    kept: list[str],
    effect_names: list[str],
    table: TableFile,
    settings: Settings,
) -> None:
    results, out = ["recommendation", "score", *effect_names], settings["out"]
    if clash := {name.casefold() for name in kept}.intersection(map(str.casefold, results)):
        raise InputError(
            f"--keep names {min(clash)!r}, which is also an output column. Rename it in the file."
        )
    # The last place is for those who face no decision, whose code is -1.
    written, counts = np.array([*map(inert, labels), ""], object), np.zeros(len(labels) + 1, np.int64)
    watched = sys.stderr.isatty() and out is not None and not settings["quiet"]
    bar = tqdm(unit=" rows", disable=not watched, leave=False)
    with open_output(out, settings["overwrite"]) as writer, bar:
        header = [list(map(inert, [*kept, *results]))]
        for arms, figures, copied in parts:
            copies = (map(inert, cells) for _, cells in copied.items())
            writer.writerows([*header, *zip(*copies, written[arms], *figures, strict=True)])
            header = []  # written with the first rows, so that a file that is refused prints nothing
            np.add.at(counts, arms, 1)
            bar.update(len(arms))
        writer.writerows(header)
    if table.empty_rows:
        rows = f"{table.empty_rows:,} empty row{'s' * (table.empty_rows > 1)}"
        note(f"Passed over {rows} within the table. Match rows by an ID, with --keep.")
    if out:
        *by_arm, blank = counts.tolist()
        shares = ", ".join(f"{count:,} for {label!r}" for label, count in zip(labels, by_arm, strict=True))
        rest = f" It is blank for {blank:,} who do not face this stage." if blank else ""
        note(f"Wrote {sum(by_arm):,} recommendations to {out}: {shares}.{rest}")


_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def check_output(path: str | None, overwrite: bool) -> None:
    """Refuse an output file that exists, or whose name promises another format."""
    if path is not None:
        _delimiter(path)
        check_writable(path, overwrite)


@contextmanager
def open_output(path: str | None, overwrite: bool) -> Iterator[Any]:
    """A csv writer to ``path``, which appears only when complete, or to standard output."""
    with ExitStack() as stack:
        file: IO[str] = sys.stdout
        if path is not None:
            partial = stack.enter_context(atomic_write(path, overwrite=overwrite))
            raw: Any = stack.enter_context(partial.open("wb"))
            if path.lower().endswith(".gz"):
                raw = stack.enter_context(gzip.GzipFile("", "wb", 6, raw, mtime=0))
            file = stack.enter_context(io.TextIOWrapper(raw, "utf-8", newline=""))
        yield csv.writer(_NewlineEnded(file), delimiter="," if path is None else _delimiter(path))


def inert(value: Any) -> str:
    """A cell's text, with an apostrophe before any that a spreadsheet would run as a formula.

    Example:
        >>> [inert(cell) for cell in ("=1+1", "-1", "007", None)]
        ["'=1+1", '-1', '007', '']
    """
    if not isinstance(value, str):
        if pd.isna(value) is True:
            return ""
        value = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return "'" + value if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


class _NewlineEnded:
    """Ends rows with LF. Asking csv for that ending would stop it from quoting a cell that holds a CR."""

    def __init__(self, file: IO[str]) -> None:
        self._file = file

    def write(self, row: str) -> int:
        return self._file.write(row[:-2] + "\n")


def _delimiter(path: str) -> str:
    suffix = Path(path.lower().removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS:
        raise InputError(f"--out must end in .csv or .tsv, with or without .gz, but got {path}.")
    return _DELIMITERS[suffix]
