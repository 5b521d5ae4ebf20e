"""Send each target to the kind of model that was asked for, and blend the results."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features
from odrl_torch.data.schema import Covariates
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.data.text import embedded_columns
from odrl_torch.errors import InputError, check_choice
from odrl_torch.nuisance.columns import Tables
from odrl_torch.nuisance.estimators import (
    Estimators,
    Learner,
    gives_probabilities,
    super_learner_library,
)
from odrl_torch.nuisance.kernels import flattened, kernel_forecasts
from odrl_torch.nuisance.linear import simple_forecasts
from odrl_torch.nuisance.modules import module_forecasts
from odrl_torch.nuisance.nets import Losses, Nets
from odrl_torch.nuisance.plan import (
    Candidate,
    FoldPlan,
    Forecast,
    Target,
    blend,
    constant_forecasts,
    row_predictions,
    shifted,
)
from odrl_torch.nuisance.table import DeviceTable
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import feature_tensor, on_host, threads_for

BLENDS = ("net", "super_learner")
NAMED = (*BLENDS, "linear")


def learners_by_role(nuisance: object, roles: Sequence[str]) -> dict[str, Learner]:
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


def learner_name(learner: object) -> str:
    """A name for messages."""
    return learner if isinstance(learner, str) else type(learner).__name__


@dataclass
class Learners:
    """Fits targets out of fold, preparing each form of the covariates only if some model needs it.

    Attributes:
        roles: The learner for each role.
        weights: For each target that was blended so far, the weight of each kind of model.
        losses: For each target of the built-in nets and each step, every split's held-out loss.
    """

    inputs: Features
    groups: np.ndarray | None
    roles: Mapping[str, Learner]
    plan: FoldPlan
    seed: int
    context: TrainingContext
    weights: dict[str, dict[str, float]] = field(default_factory=dict)
    losses: Losses = field(default_factory=dict)

    def predict(self, targets: Sequence[Target]) -> dict[str, np.ndarray]:
        """The predictions for each target, by name.

        A target with arms gets a column for each, or just one if its models do not read the arm.
        """
        with self.working(targets):
            predictions = self._means([self._as_fitted(target) for target in targets])
        for target in targets:
            by_arm = self._finite(predictions[target.name], target)
            predictions[target.name] = by_arm[:, 0] if target.arm is None else by_arm
        return predictions

    def class_probabilities(self, target: Target) -> np.ndarray | None:
        """The probability of each of a target's classes, or None if its learner is no classifier."""
        learner = self.roles[target.role]
        if learner != "linear" and not gives_probabilities(learner):
            return None
        return self._finite(self.estimators.class_probabilities(learner, target, self.plan.folds), target)

    def forecasts(self, learner: Learner, target: Target) -> list[Forecast]:
        """Those of one module or estimator."""
        if not isinstance(learner, nn.Module):
            return self.estimators.forecasts(learner, target, self.plan, self.context)
        x = self.inputs if isinstance(self.inputs, ModuleInputs) else self.features
        return module_forecasts(learner, x, target, self.plan, self.seed, self.context)

    def is_built_in_blend(self, target: Target) -> bool:
        return self.roles[target.role] in BLENDS

    @contextmanager
    def working(self, targets: Sequence[Target]) -> Iterator[None]:
        """Allow training, on one thread if the table is small. A user's net may need every thread."""
        only_modules = all(isinstance(self.roles[target.role], nn.Module) for target in targets)
        threads = on_host() if only_modules else threads_for(self.covariates)
        with threads, torch.inference_mode(False), torch.enable_grad():
            yield

    @property
    def curves(self) -> dict[str, list[list[float]]]:
        """For each target of the built-in nets, pairs of a step and the mean held-out loss there."""
        return {
            name: [[step, float(np.mean(losses))] for step, losses in by_step.items()]
            for name, by_step in self.losses.items()
        }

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
    def features(self) -> Tensor:
        return feature_tensor(Design.fit(self.covariates), self.covariates)

    @cached_property
    def table(self) -> DeviceTable:
        return DeviceTable(self.features, self.context.device)

    @cached_property
    def nets(self) -> Nets:
        return Nets(self.table, self.plan, self.seed, self.context, self.losses)

    @cached_property
    def estimators(self) -> Estimators:
        return Estimators(Tables(self.covariates), self.groups, self.seed)

    @cached_property
    def _flattened(self) -> np.ndarray | None:
        return flattened(self.inputs, self.seed) if isinstance(self.inputs, ModuleInputs) else None

    def _as_fitted(self, target: Target) -> Target:
        """Only blends read the arm: not beside text, nor for a 0/1 target, whose noise is never small."""
        blended = self.is_built_in_blend(target) and not embedded_columns(self.covariates.schema)
        return target if blended and not target.is_binary() else replace(target, arm=None)

    def _means(self, targets: Sequence[Target]) -> dict[str, np.ndarray]:
        built_in = [target for target in targets if self.is_built_in_blend(target)]
        nets = dict(zip(built_in, self.nets.means(built_in), strict=True)) if built_in else {}
        blended = [t for t in targets if t in nets or isinstance(self.roles[t.role], nn.Module)]
        estimates = self.context.share([partial(self._estimate, t) for t in targets if t not in blended])
        predictions, blends = dict(estimates), dict[str, list[Forecast]]()
        for target in blended:
            candidates = ({"net": nets[target]} if target in nets else {}) | self._candidates(target)
            if target.pooled and target.pooled[0] in blends:
                candidates["all arms"] = shifted(
                    target, self.plan, blends[target.pooled[0]], target.pooled[1]
                )
            blends[target.name], self.weights[target.name] = blend(target, self.plan, candidates)
            predictions[target.name] = row_predictions(self.plan, blends[target.name])
        return predictions

    def _estimate(self, target: Target) -> tuple[str, np.ndarray]:
        return target.name, self.estimators.out_of_fold(self.roles[target.role], target, self.plan.folds)[
            :, None
        ]

    def _candidates(self, target: Target) -> dict[str, Candidate]:
        """What the target's learner blends, apart from the built-in nets."""
        learner = self.roles[target.role]
        kernel = partial(
            kernel_forecasts, target=target, plan=self.plan, seed=self.seed, context=self.context
        )
        candidates: dict[str, Candidate] = {"constant": constant_forecasts(target, self.plan)}
        if isinstance(learner, nn.Module):
            candidates["module"] = self.forecasts(learner, target)
            if (x := self._flattened) is not None:
                candidates["kernel"] = kernel(x, [np.arange(x.shape[1])])
            return candidates
        candidates |= simple_forecasts(self.table, target, self.plan, self.seed)
        if learner == "super_learner":
            library = super_learner_library(target.is_binary())
            candidates |= {name: self.forecasts(model, target) for name, model in library.items()}
        if texts := embedded_columns(self.covariates.schema):
            vectors = [np.flatnonzero(np.isin(Design.fit(self.covariates).source, text)) for text in texts]
            candidates["text kernel"] = kernel(self.features.numpy(), vectors)
        return candidates

    def _finite(self, predictions: np.ndarray, target: Target) -> np.ndarray:
        if not np.isfinite(predictions).all():
            row = int(np.isfinite(predictions).all(axis=1).argmin())
            raise InputError(
                f"The model of the {target.name} ({learner_name(self.roles[target.role])}) must predict "
                f"finite numbers, but gave {predictions[row].squeeze()} in fold {self.plan.folds[row]} "
                f"(counting from 0), first for row {row}. Regularise it more, or choose another."
            )
        return predictions
