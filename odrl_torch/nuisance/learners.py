"""Send each target to the kind of model that was asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_choice
from odrl_torch.nn.scaling import ScaledRows, Standardize
from odrl_torch.nuisance import shrinkage
from odrl_torch.nuisance.blend import blend, out_of_fold, shifted
from odrl_torch.nuisance.estimators import (
    Estimators,
    gives_probabilities,
    linear_model,
    super_learner_library,
)
from odrl_torch.nuisance.modules import module_forecasts
from odrl_torch.nuisance.nets import PENALTIES, net_forecasts
from odrl_torch.nuisance.plan import Forecast, Plan, Target
from odrl_torch.training.features import feature_tensor, threads_for
from odrl_torch.training.workplace import Workplace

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
    place: Workplace
    weights: dict[str, dict[str, float]] = field(default_factory=dict)

    def predict(self, tasks: Sequence[Task]) -> dict[str, np.ndarray]:
        """Each target's predictions, by name."""
        with threads_for(self.covariates), torch.inference_mode(False), torch.enable_grad():
            predictions = self._predict(tasks)
        for task in tasks:
            self._check_finite(predictions[task.target.name], task)
        return predictions

    def class_probabilities(self, task: Task) -> np.ndarray | None:
        """The probability of each of a target's classes, or None if its learner is no classifier."""
        classifier = linear_model(binary=True) if task.learner == "linear" else task.learner
        if not gives_probabilities(classifier):
            return None
        probabilities = self.estimators.class_probabilities(classifier, task.target, self.plan.folds)
        self._check_finite(probabilities, task)
        return probabilities

    @cached_property
    def covariates(self) -> Covariates:
        return require_table(self.inputs, "A nuisance model other than your own torch module")

    @cached_property
    def design(self) -> Design:
        return Design.fit(self.covariates)

    @cached_property
    def features(self) -> Tensor:
        return feature_tensor(self.design, self.covariates)

    @cached_property
    def scaled(self) -> ScaledRows:
        return ScaledRows(self.features, Standardize().fit_(self.features), self.place.device)

    @cached_property
    def estimators(self) -> Estimators:
        return Estimators(self.covariates, self.groups, self.seed)

    def _predict(self, tasks: Sequence[Task]) -> dict[str, np.ndarray]:
        stacked = [task.target for task in tasks if task.learner in BLENDS]
        nets = (
            net_forecasts(self.scaled, stacked, self.plan, self.seed, self.place.verbose) if stacked else []
        )
        predictions: dict[str, np.ndarray] = {}
        blends: dict[str | None, list[Forecast]] = {}
        for target, learner, lender in tasks:
            if learner in BLENDS:
                forecasts = self._blend(target, nets.pop(0), learner == "super_learner", blends.get(lender))
                blends[target.name], predictions[target.name] = forecasts, out_of_fold(self.plan, forecasts)
            elif isinstance(learner, nn.Module):
                forecasts = module_forecasts(learner, self.scaled, target, self.plan, self.seed)
                predictions[target.name] = out_of_fold(self.plan, forecasts)
            else:
                estimator = linear_model(target.is_binary()) if learner == "linear" else learner
                predictions[target.name] = self.estimators.out_of_fold(estimator, target, self.plan.folds)
        return predictions

    def _check_finite(self, predictions: np.ndarray, task: Task) -> None:
        bad = ~np.isfinite(predictions).reshape(len(predictions), -1).all(axis=1)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"The model of the {task.target.name} ({learner_name(task.learner)}) must predict finite "
                f"numbers, but gave {predictions[row]} in fold {self.plan.folds[row]} (counting from 0), "
                f"first for row {row}. Regularise it more, or choose another."
            )

    def _blend(
        self, target: Target, nets: list[Forecast], with_library: bool, pooled: list[Forecast] | None
    ) -> list[Forecast]:
        names = [*["net"] * len(PENALTIES), *shrinkage.NAMES]
        candidates = [nets, shrinkage.simple_forecasts(self.features.numpy(), target, self.plan, self.seed)]
        library = super_learner_library(target.is_binary()) if with_library else {}
        for name, estimator in library.items():
            names.append(name)
            candidates.append(self.estimators.forecasts(estimator, target, self.plan))
        if pooled is not None:
            names.append("all arms")
            candidates.append(shifted(target, self.plan, pooled))
        forecasts, weights = blend(target, self.plan, candidates)
        self.weights[target.name] = {name: float(weights[np.equal(names, name)].sum()) for name in names}
        return forecasts
