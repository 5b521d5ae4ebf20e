"""``odrl predict``: a recommendation for each row of a file, a few rows at a time."""

import csv
import gzip
import io
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from odrl_torch.checks.drift import SAMPLED_ROWS, DriftWarning, warn_of_drift
from odrl_torch.cli.config import Settings
from odrl_torch.cli.messages import note
from odrl_torch.cli.options import flag
from odrl_torch.cli.rows import choose_rows, label_columns, open_table, warn_of_other_rows
from odrl_torch.cli.runs import RunFolder
from odrl_torch.data.schema import Schema
from odrl_torch.data.text import source_of
from odrl_torch.errors import InputError, check_number, silenced
from odrl_torch.limits.kinds import Budget, Limit, Spend
from odrl_torch.limits.programme import picked
from odrl_torch.persistence.atomic import atomic_write, check_writable
from odrl_torch.persistence.policies import load_policy
from odrl_torch.persistence.regimes import holds_regime, load_regime
from odrl_torch.policy import allocation
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.limited import limits_of
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.policy.scorer import chosen_arms

_FOR_ARMS = ["budget", "allocate", "spend", "effect", "interval"]
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")

Results = dict[str, np.ndarray]  # the output's columns for some rows; an arm is given by its code
_Part = tuple[pd.DataFrame, Results]  # with the columns to copy


class _Model(NamedTuple):
    """What the command needs of a saved model.

    Attributes:
        names: The columns to read.
        schemas: What the fit took them for.
        labels: The arms, or none for a dose.
        figures: The titles of the output's columns after the recommendation.
        decide: The results for some rows.
        compare: Warns if some rows are unlike the training rows.
        allocate: Under a limit on the whole file, takes all its chunks and gives each one's recommendations.
        watched: Further columns that ``compare`` uses, if the file has them.
    """

    names: list[str]
    schemas: list[Schema]
    labels: Sequence[Any]
    figures: list[str]
    decide: Callable[[pd.DataFrame], Results]
    compare: Callable[[pd.DataFrame], Any]
    allocate: Callable[[Iterator[pd.DataFrame]], Iterator[Results]] | None = None
    watched: Sequence[str] = ()


def run(settings: Settings) -> None:
    """Apply a saved policy, or one stage of a saved regime."""
    _check(settings)
    folder = RunFolder(settings["run"])
    if holds_regime(folder.model()):
        model = _stage(load_regime(folder.model())[0], settings)
    else:
        _refuse(settings, ["stage"], "a regime of several stages, but this model has one decision")
        policy, _ = load_policy(folder.model(), settings["text_model"])
        model = (_dose if policy.scorer.name == "dose" else _single)(policy, settings)
    _apply(model, folder.with_reading(settings), folder.settings().get("where"))


def write_decisions(policy: FittedPolicy, settings: Settings) -> None:
    """Apply a policy that is at hand, as ``odrl predict`` would apply a saved one."""
    _check(settings)
    _apply(_single(policy, settings), settings)


def _check(settings: Settings) -> None:
    check_number("--budget", settings["budget"] or 0, 0, 1)
    if settings["out"]:
        out = settings["out"] = str(Path(settings["out"]).expanduser())
        if Path(out).resolve() == Path(settings["data"]).expanduser().resolve():
            raise InputError(f"--out {out} is the input file. Choose another name.")
        _delimiter(out)
        check_writable(out, settings["overwrite"])


def _single(policy: FittedPolicy, settings: Settings) -> _Model:
    schema, with_effects = policy.scorer.schema, settings["effect"] or settings["interval"]
    needed = sorted({*policy.columns_used, *(policy.effect_columns if with_effects else ())})
    # An array's columns have no names of their own, so all of them must be there.
    names = schema.inputs(needed if schema.named else None)
    if (limits := _limits_on_file(policy, settings)) is not None:
        names = list(dict.fromkeys([*names, *allocation.columns_needed(policy, limits)]))
    _, *arms = policy.coding.labels
    kinds = ["effect"] * with_effects + ["effect_low", "effect_high"] * settings["interval"]
    figures = ["score", *(kind if len(arms) == 1 else f"{kind} {arm}" for kind in kinds for arm in arms)]

    def decide(rows: pd.DataFrame) -> Results:
        inputs = schema.read(rows, needed)
        scores = policy.scores(inputs)
        results = {"recommendation": chosen_arms(scores), "score": scores.reshape(len(rows), -1).max(axis=1)}
        effects = [policy.effect(inputs)] if with_effects else []
        if settings["interval"]:
            effects += policy.effect_interval(inputs)
        return results | dict(zip(figures[1:], np.column_stack(effects).T if effects else (), strict=True))

    def compare(rows: pd.DataFrame) -> None:
        read = _positions(schema, names)
        inputs = schema.read(rows, read)
        warn_of_drift(policy.profile, inputs, read)
        if limits is None:
            allocation.warn_if_exceeded(policy, rows, policy.arms(inputs))

    allocate = None if limits is None else partial(_allocate, policy, limits, settings)
    watched = [column for limit in limits_of(policy.scorer) for column in limit.columns]
    return _Model(names, [policy.schema], policy.coding.labels, figures, decide, compare, allocate, watched)


