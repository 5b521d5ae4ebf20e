"""A fitted policy to and from its folder. These keys are the saved format: see docs/format.md."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from odrl_torch.data.coding import Coding
from odrl_torch.data.features import restore_schema
from odrl_torch.data.text import move_encoder
from odrl_torch.errors import ModelFileError
from odrl_torch.persistence.migrations import migrate
from odrl_torch.persistence.storage import read_model, write_model
from odrl_torch.policy.effects import restore_effects
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import State, dump_scorer, restore_scorer

Location = str | os.PathLike[str]


def save_policy(path: Location, policy: FittedPolicy, settings: State, *, overwrite: bool) -> None:
    """Write a policy, with the ``settings`` of the estimator that learnt it."""
    write_model(path, {"settings": settings, **dump_policy(policy)}, overwrite=overwrite)


def load_policy(path: Location, text_model: Any = None) -> tuple[FittedPolicy, State]:
    """The inverse of ``save_policy``, for any released format. ``text_model`` is where its encoder now is."""
    state, version = read_model(path)
    if "regime" in state:
        raise ModelFileError(f"{path} holds a regime of several stages. Load it with DynamicODRL.load.")
    with reading(path):
        state = migrate(state, version)
        if text_model is not None:
            move_encoder(state["schema"], text_model)
            state["settings"]["text_model"] = os.fspath(text_model)
        return restore_policy(state), state["settings"]


def dump_policy(policy: FittedPolicy) -> State:
    """A policy's saved form."""
    return {
        "schema": policy.schema.to_dict(),
        "tailor": policy.tailor,
        "coding": policy.coding.to_dict(),
        "question": policy.question,
        "rule": dump_scorer(policy.scorer),
        "effects": policy.effects and policy.effects.state(),
        "summary": policy.summary,
        "sketch": policy.sketch,
        "profile": policy.profile,
    }


def restore_policy(state: State) -> FittedPolicy:
    """The inverse of ``dump_policy``."""
    schema = restore_schema(state["schema"])
    tailor = None if state["tailor"] is None else tuple(state["tailor"])
    inputs = schema if tailor is None else schema.select(tailor)
    return FittedPolicy(
        restore_scorer(state["rule"], inputs),
        schema,
        Coding.from_dict(state["coding"]),
        state["summary"],
        tailor,
        state["question"],
        state["sketch"],
        state["effects"] and restore_effects(state["effects"], inputs),
        state["profile"],
    )


@contextmanager
def reading(path: Location) -> Iterator[Any]:
    """Report a state that lacks a key, or has one of the wrong kind, as a fault of the file."""
    try:
        yield
    except (KeyError, TypeError) as error:
        raise ModelFileError(f"{path} is not a policy that this odrl_torch can read ({error!r}).") from error
