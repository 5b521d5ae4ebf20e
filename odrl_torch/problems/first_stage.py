"""The one entry to the first stage. A work folder keeps its result, so that a resumed fit has it."""

import hashlib
import pickle
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from odrl_torch import errors, memory
from odrl_torch.data.frames import as_numbers
from odrl_torch.errors import InputError, ODRLWarning, collect_doubts, silenced, warn
from odrl_torch.memory import row_blocks
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.plan import make_plan
from odrl_torch.persistence.atomic import atomic_write
from odrl_torch.persistence.storage import MANIFEST, read_model, write_model
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.stats.folds import check_folds, make_folds, resolve_seed
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.nets import weights_digest


def cross_fit(
    problem: Problem,
    nuisance: object = "net",
    *,
    n_folds: int = 5,
    folds: ArrayLike | None = None,
    seed: object = None,
    arm_means: bool = False,
    outcome_mean: ArrayLike | None = None,
    ready: Nuisances | None = None,
    context: TrainingContext | None = None,
    overwrite: bool = False,
) -> Nuisances:
    """Predict each row's treatment and outcome from models that never saw it.

    Args:
        problem: The rows. A known propensity is used as it is.
        nuisance: A learner, or a dict of learners by role.
        n_folds: The number of folds, which are stratified by arm and keep clusters whole.
        folds: Each row's fold, in place of ``n_folds``.
        seed: Seeds the folds and the models. None draws one, which all processes and a resumed run share.
        arm_means: Whether to predict the outcome under each arm too.
        outcome_mean: Ready predictions of the outcome, in place of a model.
        ready: An earlier result for these rows. Only the arms' means are added, if they are asked for.
        context: Where the nets train. None is this process's CPU. Its work folder keeps the result.
        overwrite: Whether to replace another fit's result in the work folder, and not to refuse it.
    """
    study, roles, context = problem.study, problem.learners(nuisance), context or TrainingContext()
    if ready is not None:
        if ready.arm_means is not None or not arm_means:
            return ready
        known = replace(problem, study=replace(study, propensity=ready.propensity, dropped=None))
        unkept = replace(context, workdir=None)
        with silenced(ODRLWarning):  # they have been given once
            again = cross_fit(
                known, roles, folds=ready.folds, seed=ready.seed, arm_means=True, context=unkept
            )
        return replace(ready, arm_means=again.arm_means)
    if folds is not None:
        folds = check_folds(study.kept(folds), len(study), arm=problem.strata, groups=study.groups)
    mean = None if outcome_mean is None else as_numbers("outcome_mean", study.kept(outcome_mean), len(study))

    def compute(context: TrainingContext) -> Nuisances:
        drawn = context.first(lambda: resolve_seed(seed))
        own_folds = folds
        if own_folds is None:
            own_folds = make_folds(
                len(study), n_folds, strata=problem.strata, groups=study.groups, seed=drawn
            )
        plan = make_plan(own_folds, study.groups, drawn)
        learners = Learners(study.covariates, study.groups, roles, plan, drawn, context)
        fitted = problem.fit_nuisances(learners, arm_means, mean)
        return replace(fitted, blend=learners.weights, seed=drawn, curves=learners.curves)

    inputs = problem, roles, n_folds, folds, seed, arm_means, mean
    return context.run(partial(_once, compute, inputs, overwrite))


def _once(
    compute: Callable[[TrainingContext], Nuisances], inputs: object, overwrite: bool, context: TrainingContext
) -> Nuisances:
    """What the work folder keeps for these inputs, or else the result of ``compute``, which is then kept."""
    if context.workdir is None:
        return compute(context)
    folder = context.workdir / "resume" / "nuisances"
    digest = context.first(lambda: fingerprint(inputs))
    kept = context.first(lambda: _read(folder) if (folder / MANIFEST).exists() else None)
    if kept is not None and kept["fingerprint"] == digest:
        for category, message, saved in kept["doubts"]:
            warn(message, getattr(errors, category), saved=saved)
        return Nuisances(**kept["nuisances"])
    if kept is not None and not overwrite:
        raise InputError(
            f"{context.workdir} holds the first stage of a fit with other data, another seed or other "
            f"nuisance models. Repeat that fit exactly, or start afresh: delete {folder.parent}."
        )
    with collect_doubts() as raised:
        nuisances = compute(context)
    doubts = [[type(doubt).__name__, str(doubt), doubt.saved] for doubt in raised]
    context.first(lambda: _write(folder, {"fingerprint": digest, "doubts": doubts}, nuisances))
    return nuisances


def _write(folder: Path, state: dict[str, Any], nuisances: Nuisances) -> None:
    """Long arrays get files of their own, since a model's are copied in memory. The manifest comes last."""
    (folder / MANIFEST).unlink(missing_ok=True)
    long = [k for k, v in vars(nuisances).items() if isinstance(v, np.ndarray) and memory.is_mapped(v)]
    for name in long:
        with atomic_write(folder / f"{name}.npy", overwrite=True) as partial, partial.open("wb") as file:
            np.save(file, getattr(nuisances, name))
    rest = {name: value for name, value in vars(nuisances).items() if name not in long}
    write_model(folder, state | {"nuisances": rest, "long": long})


def _read(folder: Path) -> dict[str, Any]:
    state = read_model(folder).state
    for name in state["long"]:
        state["nuisances"][name] = memory.spill(np.load(folder / f"{name}.npy"))
    return state


def fingerprint(value: Any) -> str:
    """A digest of contents, which is the same in another process. A model's printed form leaves much out."""
    digest = hashlib.sha256()
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biuf":
        for rows in row_blocks(len(value), value[:1].size):
            digest.update(np.ascontiguousarray(value[rows]).data)
        return digest.hexdigest()
    if isinstance(value, nn.Module):
        return fingerprint((repr(value), weights_digest(value)))
    if hasattr(value, "row_hashes"):  # inputs that are read lazily
        return fingerprint((len(value), value.row_hashes()))
    if is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in fields(value) if field.compare]
    if isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else value
        return hashlib.sha256("".join(map(fingerprint, items)).encode()).hexdigest()
    try:
        return joblib.hash(value)
    except (pickle.PicklingError, AttributeError, TypeError):  # such as a model that holds a lambda
        return joblib.hash(repr(value.get_params() if hasattr(value, "get_params") else value))