def _limits_on_file(policy: FittedPolicy, settings: Settings) -> tuple[Limit, ...] | None:
    """The limits that this very file must meet, if any. A lone --budget needs none: it ranks the rows."""
    limits = limits_of(policy.scorer)
    if settings["spend"] is not None:
        allocation.with_total(policy, settings["spend"], 1)  # refuses a fit that had no prices
    if settings["budget"] is not None:
        others = [limit for limit in limits if not isinstance(limit, Budget)]
        return (Budget(settings["budget"]), *others) if others else ()
    if settings["allocate"] and not limits:
        raise InputError("--allocate holds the limits of the fit, but it had none. Give --budget instead.")
    return limits if settings["allocate"] or settings["spend"] is not None else None


def _allocate(
    policy: FittedPolicy, limits: tuple[Limit, ...], settings: Settings, chunks: Iterator[pd.DataFrame]
) -> Iterator[Results]:
    """Limits on a whole file compare each row with all the others, so they take a reading of their own."""
    if limits:
        batches = [allocation.read_batch(policy, rows, limits) for rows in chunks]
        sizes, gains = [len(part.gains) for part in batches], np.concatenate([part.gains for part in batches])
        if settings["spend"] is not None:
            each = settings["spend"] / len(gains)
            limits = tuple(replace(one, amount=each) if isinstance(one, Spend) else one for one in limits)
        arms = allocation.allocate_batch(policy, batches, limits)
        scores = picked(gains, arms) - gains[:, 0]
    else:
        schema = policy.scorer.schema
        needed = _positions(schema, allocation.columns_needed(policy, ()))
        parts = [allocation.priorities(policy, schema.read(rows, needed)) for rows in chunks]
        sizes, priorities = list(map(len, parts)), np.concatenate(parts)
        arms = allocation.by_priority(priorities, settings["budget"], None, policy.summary["seed"])
        scores = priorities[:, 0]
    for end, size in zip(np.cumsum(sizes), sizes, strict=True):
        yield {"recommendation": arms[end - size : end], "score": scores[end - size : end]}


def _dose(policy: FittedPolicy, settings: Settings) -> _Model:
    _refuse(settings, _FOR_ARMS, "a choice among arms, but this model advises a dose")
    scorer: Any = policy.scorer

    def decide(rows: pd.DataFrame) -> Results:
        inputs = policy.read_new(rows)
        return {"recommendation": policy.scores(inputs), "limited": scorer.is_limited(inputs)}

    names = scorer.schema.inputs(policy.columns_used if scorer.schema.named else None)
    return _Model(names, [policy.schema], (), ["limited"], decide, compare=decide)


def _stage(regime: FittedRegime, settings: Settings) -> _Model:
    _refuse(settings, [*_FOR_ARMS, "text_model"], "a single decision, but this model has several stages")
    k = regime.position(settings["stage"])

    def decide(rows: pd.DataFrame) -> Results:
        arms, scores = regime.decide(rows, k)
        return {"recommendation": arms, "score": np.where(np.isnan(scores), "", scores.astype(object))}

    schemas = [policy.schema for policy in regime.policies[k].values()]
    return _Model(regime.inputs(k), schemas, regime.codings[k].labels, ["score"], decide, compare=decide)


def _refuse(settings: Settings, names: list[str], reason: str) -> None:
    for name in names:
        if settings[name] is not None and settings[name] is not False:
            raise InputError(f"{flag(name)} applies to {reason}.")


