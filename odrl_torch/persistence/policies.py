"""A fitted policy or regime to and from its folder. These keys are the saved format: see docs/format.md."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.data.features import restore_schema
from odrl_torch.data.stages import Stage
from odrl_torch.data.text import move_encoder
from odrl_torch.errors import ModelFileError
from odrl_torch.persistence.migrations import migrate
from odrl_torch.persistence.storage import Saved, read_model, write_model
from odrl_torch.policy.effects import Effects
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.policy.scorer import State, dump, dump_scorer, restore, restore_scorer

Location = str | os.PathLike[str]
_Loading = Callable[[Stage], AbstractContextManager]


def save_policy(path: Location, policy: FittedPolicy, settings: State, *, overwrite: bool) -> None:
    """Write a policy, with the ``settings`` of the estimator that learnt it."""
    write_model(path, {"settings": settings, **dump_policy(policy)}, overwrite=overwrite)


def save_regime(path: Location, regime: FittedRegime, settings: State, *, overwrite: bool) -> None:
    """Write a regime, with the ``settings`` of the estimator that learnt it."""
    stages = [
        {
            "stage": {f.name: _dump(getattr(stage, f.name)) for f in fields(stage) if f.name != "rule"},
            "coding": coding.to_dict(),
            "policies": [{"menu": feasible, **dump_policy(policy)} for feasible, policy in policies.items()],
        }
        for stage, coding, policies in zip(regime.stages, regime.codings, regime.policies, strict=True)
    ]
    state = {"settings": settings, "regime": stages, "summary": regime.summary}
    write_model(path, state, overwrite=overwrite)


def load_policy(path: Location, text_model: Location | None = None) -> tuple[FittedPolicy, State]:
    """The inverse of ``save_policy``, for any released format. ``text_model`` is where its encoder now is."""
    if "regime" in (saved := read_model(path)).state:
        raise ModelFileError(f"{path} holds a regime of several stages. Load it with DynamicODRL.load.")
    return _restore_single(path, saved, text_model), saved.state["settings"]


def load_regime(path: Location, loading: _Loading = nullcontext) -> tuple[FittedRegime, State]:
    """The inverse of ``save_regime``. Each stage's policies are restored within ``loading(stage)``."""
    if "regime" not in (saved := read_model(path)).state:
        raise ModelFileError(f"{path} holds a policy for a single decision. Load it with ODRL.load.")
    return _restore_regime(path, saved, loading), saved.state["settings"]


def load_model(path: Location, text_model: Location | None = None) -> FittedPolicy | FittedRegime:
    """Whichever of the two a folder holds."""
    if "regime" in (saved := read_model(path)).state:
        return _restore_regime(path, saved, nullcontext)
    return _restore_single(path, saved, text_model)


def dump_policy(policy: FittedPolicy) -> State:
    """A policy's saved form."""
    return {
        "schema": policy.schema.to_dict(),
        "tailor": policy.tailor,
        "coding": policy.coding.to_dict(),
        "question": policy.question,
        "rule": dump_scorer(policy.scorer),
        "effects": dump(policy.effects),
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
        restore(Effects, state["effects"], inputs),
        state["profile"],
    )


@contextmanager
def reading(path: Location) -> Iterator[None]:
    """Report a state that lacks a key, or has one of the wrong kind, as a fault of the file."""
    try:
        yield
    except (KeyError, TypeError) as error:
        raise ModelFileError(f"{path} does not hold a model that odrl_torch can read ({error!r}).") from error


def _restore_regime(path: Location, saved: Saved, loading: _Loading) -> FittedRegime:
    with reading(path):
        parts, policies = migrate(*saved)["regime"], []
        stages = tuple(Stage(**{key: _restore(item) for key, item in p["stage"].items()}) for p in parts)
        for stage, part in zip(stages, parts, strict=True):
            with loading(stage):
                policies.append({tuple(state["menu"]): restore_policy(state) for state in part["policies"]})
        codings = tuple(Coding.from_dict(part["coding"]) for part in parts)
        return FittedRegime(stages, codings, tuple(policies), saved.state["summary"])


def _restore_single(path: Location, saved: Saved, text_model: Location | None) -> FittedPolicy:
    with reading(path):
        state = migrate(*saved)
        if text_model is not None:
            move_encoder(state["schema"], text_model)
            state["settings"]["text_model"] = os.fspath(text_model)
        return restore_policy(state)


def _dump(value: Any) -> object:
    """A mapping becomes pairs, since its keys may be labels that are not text."""
    if isinstance(value, Mapping):
        return {"pairs": [[_dump(key), _dump(item)] for key, item in value.items()]}
    if pd.api.types.is_list_like(value):
        return [_dump(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _restore(value: Any) -> Any:
    return {key: _restore(item) for key, item in value["pairs"]} if isinstance(value, dict) else value
