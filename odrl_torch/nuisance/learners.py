"""Send each target, a mean or a hazard, to the kind of model that was asked for, and blend the results."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features
from odrl_torch.data.schema import Covariates
from odrl_torch.data.tensors import ModuleInputs
from odrl_torch.data.text import embedded_columns
from odrl_torch.errors import InputError, check_choice
from odrl_torch.nuisance.estimators import (
    Estimators,
    gives_probabilities,
    linear_model,
    super_learner_library,
)
from odrl_torch.nuisance.hazards import (
    CurveModel,
    Hazard,
    Mixture,
    Process,
    Timeline,
    constant_hazard,
    proportional_hazards,
)
from odrl_torch.nuisance.kernels import flattened, kernel_forecasts
from odrl_torch.nuisance.linear import simple_forecasts
from odrl_torch.nuisance.modules import module_forecasts
from odrl_torch.nuisance.nets import HazardJob, Losses, Nets
from odrl_torch.nuisance.plan import (
    Candidate,
    FoldPlan,
    Forecast,
    Target,
    blend,
    constant_forecasts,
    fold_weights,
    out_of_fold,
    shares_by_name,
    shifted,
)
from odrl_torch.nuisance.survival_models import estimator_curves, predicts_survival, score_hazards
from odrl_torch.nuisance.table import DeviceTable
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import feature_tensor, on_host, threads_for

BLENDS = ("net", "super_learner")
NAMED = (*BLENDS, "linear")

_COX_PENALTIES = (1.75, 0.6)  # in standard errors of a coefficient; the nets start from the first
_LINEAR_PENALTY = 0.25  # just enough to be stable
_MOST_CELLS, _FEWEST_ROWS = 2**19, 5000  # of the sample for baselines and proportional hazards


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
    """A target, which is a mean or a hazard, and its learner.

    Attributes:
        target: What to predict.
        learner: The kind of model.
        pooled: For one arm's target: the name of an earlier one for all arms, on which a blend may draw, and
            the arm.
    """

    target: Any  # a Target or a Process
    learner: Any
    pooled: tuple[str, int] | None = None


@dataclass
class Learners:
    """Fits targets out of fold, preparing each form of the covariates only if some model needs it.

    Attributes:
        weights: For each target that was blended so far, the weight of each kind of model.
        losses: For each target of the built-in nets and each step, every split's held-out loss.
    """

    inputs: Features
    groups: np.ndarray | None
    plan: FoldPlan
    seed: int
    context: TrainingContext
    weights: dict[str, dict[str, float]] = field(default_factory=dict)
    losses: Losses = field(default_factory=dict)

    def predict(self, tasks: Sequence[Task]) -> dict[str, np.ndarray]:
        """The predictions for each of these means, by name.

        A target with arms gets a column for each, or just one if its models do not read the arm.
        """
        with self.working(tasks):
            predictions = self._means([self._as_fitted(task) for task in tasks])
        for task in tasks:
            name = task.target.name
            self._check_finite(predictions[name], task)
            if task.target.arm is None:
                predictions[name] = predictions[name][:, 0]
        return predictions

    def curve_models(self, tasks: Sequence[Task]) -> list[list[CurveModel]]:
        """For each of these hazards, a model for each split. Call and use it inside ``working``.

        Curves are too large to keep for every row, so the caller takes what it needs a block at a time.
        """
        blends = self._hazard_blends([t for t in tasks if t.learner in BLENDS and t.target.failed.any()])
        return [
            blends.get(task.target.name) or self._single_hazard(task.target, task.learner) for task in tasks
        ]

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

    @contextmanager
    def working(self, tasks: Sequence[Task]) -> Iterator[None]:
        """Allow training, on one thread if the table is small. A user's net may need every thread."""
        built_in = not all(isinstance(task.learner, nn.Module) for task in tasks)
        threads = threads_for(self.covariates) if built_in else on_host()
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
    def design(self) -> Design:
        return Design.fit(self.covariates)

    @cached_property
    def features(self) -> Tensor:
        return feature_tensor(self.design, self.covariates)

    @cached_property
    def table(self) -> DeviceTable:
        return DeviceTable(self.features, self.context.device)

    @cached_property
    def nets(self) -> Nets:
        return Nets(self.table, self.plan, self.seed, self.context, self.losses)

    @cached_property
    def estimators(self) -> Estimators:
        return Estimators(self.covariates, self.groups, self.seed)

    @cached_property
    def _flattened(self) -> np.ndarray | None:
        return flattened(self.inputs, self.seed) if isinstance(self.inputs, ModuleInputs) else None

    def _as_fitted(self, task: Task) -> Task:
        """Only blends read the arm: not beside text, nor for a 0/1 target, whose noise is never small."""
        blended = task.learner in BLENDS and not embedded_columns(self.covariates.schema)
        if blended and not task.target.is_binary():
            return task
        return task._replace(target=replace(task.target, arm=None))

    def _means(self, tasks: Sequence[Task]) -> dict[str, np.ndarray]:
        named = [task.target for task in tasks if task.learner in BLENDS]
        nets = dict(zip(named, self.nets.means(named), strict=True)) if named else {}
        estimated = [t for t in tasks if t.learner not in BLENDS and not isinstance(t.learner, nn.Module)]
        estimates = self.context.share([partial(self._estimate, task) for task in estimated])
        predictions = {task.target.name: one[:, None] for task, one in zip(estimated, estimates, strict=True)}
        blends: dict[str, list[Forecast]] = {}
        for target, learner, pooled in (task for task in tasks if task.target.name not in predictions):
            candidates = {"net": nets[target]} if target in nets else {}
            candidates |= self._candidates(target, learner)
            if pooled and pooled[0] in blends:
                candidates["all arms"] = shifted(target, self.plan, blends[pooled[0]], pooled[1])
            blends[target.name], self.weights[target.name] = blend(target, self.plan, candidates)
            predictions[target.name] = out_of_fold(self.plan, blends[target.name])
        return predictions

    def _candidates(self, target: Target, learner: Any) -> dict[str, Candidate]:
        """What a learner blends, apart from the built-in nets."""
        plan, seed, context = self.plan, self.seed, self.context
        candidates: dict[str, Candidate] = {"constant": constant_forecasts(target, plan)}
        if isinstance(learner, nn.Module):
            candidates["module"] = self._forecasts(learner, target)
            if (x := self._flattened) is not None:
                candidates["kernel"] = kernel_forecasts(
                    x, [np.arange(x.shape[1])], target, plan, seed, context
                )
            return candidates
        candidates |= simple_forecasts(self.table, target, plan, seed)
        if learner == "super_learner":
            library = super_learner_library(target.is_binary())
            candidates |= {name: self._forecasts(model, target) for name, model in library.items()}
        if texts := embedded_columns(self.covariates.schema):
            vectors = [np.flatnonzero(np.isin(self.design.source, columns)) for columns in texts]
            candidates["text kernel"] = kernel_forecasts(
                self.features.numpy(), vectors, target, plan, seed, context
            )
        return candidates

    def _estimate(self, task: Task) -> np.ndarray:
        built_in = task.learner == "linear"
        model = linear_model(task.target.is_binary()) if built_in else task.learner
        return self.estimators.out_of_fold(model, task.target, self.plan.folds, built_in)

    def _forecasts(self, learner: Any, target: Target) -> list[Forecast]:
        """Those of one module or estimator."""
        if not isinstance(learner, nn.Module):
            return self.estimators.forecasts(learner, target, self.plan, self.context)
        x = self.inputs if isinstance(self.inputs, ModuleInputs) else self.features
        return module_forecasts(learner, x, target, self.plan, self.seed, self.context)

    def _hazard_blends(self, tasks: Sequence[Task]) -> dict[str, list[CurveModel]]:
        if not tasks:
            return {}
        simple, jobs, blends = {}, [], {}
        for process, *_ in tasks:
            for model, train in enumerate(self.plan.train):
                sample, simple[process, model] = self._simple_hazards(process, train, _COX_PENALTIES)
                jobs.append(HazardJob(simple[process, model][1], process.counted(train), sample))
        for task, nets in zip(tasks, self.nets.hazards(jobs), strict=True):
            by_split = zip(self.plan.splits, nets, strict=True)
            candidates = [[*simple[task.target, split.model], net] for split, net in by_split]
            blends[task.target.name] = self._mixtures(task, candidates)
        return blends

    def _mixtures(self, task: Task, candidates: list[list[Hazard]]) -> list[CurveModel]:
        """Each split's mixture of its Kaplan-Meier, Cox and net hazards, and the super learner's trees."""
        process, plan = task.target, self.plan
        names = ["Kaplan-Meier", *["Cox"] * len(_COX_PENALTIES), "net"]
        if task.learner == "super_learner":
            # The others are pipelines whose first steps would ignore the weights.
            library = [super_learner_library(binary=False)[name] for name in ("forest", "boosting")]
            trees = score_hazards(plan, process, library, self._forecasts)
            names.append("trees")
            candidates = [[*own, hazard] for own, hazard in zip(candidates, trees, strict=True)]
        by_split = list(zip(plan.splits, candidates, strict=True))
        tune = [np.column_stack([one.log_likelihood(split.tune) for one in own]) for split, own in by_split]
        weights = fold_weights(plan, tune, process.blend_weights)
        self.weights[process.name] = shares_by_name(names, weights)
        return [Mixture(own, weights[split.fold]) for split, own in by_split]

    def _single_hazard(self, process: Process, learner: Any) -> list[CurveModel]:
        plan = self.plan
        if not process.failed.any():
            return [constant_hazard(Timeline.of(process, split.tune), split.tune) for split in plan.splits]
        if learner == "linear":
            models = [self._simple_hazards(process, train, [_LINEAR_PENALTY])[1][-1] for train in plan.train]
            return [models[split.model] for split in plan.splits]
        if predicts_survival(learner):
            return estimator_curves(self.estimators, plan, process, learner)
        return list(score_hazards(plan, process, [learner], self._forecasts))

    def _simple_hazards(
        self, process: Process, train: np.ndarray, penalties: Sequence[float]
    ) -> tuple[np.ndarray, list[Hazard]]:
        """A sample of the training rows, and on it Kaplan-Meier's hazard and the proportional ones."""
        most = max(_FEWEST_ROWS, _MOST_CELLS // max(self.table.n_columns, 32))
        rows = process.counted(np.random.default_rng([self.seed, 7]).permutation(train))[:most]
        timeline = Timeline.of(process, rows)
        proportional = proportional_hazards(timeline, self._standardised, rows, penalties)
        return rows, [constant_hazard(timeline, rows), *proportional]

    def _standardised(self, rows: np.ndarray) -> np.ndarray:
        return self.table.scaled(torch.from_numpy(rows)).cpu().double().numpy()

    def _check_finite(self, predictions: np.ndarray, task: Task) -> None:
        bad = ~np.isfinite(predictions).reshape(len(predictions), -1).all(axis=1)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"The model of the {task.target.name} ({learner_name(task.learner)}) must predict finite "
                f"numbers, but gave {predictions[row].squeeze()} in fold {self.plan.folds[row]} (counting "
                f"from 0), first for row {row}. Regularise it more, or choose another."
            )
