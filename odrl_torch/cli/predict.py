"""``odrl predict``: a recommendation for each row of a file, a few rows at a time."""

import gzip
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from odrl_torch.checks.drift import SAMPLED_ROWS, DriftWarning, warn_of_drift
from odrl_torch.cli.config import Settings
from odrl_torch.cli.console import note
from odrl_torch.cli.options import flag
from odrl_torch.cli.rows import choose_rows, label_columns, open_table, warn_of_other_rows
from odrl_torch.cli.runs import RunFolder
from odrl_torch.data.cells import Label
from odrl_torch.data.schema import Schema
from odrl_torch.errors import InputError, check_number, silenced
from odrl_torch.persistence.atomic import atomic_write, check_writable
from odrl_torch.persistence.policies import load_model
from odrl_torch.policy.allocation import Allocation, warn_if_exceeded
from odrl_torch.policy.dose import DoseScorer
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.policy.scorer import chosen_arms

_FOR_ARMS = ["budget", "allocate", "spend", "effect", "interval"]
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")

Results = list[np.ndarray]  # the recommendations for some rows, with arms as codes, and then their figures
_Part = tuple[pd.DataFrame, Results]  # with the columns to copy


class _Decider(ABC):
    """What the command needs of a saved model."""

    names: list[str]  # the columns to read
    schemas: list[Schema]  # what the fit took them for
    figures: list[str]  # the titles of the output's columns after the recommendation
    labels: Sequence[Label] = ()  # the arms, if it chooses among arms
    optional: Sequence[str] = ()  # further columns that ``check`` uses, if the file has them
    allocation: Allocation | None = None  # under limits on the whole file

    @abstractmethod
    def decide(self, rows: pd.DataFrame) -> Results: ...

    def check(self, rows: pd.DataFrame) -> None:
        """Warn if a sample of the file is unlike the training rows."""
        self.decide(rows)


class _Arms(_Decider):
    def __init__(self, policy: FittedPolicy, settings: Settings) -> None:
        self._policy, self._schema = policy, policy.scorer.schema
        self._interval = settings["interval"]
        self._effect = settings["effect"] or self._interval
        self._needed = sorted({*policy.columns_used, *(policy.effect_columns if self._effect else ())})
        # An array's columns have no names of their own, so all of them must be there.
        self.names = self._schema.inputs(self._needed if self._schema.named else None)
        if settings["allocate"] or settings["budget"] is not None or settings["spend"] is not None:
            self.allocation = Allocation(policy, budget=settings["budget"], total=settings["spend"])
            self.names = list(dict.fromkeys([*self.names, *self.allocation.columns]))
        self.schemas, self.labels, self.optional = [policy.schema], policy.coding.labels, _of_limits(policy)
        kinds = ["effect"] * self._effect + ["effect_low", "effect_high"] * self._interval
        arms = [""] if len(self.labels) == 2 else [f" {arm}" for arm in self.labels[1:]]
        self.figures = ["score", *(kind + arm for kind in kinds for arm in arms)]

    def decide(self, rows: pd.DataFrame) -> Results:
        inputs = self._schema.read(rows, self._needed)
        scores = self._policy.scores(inputs)
        figures = [scores.reshape(len(rows), -1).max(axis=1)]
        if self._effect:
            figures.append(self._policy.effect(inputs))
        if self._interval:
            figures += self._policy.effect_interval(inputs)
        return [chosen_arms(scores), *np.column_stack(figures).T]

    def check(self, rows: pd.DataFrame) -> None:
        read = self._schema.positions(self.names)
        inputs = self._schema.read(rows, read)
        warn_of_drift(self._policy.profile, inputs, read)
        if self.allocation is None:
            warn_if_exceeded(self._policy, rows, self._policy.arms(inputs))


