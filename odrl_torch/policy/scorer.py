"""What every fitted rule can do, and its saved form."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, ClassVar, Self, Union, get_args, get_origin, get_type_hints

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features
from odrl_torch.data.schema import Schema
from odrl_torch.errors import ModelFileError
from odrl_torch.limits.kinds import Limit, LimitFacts, read_limits

if TYPE_CHECKING:
    from odrl_torch.policy.tree import TreeScorer

# JSON values, with numpy arrays allowed anywhere inside; storage moves the arrays to safetensors.
State = dict[str, Any]

# Each saved name's module and class. A model file can cause no other import.
SCORERS = {
    "net": ("net", "NetScorer"),
    "module": ("module", "ModuleScorer"),
    "tree": ("tree", "TreeScorer"),
    "linear": ("linear", "LinearScorer"),
    "kernel": ("kernel", "KernelScorer"),
    "auto": ("choice", "ChosenScorer"),
    "pairwise": ("pairwise", "PairwiseScorer"),
    "budget": ("released", "BudgetScorer"),
    "limited": ("limited", "LimitedScorer"),
    "dose": ("dose", "DoseScorer"),
}
_annotations = cache(get_type_hints)


def is_by_arm(scores: np.ndarray) -> bool:
    """Whether scores or gains have a column for each arm. Otherwise each is treatment's lead over control."""
    return scores.ndim == 2


def chosen_arms(scores: np.ndarray) -> np.ndarray:
    """Arm codes, with 0 for the control, from scores of shape (n,) or (n, arms)."""
    return scores.argmax(axis=1) if is_by_arm(scores) else (scores >= 0).astype(np.int64)


@dataclass(eq=False)
class Scorer(ABC):
    """A fitted rule. A row's score never depends on the rows beside it.

    Its fields are its saved form, as ``dump`` describes, so their names must never change.

    Attributes:
        schema: The covariates that it takes.
        settings: Those of the rule class that learnt it, as JSON values.
    """

    name: ClassVar[str]

    schema: Schema = field(metadata={"key": None})
    settings: State = field(default_factory=dict, kw_only=True, metadata={"key": None})

    @abstractmethod
    def ranking(self, covariates: Features) -> np.ndarray:
        """Scores before any clipping, which order rows more finely, as float64."""

    @abstractmethod
    def describe(self, labels: Sequence[str]) -> str:
        """The rule in plain text, with a name for each arm, control first."""

    def scores(self, covariates: Features) -> np.ndarray:
        """Shape (n,), where 0 or more means treat; or (n, arms), where the highest wins."""
        return self.ranking(covariates)

    @property
    def parts(self) -> Sequence["Scorer"]:
        """The rules that this one is made of."""
        return ()

    def walk(self) -> Iterator["Scorer"]:
        """This rule, and all those within it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def columns_used(self) -> list[int]:
        """The positions of the covariates that the scores depend on. By default, its parts' or else all."""
        return columns_of(self.parts) if self.parts else list(range(len(self.schema.columns)))

    @property
    def in_outcome_units(self) -> bool:
        """Whether the scores grow with the outcome's units."""
        return False

    @property
    def tree(self) -> "TreeScorer | None":
        """The tree behind the decisions, if they come from one."""
        return None

    @property
    def limit_facts(self) -> list[LimitFacts]:
        """What the fit found of each of its limits, the budget included."""
        return []

    @property
    def limits(self) -> tuple[Limit, ...]:
        return read_limits([facts["limit"] for facts in self.limit_facts])

    @property
    def budget_facts(self) -> dict[str, float] | None:
        """The budget's ``limit_facts``, under the keys of a summary; or None."""
        for facts in self.limit_facts:
            if (cap := facts["limit"].get("budget")) is not None:
                price, share, error = facts["price"], facts["use"], facts["std_error"]
                return {"cap": float(cap), "price": price, "share": share, "std_error": error}
        return None

    def state(self) -> State:
        return _dump_fields(self)

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: State) -> Self:
        return cls(schema, **_restore_fields(cls, state, schema), settings=settings)


def columns_of(scorers: Sequence[Scorer]) -> list[int]:
    """The covariates that any of several rules depends on."""
    return sorted({column for scorer in scorers for column in scorer.columns_used})


def dump_scorer(scorer: Scorer) -> State:
    """A fitted rule's saved form, without its schema."""
    return {"rule_class": scorer.name, "settings": scorer.settings, "fitted": scorer.state()}


def restore_scorer(state: State, schema: Schema) -> Scorer:
    """The inverse of ``dump_scorer``."""
    if (name := state["rule_class"]) not in SCORERS:
        raise ModelFileError(f"This model has the unknown rule class {name!r}. Upgrade odrl_torch.")
    module, kind = SCORERS[name]
    scorer: type[Scorer] = getattr(importlib.import_module(f"odrl_torch.policy.{module}"), kind)
    return scorer.from_state(state["fitted"], schema, state["settings"])


def dump(value: object) -> Any:
    """A part of a fitted model as JSON values and arrays.

    A dataclass or a named tuple becomes a dict of its fields. A field's metadata may give it another "key",
    or None to leave it out.
    """
    if isinstance(value, Scorer):
        return dump_scorer(value)
    if isinstance(value, Design):
        return value.to_dict()
    if _saved_fields(type(value)):
        return _dump_fields(value)
    if isinstance(value, dict):
        return {key: dump(item) for key, item in value.items()}
    return list(map(dump, value)) if isinstance(value, list | tuple) else value


def restore(kind: Any, saved: Any, schema: Schema) -> Any:
    """The inverse of ``dump``, for a value whose annotation is ``kind``. The file never names a class."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        options = [option for option in arguments if option is not NoneType]
        if len(options) > 1 and isinstance(saved, dict):  # they are told apart by their keys
            options.sort(key=lambda option: len(_saved_fields(option).keys() ^ saved.keys()))
        return None if saved is None else restore(options[0], saved, schema)
    if origin in (list, Sequence) and isinstance(saved, list):
        return [restore(arguments[0], item, schema) for item in saved]
    if origin is dict:
        return {key: restore(arguments[1], item, schema) for key, item in dict(saved).items()}
    if kind is Scorer:
        return restore_scorer(saved, schema)
    if kind is Design:
        return Design.from_dict(saved)
    return kind(**_restore_fields(kind, saved, schema)) if _saved_fields(kind) else saved


def _dump_fields(record: object) -> State:
    return {key: dump(getattr(record, name)) for key, (name, _) in _saved_fields(type(record)).items()}


def _restore_fields(kind: type, saved: State, schema: Schema) -> State:
    """A field that an earlier format lacks keeps its default."""
    present = ((key, *own) for key, own in _saved_fields(kind).items() if key in saved)
    return {name: restore(annotation, saved[key], schema) for key, name, annotation in present}


def _saved_fields(kind: Any) -> dict[str, tuple[str, Any]]:
    """Each saved key's field and its annotation. Only a dataclass or a named tuple has any."""
    keys = {name: name for name in getattr(kind, "_fields", ())}
    if is_dataclass(kind):
        keys = {each.name: each.metadata.get("key", each.name) for each in fields(kind)}
    return {key: (name, _annotations(kind)[name]) for name, key in keys.items() if key}
