"""A fitted regime to and from its folder. These keys are the saved format: see docs/format.md."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.coding import Coding
from odrl_torch.data.stages import Stage
from odrl_torch.errors import ModelFileError
from odrl_torch.persistence.migrations import migrate
from odrl_torch.persistence.policies import Location, dump_policy, reading, restore_policy
from odrl_torch.persistence.storage import read_model, write_model
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.policy.scorer import State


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
    write_model(
        path, {"settings": settings, "regime": stages, "summary": regime.summary}, overwrite=overwrite
    )


def load_regime(
    path: Location, loading: Callable[[Stage], AbstractContextManager] = lambda _: nullcontext()
) -> tuple[FittedRegime, State]:
    """The inverse of ``save_regime``. Each stage's policies are restored within ``loading(stage)``."""
    state = migrate(*read_model(path))
    if "regime" not in state:
        raise ModelFileError(f"{path} holds a policy for a single decision. Load it with ODRL.load.")
    with reading(path):
        parts = state["regime"]
        stages = tuple(Stage(**{key: _restore(item) for key, item in p["stage"].items()}) for p in parts)
        codings = tuple(Coding.from_dict(part["coding"]) for part in parts)
        policies = []
        for stage, part in zip(stages, parts, strict=True):
            with loading(stage):
                policies.append({tuple(saved["menu"]): restore_policy(saved) for saved in part["policies"]})
        return FittedRegime(stages, codings, tuple(policies), state["summary"]), state["settings"]


def holds_regime(path: Location) -> bool:
    """Whether a saved model has several stages."""
    return "regime" in read_model(path).state


def _dump(value: Any) -> Any:
    """A mapping becomes pairs, since its keys may be labels that are not text."""
    if isinstance(value, Mapping):
        return {"pairs": [[_dump(key), _dump(item)] for key, item in value.items()]}
    if pd.api.types.is_list_like(value):
        return [_dump(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _restore(value: Any) -> Any:
    return {key: _restore(item) for key, item in value["pairs"]} if isinstance(value, dict) else value