class _Dose(_Decider):
    def __init__(self, policy: FittedPolicy, scorer: DoseScorer, settings: Settings) -> None:
        _refuse(settings, _FOR_ARMS, "a choice among arms, but this model advises a dose")
        self._policy, self._scorer = policy, scorer
        self.names = scorer.schema.inputs(policy.columns_used if scorer.schema.named else None)
        self.schemas, self.figures, self.optional = [policy.schema], ["limited"], _of_limits(policy)

    def decide(self, rows: pd.DataFrame) -> Results:
        inputs = self._policy.read_new(rows)
        return [self._policy.scores(inputs), self._scorer.is_limited(inputs)]

    def check(self, rows: pd.DataFrame) -> None:
        warn_if_exceeded(self._policy, rows, self.decide(rows)[0])


class _Stage(_Decider):
    def __init__(self, regime: FittedRegime, settings: Settings) -> None:
        _refuse(settings, [*_FOR_ARMS, "text_model"], "a single decision, but this model has several stages")
        self._regime, self._k = regime, regime.position(settings["stage"])
        self.names, self.labels = regime.inputs(self._k), regime.codings[self._k].labels
        self.schemas = [policy.schema for policy in regime.policies[self._k].values()]
        self.figures = ["score"]

    def decide(self, rows: pd.DataFrame) -> Results:
        arms, scores = self._regime.decide(rows, self._k)
        return [arms, np.where(np.isnan(scores), "", scores.astype(object))]


def run(settings: Settings) -> None:
    """Apply a saved policy, or one stage of a saved regime."""
    _check(settings)
    folder = RunFolder(settings["run"])
    decider = _decider(load_model(folder.model(), settings["text_model"]), settings)
    _apply(decider, folder.with_reading(settings), folder.settings().get("where"))


def write_decisions(policy: FittedPolicy, settings: Settings) -> None:
    """Apply a policy that is at hand, as ``odrl predict`` would apply a saved one."""
    _check(settings)
    _apply(_decider(policy, settings), settings)


def _decider(model: FittedPolicy | FittedRegime, settings: Settings) -> _Decider:
    if isinstance(model, FittedRegime):
        return _Stage(model, settings)
    _refuse(settings, ["stage"], "a regime of several stages, but this model has one decision")
    if isinstance(model.scorer, DoseScorer):
        return _Dose(model, model.scorer, settings)
    return _Arms(model, settings)


def _check(settings: Settings) -> None:
    check_number("--budget", settings["budget"] or 0, 0, 1)
    if settings["out"]:
        out = settings["out"] = str(Path(settings["out"]).expanduser())
        if Path(out).resolve() == Path(settings["data"]).expanduser().resolve():
            raise InputError(f"--out {out} is the input file. Choose another name.")
        _delimiter(out)
        check_writable(out, settings["overwrite"])


def _refuse(settings: Settings, names: list[str], reason: str) -> None:
    for name in names:
        if settings[name] is not None and settings[name] is not False:
            raise InputError(f"{flag(name)} applies to {reason}. Leave it out.")


def _of_limits(policy: FittedPolicy) -> list[str]:
    return [column for limit in policy.scorer.limits for column in limit.columns]


def _apply(decider: _Decider, settings: Settings, fitted_where: Sequence[str] | None = None) -> None:
    table = open_table(settings, [*decider.names, *(settings["keep"] or ())])
    for remark in choose_rows(table, settings):
        note(remark)
    warn_of_other_rows(table, fitted_where)
    names = list(dict.fromkeys([*decider.names, *filter(table.has, decider.optional)]))
    kept = list(dict.fromkeys(table.find(settings["keep"] or ())))
    text = label_columns(table, decider.schemas, names)

    def chunks() -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """A few rows of the columns that the rule reads, under the fit's names, and of those to copy."""
        # A rule that reads nothing still needs one column, to count the rows by.
        verbatim = kept if names or kept else table.names[:1]
        for rows, copied in table.chunks(table.find(names), text=text, verbatim=verbatim):
            yield rows.set_axis(names, axis=1) if names else copied[[]], copied[kept]

    _write(_results(decider, chunks), decider, kept, settings)
    if table.empty_rows:
        rows = f"{table.empty_rows:,} empty row{'s' * (table.empty_rows > 1)}"
        note(f"Passed over {rows} within the table. To match the output to it, copy an ID with --keep.")


