"""Send each target to the kind of model that was asked for."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features
from odrl_torch.data.schema import Covariates
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.errors import InputError, check_choice
from odrl_torch.nn.scaling import ScaledRows, Standardize
from odrl_torch.nuisance import modules, shrinkage
from odrl_torch.nuisance.blend import blend, out_of_fold, shifted
from odrl_torch.nuisance.embeddings import text_candidate
from odrl_torch.nuisance.estimators import (
    Estimators,
    gives_probabilities,
    linear_model,
    super_learner_library,
)
from odrl_torch.nuisance.nets import PENALTIES, net_forecasts
from odrl_torch.nuisance.plan import Forecast, Plan, Target
from odrl_torch.nuisance.sharing import over_models
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import feature_tensor, fits_on, threads_for

BLENDS = ("net", "super_learner")
NAMED = (*BLENDS, "linear")


def learners_by_role(nuisance: Any, roles: Sequence[str]) -> dict[str, Any]:
    """The checked learner for each role."""
    given = nuisance if isinstance(nuisance, Mapping) else dict.fromkeys(roles, nuisance)
    for role, learner in given.items():
        check_choice("Each key of nuisance", role, roles)
        if isinstance(learner, str):
            check_choice("nuisance", learner, NAMED)
        elif isinstance(learner, type) or not (isinstance(learner, nn.Module) or hasattr(learner, "fit")):
            raise InputError(
                f"nuisance must be one of {NAMED}, an sklearn estimator, a torch module, or a dict of those "
                f"with the keys {roles}, but got {learner!r}."
            )
    return {role: given.get(role, "net") for role in roles}


def learner_name(learner: Any) -> str:
    """A name for messages."""
    return learner if isinstance(learner, str) else type(learner).__name__


class Task(NamedTuple):
    """A target and its learner. A blend may also draw on the earlier target that it ``borrows_from``."""

    target: Target
    learner: Any
    borrows_from: str | None = None


@dataclass
class Learners:
    """Predicts targets out of fold, preparing each form of the covariates only if some model needs it."""

    inputs: Features
    groups: np.ndarray | None
    plan: Plan
    seed: int
    place: TrainingContext
    weights: dict[str, dict[str, float]] = field(default_factory=dict)

    def predict(self, tasks: Sequence[Task]) -> dict[str, np.ndarray]:
        """Each target's predictions, by name."""
        built_in = not all(isinstance(task.learner, nn.Module) for task in tasks)
        # A user's net may need every thread.
        threads = threads_for(self.covariates) if built_in else nullcontext()
        with threads, torch.inference_mode(False), torch.enable_grad():
            predictions = self._predict(tasks)
        for task in tasks:
            self._check_finite(predictions[task.target.name], task)
        return predictions

    def class_probabilities(self, task: Task) -> np.ndarray | None:
        """The probability of each of a target's classes, or None if its learner is no classifier."""
        built_in = task.learner == "linear"
        classifier = linear_model(binary=True) if built_in else task.learner
        if not gives_probabilities(classifier):
            return None
        probabilities = self.estimators.class_probabilities(
            classifier, task.target, self.plan.folds, built_in
        )
        self._check_finite(probabilities, task)
        return probabilities

    @cached_property
    def covariates(self) -> Covariates:
        table = self.inputs.as_table() if isinstance(self.inputs, ModuleInputs) else self.inputs.table
        if table is None:
            raise InputError(
                "A nuisance model other than your own torch module needs a table of covariates, but X holds "
                f"{self.inputs.schema}. Pass nuisance=module, for a module that can read those."
            )
        return table

    @cached_property
    def design(self) -> Design:
        return Design.fit(self.covariates)

    @cached_property
    def features(self) -> Tensor:
        return feature_tensor(self.design, self.covariates)

    @cached_property
    def scaled(self) -> ScaledRows:
        x, device = self.features, self.place.device
        return ScaledRows(x, Standardize().fit_(x), device, resident=fits_on(device, x))

    @cached_property
    def estimators(self) -> Estimators:
        return Estimators(self.covariates, self.groups, self.seed)

    def _predict(self, tasks: Sequence[Task]) -> dict[str, np.ndarray]:
        stacked = [task.target for task in tasks if task.learner in BLENDS]
        nets = over_models(self.place, self.plan, partial(self._nets, stacked)) if stacked else []
        estimated = [
            task for task in tasks if task.learner not in BLENDS and not isinstance(task.learner, nn.Module)
        ]
        estimates = self.place.share([partial(self._estimate, task) for task in estimated])
        predictions = {task.target.name: values for task, values in zip(estimated, estimates, strict=True)}
        blends: dict[str | None, list[Forecast]] = {}
        for target, learner, lender in tasks:
            if learner in BLENDS:
                names, candidates = self._candidates(target, nets.pop(0), learner == "super_learner")
            elif isinstance(learner, nn.Module):
                x = self.inputs if isinstance(self.inputs, ModuleInputs) else self.features
                names = list(modules.NAMES)
                candidates = [modules.module_forecasts(learner, x, target, self.plan, self.seed, self.place)]
            else:
                continue
            blends[target.name] = self._blend(target, names, candidates, blends.get(lender))
            predictions[target.name] = out_of_fold(self.plan, blends[target.name])
        return predictions

    def _nets(self, targets: Sequence[Target], plan: Plan) -> list[list[Forecast]]:
        return net_forecasts(self.scaled, targets, plan, self.seed, self.place.verbose)

    def _estimate(self, task: Task) -> np.ndarray:
        built_in = task.learner == "linear"
        model = linear_model(task.target.is_binary()) if built_in else task.learner
        return self.estimators.out_of_fold(model, task.target, self.plan.folds, built_in)

    def _check_finite(self, predictions: np.ndarray, task: Task) -> None:
        bad = ~np.isfinite(predictions).reshape(len(predictions), -1).all(axis=1)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"The model of the {task.target.name} ({learner_name(task.learner)}) must predict finite "
                f"numbers, but gave {predictions[row]} in fold {self.plan.folds[row]} (counting from 0), "
                f"first for row {row}. Regularise it more, or choose another."
            )

    def _candidates(
        self, target: Target, nets: list[Forecast], with_library: bool
    ) -> tuple[list[str], list[list[Forecast]]]:
        """The forecasts that a named learner blends, and a name for each of their columns."""
        x, library = self.features.numpy(), super_learner_library(target.is_binary()) if with_library else {}

        def others(plan: Plan) -> list[list[Forecast]]:
            simple = shrinkage.simple_forecasts(x, target, plan, self.seed)
            return [simple, *(self.estimators.forecasts(model, target, plan) for model in library.values())]

        text_names, text = text_candidate(
            x, self.design, self.covariates.schema, target, self.plan, self.seed
        )
        names = [*["net"] * len(PENALTIES), *shrinkage.NAMES, *library, *text_names]
        return names, [nets, *over_models(self.place, self.plan, others), *text]

    def _blend(
        self,
        target: Target,
        names: list[str],
        candidates: list[list[Forecast]],
        pooled: list[Forecast] | None,
    ) -> list[Forecast]:
        if pooled is not None:
            names, candidates = [*names, "all arms"], [*candidates, shifted(target, self.plan, pooled)]
        forecasts, weights = blend(target, self.plan, candidates)
        self.weights[target.name] = {name: float(weights[np.equal(names, name)].sum()) for name in names}
        return forecasts
