"""What the caller's labels mean: which arm is the control, and which outcomes are good."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import Label
from odrl_torch.data.frames import as_column, as_numbers, check_complete, titled
from odrl_torch.errors import InputError, suggestion
from odrl_torch.memory import MAX_ARMS

_CONTROL_WORDS = re.compile(
    r"(no|not|without|none|nothing|placebo|control|ctrl|sham|untreated|unexposed|hold ?out|usual care"
    r"|standard (of )?care)( (group|arm))?|(no|not|without) \D.*"
)
# These name the control unless one of the words above does: beside a placebo, observation is an arm.
_LIKELY_CONTROL_WORDS = re.compile(
    r"(obs\.?|observ(e|ed|ation|ational)|watchful waiting|watch (and|&) wait|(active )?surveillance"
    r"|expectant( management)?|wait(ing)? ?list(ed)?( control)?|(treatment|care|business) as usual"
    r"|(routine|conventional|(best )?supportive) care|bsc|(usual|standard) (treatment|therapy)|status quo"
    r"|tau|bau|soc|pbo|plac|plb|ctl|controls|vehicle|comparison|comparator)( (only|alone|group|arm))?"
)


@dataclass(frozen=True)
class Coding:
    """The labels and the direction of a study.

    Attributes:
        labels: The arms: the control first, then the others in sorted order.
        higher_is_better: The direction of the outcome.
        good_outcome: For an outcome with two labels, the one that counts as 1.
        outcome_name: The outcome's column name.
        treatment_name: The treatment's column name.
        control_known: False where the control is only the first label in sorted order.
        bad_outcome: The label that counts as 0, beside ``good_outcome``.
    """

    labels: tuple[Any, ...]
    higher_is_better: bool = True
    good_outcome: Label | None = None
    outcome_name: str = "outcome"
    treatment_name: str = "treatment"
    control_known: bool = True
    bad_outcome: Label | None = None

    @property
    def sign(self) -> int:
        """The factor that turns a difference in the outcome into a gain."""
        return 1 if self.higher_is_better else -1

    def encode(self, labels: object, name: str = "treatment") -> np.ndarray:
        """Arm codes for the caller's labels, with 0 for the control. ``name`` is for messages."""
        return _encode(name, as_column(name, labels), self.labels)

    def decode(self, codes: ArrayLike) -> np.ndarray:
        """The caller's labels for arm codes."""
        mixed = len({isinstance(label, str) for label in self.labels}) > 1
        return np.array(self.labels, dtype=object if mixed else None)[np.asarray(codes, np.int64)]

    def encode_outcome(self, y: object, n: int) -> np.ndarray:
        """The outcome as numbers: 1 for ``good_outcome`` and 0 for the other label, if there are labels."""
        if self.good_outcome is None:
            return as_numbers("y", y, n)
        return _encode("y", as_column("y", y, n), (self.bad_outcome, self.good_outcome)).astype(np.float64)

    def require_control(self, purpose: str) -> None:
        """Refuse to go on where ``purpose``, such as "A budget", needs a control that nobody has named."""
        if not self.control_known:
            raise InputError(
                f"{purpose} depends on which arm is the control, and the labels {cell.listed(self.labels)} "
                "do not show it. Name it with control=."
            )

    def to_dict(self) -> dict[str, Any]:
        """The coding as JSON values. Its fields' names are part of the saved format."""
        return asdict(self) | {"labels": list(self.labels)}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Coding":
        """The inverse of ``to_dict``."""
        return replace(cls(**state), labels=tuple(state["labels"]))


def infer_coding(
    y: pd.Series, treatment: pd.Series, control: object, higher_is_better: bool, good_outcome: object
) -> Coding:
    """Find the arms, the control and the outcome's labels."""
    if not isinstance(higher_is_better, bool | np.bool_):
        raise InputError(f"higher_is_better must be True or False, but got {higher_is_better!r}.")
    if good_outcome is not None and not higher_is_better:
        raise InputError(
            "good_outcome already says which outcome is better, so higher_is_better=False "
            "cannot go with it. Give one of the two."
        )
    labels = _arms(treatment)
    first = _evident_control(labels) if control is None else find_label("control", control, labels)
    labels.insert(0, labels.pop(first or 0))
    bad, good = _outcome_labels(y, good_outcome)
    names = _name(y, "outcome"), _name(treatment, "treatment")
    return Coding(tuple(labels), bool(higher_is_better), good, *names, first is not None, bad)