def _results(
    decider: _Decider, chunks: Callable[[], Iterator[tuple[pd.DataFrame, pd.DataFrame]]]
) -> Iterator[_Part]:
    """One chunk of a sorted file may be unlike the training rows, so a sample of them all is checked."""
    allocated: Sequence[np.ndarray] = ()
    if (plan := decider.allocation) is not None:  # it compares each row with all the others
        with silenced(DriftWarning):
            allocated = plan.solve([plan.read(rows) for rows, _ in chunks()])
    sample, lots, random, start = None, np.empty(0), np.random.default_rng(0), 0
    for rows, copied in chunks():
        with silenced(DriftWarning):
            results = decider.decide(rows)
        results[: len(allocated)] = [column[start : start + len(rows)] for column in allocated]
        yield copied, results
        start += len(rows)
        lots = np.append(lots, random.random(len(rows)))
        lowest = np.sort(np.argsort(lots)[:SAMPLED_ROWS])
        sample, lots = pd.concat([sample, rows]).iloc[lowest], lots[lowest]
    if sample is not None:
        decider.check(sample)


def _write(parts: Iterable[_Part], decider: _Decider, kept: list[str], settings: Settings) -> None:
    out, labels, titles = settings["out"], decider.labels, ["recommendation", *decider.figures]
    if clash := {name.casefold() for name in kept}.intersection(map(str.casefold, titles)):
        raise InputError(f"--keep names {min(clash)!r}, which is an output column. Rename it in the file.")
    delimiter = _delimiter(out) if out else ","
    # The header waits for the first rows, so that a file that is refused prints nothing.
    header = delimiter.join(_cells([*kept, *titles], delimiter)) + "\n"
    # The last place is for those who face no decision, whose code is -1.
    written, counts = np.array(_cells([*labels, ""], delimiter), object), np.zeros(len(labels) + 1, np.int64)
    if out and sys.stderr.isatty() and not settings["quiet"]:
        parts = _with_progress_bar(parts)
    total = 0
    with _output(out, settings["overwrite"]) as write:
        for copied, results in parts:
            if labels:
                np.add.at(counts, results[0], 1)
                results[0] = written[results[0]]
            columns = [_cells(cells.to_numpy(object), delimiter) for _, cells in copied.items()]
            rows = zip(*columns, *(map(str, column.tolist()) for column in results), strict=True)
            write(header + "\n".join(map(delimiter.join, rows)) + "\n")
            header, total = "", total + len(copied)
        write(header)
    if out:
        *by_arm, blank = counts.tolist()
        shares = ", ".join(f"{count:,} for {label!r}" for label, count in zip(labels, by_arm, strict=True))
        rest = f" The recommendation is blank for {blank:,} who do not face this stage." if blank else ""
        note(f"Wrote {total - blank:,} recommendations to {out}{': ' * bool(shares)}{shares}.{rest}")


def _with_progress_bar(parts: Iterable[_Part]) -> Iterator[_Part]:
    from tqdm import tqdm  # slow to import

    with tqdm(unit=" rows", leave=False) as bar:
        for part in parts:
            yield part
            bar.update(len(part[0]))


@contextmanager
def _output(path: str | None, overwrite: bool) -> Iterator[Callable[[str], object]]:
    """A function that writes to standard output, or to a file that appears only when it is complete."""
    if not path:
        yield sys.stdout.write
        return
    with atomic_write(path, overwrite=overwrite) as unfinished, unfinished.open("wb") as raw:
        packed = path.lower().endswith(".gz")
        with gzip.GzipFile("", "wb", 6, raw, mtime=0) if packed else raw as file:
            yield lambda text: file.write(text.encode())


def _cells(values: Iterable[object], delimiter: str) -> list[str]:
    """Values as the cells of a text file, in quotation marks where they need them."""
    needs_quotes = re.compile(f'["\r\n{delimiter}]').search
    texts = map(inert, values)
    return ['"' + text.replace('"', '""') + '"' if needs_quotes(text) else text for text in texts]


def inert(value: object) -> str:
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


def _delimiter(path: str) -> str:
    suffix = Path(path.lower().removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS:
        raise InputError(f"--out must end in .csv or .tsv, with or without .gz, but got {path}.")
    return _DELIMITERS[suffix]
