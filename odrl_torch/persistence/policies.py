"""A fitted policy to and from its folder. These keys are the saved format: see docs/format.md."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from odrl_torch.data.coding import Coding
from odrl_torch.data.features import restore_schema
from odrl_torch.errors import ModelFileError
from odrl_torch.persistence.migrations import migrate
from odrl_torch.persistence.storage import read_model, write_model
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import State, dump_scorer, restore_scorer

Location = str | os.PathLike[str]


def save_policy(path: Location, policy: FittedPolicy, settings: State, *, overwrite: bool) -> None:
    """Write a policy, with the ``settings`` of the estimator that learnt it."""
    write_model(path, {"settings": settings, **dump_policy(policy)}, overwrite=overwrite)


def load_policy(path: Location) -> tuple[FittedPolicy, State]:
    """The inverse of ``save_policy``, for a model of any released format."""
    state, version = read_model(path)
    with reading(path):
        state = migrate(state, version)
        return restore_policy(state), state["settings"]


def dump_policy(policy: FittedPolicy) -> State:
    """A policy's saved form."""
    return {
        "schema": policy.schema.to_dict(),
        "tailor": policy.tailor,
        "coding": policy.coding.to_dict(),
        "question": policy.question,
        "rule": dump_scorer(policy.scorer),
        "summary": policy.summary,
        "sketch": policy.sketch,
    }


def restore_policy(state: State) -> FittedPolicy:
    """The inverse of ``dump_policy``."""
    schema = restore_schema(state["schema"])
    tailor = None if state["tailor"] is None else tuple(state["tailor"])
    scorer = restore_scorer(state["rule"], schema if tailor is None else schema.select(tailor))
    coding = Coding.from_dict(state["coding"])
    return FittedPolicy(scorer, schema, coding, state["summary"], tailor, state["question"], state["sketch"])


@contextmanager
def reading(path: Location) -> Iterator[Any]:
    """Report a state that lacks a key, or has one of the wrong kind, as a fault of the file."""
    try:
        yield
    except (KeyError, TypeError) as error:
        raise ModelFileError(f"{path} is not a policy that this odrl_torch can read ({error!r}).") from error
