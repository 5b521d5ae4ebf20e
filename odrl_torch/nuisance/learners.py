"""Send each target to the kind of model that was asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import is_classifier
from torch import Tensor, nn

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_choice
from odrl_torch.nn.scaling import ScaledRows, Standardize
from odrl_torch.nuisance import estimators, shrinkage
from odrl_torch.nuisance.blend import blend, out_of_fold, shifted
from odrl_torch.nuisance.modules import module_forecasts
from odrl_torch.nuisance.nets import PENALTIES, net_forecasts
from odrl_torch.nuisance.plan import Forecast, Plan, Target
from odrl_torch.training.features import feature_tensor

BLENDS = ("net", "super_learner")
NAMED = (*BLENDS, "linear")
ROLES = ("propensity", "outcome")


def learners_by_role(nuisance: Any) -> dict[str, Any]:
    """The checked learner for the propensity and for the outcome."""
    given = nuisance if isinstance(nuisance, Mapping) else dict.fromkeys(ROLES, nuisance)
    for role, learner in given.items():
        check_choice("Each key of nuisance", role, ROLES)
        if isinstance(learner, str):
            check_choice("nuisance", learner, NAMED)
        elif isinstance(learner, type) or not (isinstance(learner, nn.Module) or hasattr(learner, "fit")):
            raise InputError(
                f"nuisance must be one of {NAMED}, an sklearn estimator, a torch module, or a dict of those "
                f"with the keys {ROLES}, but got {learner!r}."
            )
    return {role: given.get(role, "net") for role in ROLES}


def learner_name(learner: Any) -> str:
    """A name for messages."""
    return learner if isinstance(learner, str) else type(learner).__name__


@dataclass
class Learners:
    """Predicts targets out of fold, preparing each form of the covariates only if some model needs it."""

    covariates: Covariates
    plan: Plan
    seed: int
    device: torch.device
    verbose: bool
    weights: dict[str, dict[str, float]] = field(default_factory=dict)

    def predict(self, tasks: Sequence[tuple[Target, Any]]) -> dict[str, np.ndarray]:
        """Each target's predictions from its learner, by name. An "outcome" comes before the arms' means."""
        stacked = [target for target, learner in tasks if learner in BLENDS]
        nets = net_forecasts(self.scaled, stacked, self.plan, self.seed, self.verbose) if stacked else []
        predictions: dict[str, np.ndarray] = {}
        pooled = None
        for target, learner in tasks:
            if learner in BLENDS:
                forecasts = self._blend(target, nets.pop(0), learner == "super_learner", pooled)
                pooled = forecasts if target.name == "outcome" else pooled
                predictions[target.name] = out_of_fold(self.plan, forecasts)
            elif isinstance(learner, nn.Module):
                forecasts = module_forecasts(learner, self.scaled, target, self.plan, self.seed)
                predictions[target.name] = out_of_fold(self.plan, forecasts)
            else:
                predictions[target.name] = self._estimate(target, learner)
        return predictions

    @cached_property
    def design(self) -> Design:
        return Design.fit(self.covariates)

    @cached_property
    def features(self) -> Tensor:
        return feature_tensor(self.design, self.covariates)

    @cached_property
    def scaled(self) -> ScaledRows:
        return ScaledRows(self.features, Standardize().fit_(self.features), self.device)

    @cached_property
    def table(self) -> estimators.Table:
        """The covariates as an sklearn estimator sees them: in original units, under their names."""
        matrix = self.design.transform(self.covariates)
        named = self.covariates.schema.named
        return pd.DataFrame(matrix, columns=self.design.names, copy=False) if named else matrix

    def _estimate(self, target: Target, learner: Any) -> np.ndarray:
        binary = target.is_binary()
        estimator = estimators.linear_model(binary) if learner == "linear" else learner
        probabilities = estimators.gives_probabilities(estimator)
        if probabilities and not binary:
            raise InputError(
                f"The outcome is not 0/1, so it needs a regressor, but got the classifier "
                f'{learner_name(learner)}. Pass nuisance={{"propensity": classifier, "outcome": regressor}}.'
            )
        if not probabilities and hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
            raise InputError(
                f"A classifier must give probabilities, but {learner_name(learner)} has no predict_proba. "
                "Wrap it in CalibratedClassifierCV."
            )
        return estimators.estimator_out_of_fold(estimator, self.table, target, self.plan.folds, self.seed)

    def _blend(
        self, target: Target, nets: list[Forecast], with_library: bool, pooled: list[Forecast] | None
    ) -> list[Forecast]:
        names = [*["net"] * len(PENALTIES), *shrinkage.NAMES]
        candidates = [nets, shrinkage.simple_forecasts(self.features.numpy(), target, self.plan, self.seed)]
        library = estimators.super_learner_library(target.is_binary()) if with_library else {}
        for name, estimator in library.items():
            names.append(name)
            candidates.append(
                estimators.estimator_forecasts(estimator, self.table, target, self.plan, self.seed)
            )
        if pooled is not None:
            names.append("all arms")
            candidates.append(shifted(target, self.plan, pooled))
        forecasts, weights = blend(target, self.plan, candidates)
        self.weights[target.name] = {name: float(weights[np.equal(names, name)].sum()) for name in names}
        return forecasts
