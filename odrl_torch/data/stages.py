"""A sequence of decisions as the caller describes it: what each may know, who faces it and what is open."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import Label, is_blank
from odrl_torch.data.coding import find_label
from odrl_torch.data.frames import as_native, check_complete, find_columns
from odrl_torch.errors import InputError, check_choice, prefixed

BLANKS = ("error", "finished", "lost")
REWARDS_ALONE = "sum of the rewards"  # the name of the outcome where there is no final one
_NOT_WITH_STAGES = {
    **dict.fromkeys(
        ("budget", "limits"),
        "who reaches a later stage depends on the earlier rules, which are fitted last, so a limit could not "
        "be kept. Give each Stage a cost instead.",
    ),
    **dict.fromkeys(
        ("horizon", "event", "cause", "censored"),
        "an event or censoring can fall between decisions, whose times are not recorded. Use survival to the "
        "end of the study as the outcome, with eligible= for those still alive and blank='lost' for the "
        "censored.",
    ),
    "baseline": "an earlier stage's uncertainty would leave out that of the later rules. Compare the regime "
    "with the baseline sequence instead, in evaluate.",
}

Condition = str | Mapping[str, Any]
ByArm = float | str | Mapping[Any, float | str]  # a number or a column's name, for all arms or by label


@dataclass(frozen=True)
class Stage:
    """One decision of a ``DynamicODRL``. Every column is given by name.

    A condition is the name of a 0/1 column, or a dict that gives the labels which each of some columns must
    have, such as ``{"a1": "drug", "response": ["none", "partial"]}``. Its columns count as covariates.

    Args:
        treatment: The column of the arm that was received. It is also the stage's name.
        covariates: What becomes known after the previous decision and before this one. The stage also sees
            all earlier covariates and treatments.
        rule: The rule class, as for ``ODRL``. None takes the regime's.
        tailor: The only columns that the rule may read. The nuisances adjust for all that is known by then.
        control: The control arm's label, where the labels do not show it.
        cost: The cost of treating, in the outcome's units: a number, a column, or a dict of those by label.
        propensity: Known probabilities, in the same forms. With ``open_to``, each person's are rescaled to
            sum to 1 over their open arms.
        reward: A column that is earned after this decision and before the next, and is added to the outcome.
        eligible: The condition for facing this decision. None means everyone who is still in the study.
        open_to: For each arm that is not open to all, its label and the condition for receiving it.
        blank: What a blank treatment means for someone eligible: "finished", if no decision was left and the
            outcome is known, or "lost" to follow-up. By default it is an error.

    Example:
        >>> Stage("a2", ["side_effects"], eligible={"responded": 0}, open_to={"augment": {"a1": "drug"}}).own
        ['side_effects', 'responded', 'a1']
    """

    treatment: str
    covariates: Sequence[str] = ()
    _: KW_ONLY
    rule: Any = None
    tailor: Sequence[str] | None = None
    control: Label | None = None
    cost: ByArm | None = None
    propensity: ByArm | None = None
    reward: str | None = None
    eligible: Condition | None = None
    open_to: Mapping[Any, Condition] | None = None
    blank: str = "error"

    def __post_init__(self) -> None:
        for name in (self.treatment, "" if self.reward is None else self.reward):
            if not isinstance(name, str):
                raise InputError(f"A stage's treatment and reward name columns, but got {_kind(name)}.")
        object.__setattr__(self, "covariates", _names("covariates", self.covariates))
        if self.tailor is not None:
            object.__setattr__(self, "tailor", _names("tailor", self.tailor))
        check_choice("blank", self.blank, BLANKS)
        if not isinstance(self.open_to, Mapping | None):
            raise InputError(f"open_to must map arms to conditions, but got {_kind(self.open_to)}.")
        for condition in self.conditions:
            if not isinstance(condition, str | Mapping) or not condition:
                raise InputError(
                    "A condition must be the name of a 0/1 column, or a dict such as {'responded': 'no'}, "
                    f"but got {_kind(condition)}."
                )
        for argument in ("cost", "propensity"):
            if strays := [part for part in by_arm(getattr(self, argument)) if not np.isscalar(part)]:
                raise InputError(
                    f"A stage's {argument} must be a number, a column's name, or a dict of those by label, "
                    f"but got {_kind(strays[0])}. Put the values in the table, and name their column."
                )

    @property
    def conditions(self) -> list[Condition]:
        """Those of ``eligible`` and ``open_to``."""
        return [*([] if self.eligible is None else [self.eligible]), *(self.open_to or {}).values()]

    @property
    def own(self) -> list[str]:
        """The covariates, and the columns of the conditions."""
        return list(dict.fromkeys([*self.covariates, *columns_of(self.conditions)]))


def check_stages(stages: object, outcome_name: object = None) -> tuple[Stage, ...]:
    """Refuse a sequence in which a decision would read what comes after it."""
    if not isinstance(stages, list | tuple) or not stages or not all(isinstance(s, Stage) for s in stages):
        raise InputError(f"stages must be a list of Stage objects, in order of time, but got {stages!r}.")
    names = [stage.treatment for stage in stages]
    results = [name.casefold() for stage in stages for name in (stage.treatment, stage.reward) if name]
    results += [outcome_name.casefold()] if isinstance(outcome_name, str) else []
    if repeated := [name for name in results if results.count(name) > 1]:
        raise InputError(
            f"Each treatment, each reward and the outcome needs its own column, but {repeated[0]!r} is named "
            "twice. With a row for each person and stage, convert the table with from_long."
        )
    if not stages[0].own:
        raise InputError(f"The first stage, {names[0]!r}, needs at least one covariate, but has none.")
    for k, stage in enumerate(stages):
        known = {name.casefold() for name in history_names(stages, k - 1)}
        known |= {name.casefold() for name in stage.covariates}
        later = {name.casefold() for after in stages[k + 1 :] for name in after.covariates} - known
        later |= {name.casefold() for after in stages[k:] for name in (after.treatment, after.reward) if name}
        later |= {outcome_name.casefold()} if isinstance(outcome_name, str) else set()
        if future := [name for name in [*stage.own, *(stage.tailor or ())] if name.casefold() in later]:
            raise InputError(
                f"Stage {stage.treatment!r} cannot read {future[0]!r}, which is not known until after that "
                "decision. List a column under the first stage at which it is known."
            )
        if stage.tailor is not None:
            find_columns(stage.tailor, history_names(stages, k), f"What stage {stage.treatment!r} knows")
    return tuple(stages)


def for_evaluation(stages: Sequence[Stage], adjust: object, propensity: object = None) -> list[Stage]:
    """The stages with an evaluation's further covariates and its own propensities, which go by stage."""
    stages, names = list(stages), [stage.treatment for stage in stages]
    for argument, given in {"adjust": adjust, "propensity": propensity}.items():
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"With stages, {argument}= must be a dict by stage, such as adjust={{'a2': ['visits']}} or "
                f"propensity={{'a1': None}}, but got {_kind(given)}."
            )
        for name, value in (given or {}).items():
            (k,) = find_columns([name], names, "The list of stages")
            further = {"covariates": [*stages[k].covariates, *_as_list(value)]}
            stages[k] = replace(stages[k], **further if argument == "adjust" else {"propensity": value})
    return stages