def _positions(schema: Schema, names: Sequence[str]) -> list[int]:
    wanted = set(names)
    return [j for j, column in enumerate(schema.columns) if source_of(column) in wanted]


def _apply(model: _Model, settings: Settings, fitted_where: Sequence[str] | None = None) -> None:
    table = open_table(settings, [*model.names, *(settings["keep"] or ())])
    for remark in choose_rows(table, settings):
        note(remark)
    warn_of_other_rows(table, fitted_where)
    names = list(dict.fromkeys([*model.names, *filter(table.has, model.watched)]))
    kept = list(dict.fromkeys(table.find(settings["keep"] or ())))
    text = label_columns(table, model.schemas, names)

    def chunks() -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """A few rows of the columns that the rule reads, under the fit's names, and of those to copy."""
        # A rule that reads nothing still needs one column, to count the rows by.
        verbatim = kept if names or kept else table.names[:1]
        for rows, copied in table.chunks(table.find(names), text=text, verbatim=verbatim):
            yield rows.set_axis(names, axis=1) if names else copied[[]], copied[kept]

    def results() -> Iterator[_Part]:
        allocated, sample = None, _Sample()
        if model.allocate is not None:
            allocated = model.allocate(rows for rows, _ in chunks())
        for rows, copied in chunks():
            with silenced(DriftWarning):
                found = model.decide(rows) | ({} if allocated is None else next(allocated))
            yield copied, found
            sample.add(rows)
        if sample.rows is not None:
            model.compare(sample.rows)

    _write(results(), model, kept, settings)
    if table.empty_rows:
        rows = f"{table.empty_rows:,} empty row{'s' * (table.empty_rows > 1)}"
        note(f"Passed over {rows} within the table. Match rows by an ID, with --keep.")


class _Sample:
    """A random sample of all the rows so far: those that drew the lowest lots."""

    def __init__(self) -> None:
        self.rows: pd.DataFrame | None = None
        self._lots, self._random = np.empty(0), np.random.default_rng(0)

    def add(self, rows: pd.DataFrame) -> None:
        lots = np.append(self._lots, self._random.random(len(rows)))
        lowest = np.sort(np.argsort(lots)[:SAMPLED_ROWS])
        self.rows, self._lots = pd.concat([self.rows, rows]).iloc[lowest], lots[lowest]


def _write(results: Iterator[_Part], model: _Model, kept: list[str], settings: Settings) -> None:
    labels, titles = model.labels, ["recommendation", *model.figures]
    if clash := {name.casefold() for name in kept}.intersection(map(str.casefold, titles)):
        raise InputError(
            f"--keep names {min(clash)!r}, which is also an output column. Rename it in the file."
        )
    # The last place is for those who face no decision, whose code is -1.
    written, counts = np.array([*map(inert, labels), ""], object), np.zeros(len(labels) + 1, np.int64)
    out = settings["out"]
    watched = sys.stderr.isatty() and out is not None and not settings["quiet"]
    bar, total = tqdm(unit=" rows", disable=not watched, leave=False), 0
    with _open_output(out, settings["overwrite"]) as writer, bar:
        header = [list(map(inert, [*kept, *titles]))]
        for copied, found in results:
            if labels:
                np.add.at(counts, found["recommendation"], 1)
                found["recommendation"] = written[found["recommendation"]]
            copies = (map(inert, cells) for _, cells in copied.items())
            writer.writerows([*header, *zip(*copies, *(found[t].tolist() for t in titles), strict=True)])
            header = []  # written with the first rows, so that a file that is refused prints nothing
            total += len(copied)
            bar.update(len(copied))
        writer.writerows(header)
    if out:
        *by_arm, blank = counts.tolist()
        shares = ", ".join(f"{count:,} for {label!r}" for label, count in zip(labels, by_arm, strict=True))
        rest = f" It is blank for {blank:,} who do not face this stage." if blank else ""
        note(f"Wrote {total - blank:,} recommendations to {out}{': ' * bool(shares)}{shares}.{rest}")


@contextmanager
def _open_output(path: str | None, overwrite: bool) -> Iterator[Any]:
    """A csv writer to ``path``, which appears only when complete, or to standard output."""
    with ExitStack() as stack:
        file: IO[str] = sys.stdout
        if path is not None:
            unfinished = stack.enter_context(atomic_write(path, overwrite=overwrite))
            raw: Any = stack.enter_context(unfinished.open("wb"))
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