def find_label(name: str, label: object, labels: Sequence[object]) -> int:
    """The index of a label that the caller named."""
    index = int(cell.match_labels([label], labels)[0])
    if index < 0:
        raise InputError(
            f"{name} must be one of the labels found, {cell.listed(labels, MAX_ARMS)}, but got {label!r}."
            + suggestion(label, labels)
        )
    return index


def _arms(treatment: pd.Series) -> list[Label]:
    title = titled("treatment", treatment)
    codes, labels = cell.read_labels(title, treatment)
    infinite = [k for k, label in enumerate(labels) if label in (np.inf, -np.inf)]
    if (blank := codes < 0).any():
        raise InputError(
            f"{title} is missing in {cell.located(blank, treatment)}. Fill in or remove those rows.",
            remedies=("arms",),
        )
    check_complete(title, np.isin(codes, infinite), treatment, "infinite")
    if len(labels) < 2:
        raise InputError(f"{title} must have at least two arms, but every row has {cell.listed(labels)}.")
    if len(labels) > MAX_ARMS:
        raise InputError(
            f"{title} has {len(labels):,} different values ({cell.listed(labels, 3)}), over the limit of "
            f"{MAX_ARMS} arms. Check that it is the right column. For a dose or a price, use DoseODRL."
        )
    return labels


def _evident_control(labels: list[Label]) -> int | None:
    numbers = [cell.as_number(label) for label in labels]
    if numbers == [-1, 1] or numbers[0] == 0:
        return 0
    words = [re.sub(r"[\s_-]+", " ", cell.as_text(label).casefold()) for label in labels]
    negations = {prefix + word for word in words for prefix in ("no", "non", "non ", "un")}
    shown = [k for k, word in enumerate(words) if _CONTROL_WORDS.fullmatch(word) or word in negations]
    shown = shown or [k for k, word in enumerate(words) if _LIKELY_CONTROL_WORDS.fullmatch(word)]
    return shown[0] if len(shown) == 1 else None


def _outcome_labels(y: pd.Series, good_outcome: object) -> tuple[Label | None, Label | None]:
    """The bad and the good label, or None twice for a numeric outcome."""
    title = titled("y", y)
    if good_outcome is None and not cell.read_numbers(title, y)[1].any():
        return None, None
    codes, labels = cell.read_labels(title, y)
    if good_outcome is None and any(cell.as_number(label) is not None for label in labels):
        as_numbers("y", y, len(y))  # names the stray text
    check_complete(title, codes < 0, y)
    if len(labels) != 2:
        raise InputError(
            f"{title} must hold numbers, or exactly two labels of which good_outcome= names "
            f"one, but has {len(labels):,}: {cell.listed(labels)}."
        )
    if good_outcome is None:
        raise InputError(
            f"{title} has the labels {cell.listed(labels)}. Say which is the better one with good_outcome=."
        )
    good = find_label("good_outcome", good_outcome, labels)
    return labels[1 - good], labels[good]


def _encode(name: str, cells: pd.Series, known: Sequence[object]) -> np.ndarray:
    title = titled(name, cells)
    codes, values = cell.distinct(title, cells)
    check_complete(title, cell.is_blank(cells), cells)
    encoded = cell.match_labels(values, known)[codes]
    if (unknown := encoded < 0).any():
        raise InputError(
            f"{title} must hold the labels {cell.listed(known, MAX_ARMS)}, but has "
            f"{cell.listed(cells[unknown].unique())} in {cell.located(unknown, cells)}."
        )
    return encoded


def _name(cells: pd.Series, default: str) -> str:
    return cells.name if isinstance(cells.name, str) and cells.name else default