def refuse_what_does_not_combine(**settings: object) -> None:
    """Refuse the settings of a single decision that a regime cannot take, with the reason."""
    for name, value in settings.items():
        if value is not None and name in _NOT_WITH_STAGES:
            raise InputError(f"{name}= does not combine with stages: {_NOT_WITH_STAGES[name]}")


def history_names(stages: Sequence[Stage], k: int) -> list[str]:
    """The columns that are known at decision ``k``, in order of time."""
    return unique_names([name for stage in stages[: k + 1] for name in (*stage.own, stage.treatment)][:-1])


def unique_names(names: Sequence[str]) -> list[str]:
    """Each column once, however its name is capitalised."""
    return list({name.casefold(): name for name in names}.values())


def as_table(table: object) -> pd.DataFrame:
    """The caller's table, which must have names."""
    native = as_native("table", table)
    if not isinstance(native, pd.DataFrame):
        raise InputError(
            f"Stages name their columns, so the table must be a data frame, but got {_kind(table)}."
        )
    return native


def pick(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Some columns, under the spelling that was asked for."""
    return table.iloc[:, find_columns(names, list(table.columns), "The table")].set_axis(list(names), axis=1)


def column(table: pd.DataFrame, name: str) -> pd.Series:
    """One column."""
    return pick(table, [name])[name]


def by_arm(setting: ByArm | None) -> list[float | str]:
    """The numbers and column names in a ``cost`` or a ``propensity``."""
    if setting is None:
        return []
    return list(setting.values()) if isinstance(setting, Mapping) else [setting]


def columns_of(conditions: Sequence[Condition]) -> list[str]:
    """The columns that some conditions read."""
    return [name for condition in conditions for name in _requirements(condition)]


def meets(
    table: pd.DataFrame, condition: Condition | None, earlier: Sequence[Stage]
) -> tuple[np.ndarray, np.ndarray]:
    """Who meets a condition, and for whom a blank leaves it open. A stage that was skipped meets none."""
    skippable = {stage.treatment.casefold() for stage in earlier if stage.eligible is not None}
    possible, unknown = np.ones(len(table), bool), np.zeros(len(table), bool)
    for name, wanted in _requirements(condition or {}).items():
        cells = column(table, name)
        codes, values = cell.distinct(f"Column {name!r}", cells)
        blank = is_blank(cells)
        if isinstance(condition, str):
            neither = np.append(cell.match_labels(values, (0, 1)) < 0, False)[codes]
            _check_switch(cells, neither & ~blank)
        matched = np.append(cell.match_labels(values, wanted) >= 0, False)[codes]
        undecided = blank & (name.casefold() not in skippable)
        possible &= matched | undecided
        unknown |= undecided
    return possible & ~unknown, possible & unknown


def open_arms(
    table: pd.DataFrame, stage: Stage, labels: Sequence[Label], earlier: Sequence[Stage]
) -> np.ndarray:
    """Whether each arm is open to each person, of shape (n, arms)."""
    available = np.ones((len(table), len(labels)), bool)
    for label, condition in (stage.open_to or {}).items():
        met, unknown = meets(table, condition, earlier)
        refuse_unknown(unknown, table, condition, f"whether {label!r} is open")
        available[:, find_label("Each key of open_to", label, list(labels))] = met
    if (stuck := available.sum(axis=1) == 0).any():
        raise InputError(
            f"No arm is open in {cell.located(stuck, table)}. If those people face no decision, say so with "
            "eligible=."
        )
    return available


def refuse_unknown(unknown: np.ndarray, table: pd.DataFrame, condition: Any, question: str) -> None:
    """Refuse rows for which a condition cannot be settled."""
    if unknown.any():
        raise InputError(
            f"A blank in {cell.listed(columns_of([condition]))} leaves it unknown {question}, in "
            f"{cell.located(unknown, table)}. Fill it in."
        )


def check_labels(table: pd.DataFrame, stage: Stage) -> None:
    """Refuse a condition that asks for a label which no one has, since it is probably mistyped."""
    for condition in stage.conditions:
        for name, wanted in condition.items() if isinstance(condition, Mapping) else ():
            found = cell.distinct(f"Column {name!r}", column(table, name))[1]
            for label in _as_list(wanted):
                find_label(f"The condition on {name!r}", label, found)


def condition_labels(table: pd.DataFrame, stages: Sequence[Stage]) -> dict[str, list[str]]:
    """The labels in each column that a condition compares with."""
    conditions = [c for stage in stages for c in stage.conditions if isinstance(c, Mapping)]
    found = {}
    for name in columns_of(conditions):
        cells = column(table, name)
        found[name] = sorted({cell.as_text(value) for value in cells[~is_blank(cells)].unique()})
    return found


def refuse_new_labels(
    table: pd.DataFrame, conditions: Sequence[Condition], known: Mapping[str, list[str]]
) -> None:
    """A label that the fit never saw may be a known one recoded, and would fail a condition in silence."""
    present = {str(name).casefold() for name in table.columns}
    for name in columns_of(conditions):
        if name not in known or name.casefold() not in present:
            continue
        cells = column(table, name)
        codes, values = cell.distinct(f"Column {name!r}", cells)
        new = cell.match_labels(values, known[name]) < 0
        if len(known[name]) > 2 and all(cell.as_number(label) is not None for label in known[name]):
            new &= np.array([cell.as_number(value) is None for value in values], bool)  # a count may grow
        if (rows := np.append(new, False)[codes] & ~is_blank(cells)).any():
            raise InputError(
                f"A condition reads {name!r}, which had the labels {cell.listed(known[name])} in the fit, "
                f"but has {cell.listed(cells[rows].unique())} in {cell.located(rows, table)}. Use the fit's "
                "labels, or fit again with such people."
            )


@contextmanager
def at_stage(stage: Stage) -> Iterator[None]:
    """Say in each error and warning which stage it is about."""
    prefix = f"At stage {stage.treatment!r}: "
    try:
        with prefixed(prefix):
            yield
    except InputError as error:
        raise InputError(f"{prefix}{error}", remedies=error.remedies) from error


def _requirements(condition: Condition) -> dict[str, list[Any]]:
    if isinstance(condition, str):
        return {condition: [1]}
    return {name: _as_list(wanted) for name, wanted in condition.items()}


def _check_switch(cells: pd.Series, other: np.ndarray) -> None:
    if other.any():
        label = cells[other].tolist()[0]
        raise InputError(
            f"Column {cells.name!r} is a condition, so it must hold 0 and 1, or True and False, but has "
            f"{label!r}. Name the labels that count, as in {{{cells.name!r}: {label!r}}}."
        )


def _as_list(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _names(argument: str, names: object) -> tuple[str, ...]:
    if isinstance(names, pd.DataFrame) or not all(isinstance(name, str) for name in _as_list(names)):
        raise InputError(f"A stage's {argument} must be the names of columns, but got {_kind(names)}.")
    return tuple(_as_list(names))


def _kind(value: object) -> str:
    return f"a {type(value).__name__}" if hasattr(value, "shape") else repr(value)


def from_long(
    table: pd.DataFrame | Mapping[str, Any], *, person: str, stage: str, constant: Sequence[str] = ()
) -> pd.DataFrame:
    """Convert a table with a row for each person and stage to the layout that ``DynamicODRL`` reads.

    Args:
        table: The long table. A person may have no row for some stages, whose columns are then blank.
        person: The column of IDs. They become the index, in order of first appearance.
        stage: The column that names the stage. A column ``x`` at stage 2 becomes ``x_2``.
        constant: Columns with one value for each person, such as sex or the final outcome. They keep their
            names, and may be filled in on any of the person's rows.

    Example:
        >>> visits = {"id": [7, 7, 9], "visit": [1, 2, 1], "dose": [0, 1, 1], "y": [None, 5, 3]}
        >>> from_long(visits, person="id", stage="visit", constant=["y"]).reset_index()
           id    y  dose_1  dose_2
        0   7  5.0       0     1.0
        1   9  3.0       1     NaN
    """
    table = as_table(table)
    wanted = [person, stage, *([constant] if isinstance(constant, str) else constant)]
    person, stage, *fixed = table.columns[find_columns(wanted, list(table.columns), "The table")]
    for name in (person, stage):
        check_complete(f"Column {name!r}", is_blank(table[name]), table[name])
    when, stages = cell.read_labels(f"Column {stage!r}", table[stage])
    if (repeated := table[[person]].assign(**{stage: when}).duplicated().to_numpy()).any():
        raise InputError(
            f"A person can have one row for each stage, but {person!r} and {stage!r} are repeated in "
            f"{cell.located(repeated, table)}. Remove or merge those rows."
        )
    filled = table.assign(**{name: table[name].mask(is_blank(table[name])) for name in fixed})
    people = filled.groupby(person, sort=False, observed=True)[fixed]
    for name, counts in people.nunique().items():
        if (counts > 1).any():
            raise InputError(
                f"Column {name!r} is listed as constant, but varies for person {counts.idxmax()}. Leave it "
                "out of constant=, and it gets a column for each stage."
            )
    parts = [people.first()]
    for k, label in enumerate(stages):
        rows = table[when == k].set_index(person).drop(columns=[stage, *fixed])
        parts.append(rows.add_suffix(f"_{cell.as_text(label)}").reindex(parts[0].index))
    wide = pd.concat(parts, axis=1)
    find_columns(list(wide.columns), list(wide.columns), "The converted table")  # refuses a repeated name
    return wide
