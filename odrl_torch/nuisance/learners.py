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
from odrl_torch.nn.scaling import ScaledRows, Standardize
from odrl_torch.nuisance import linear, modules
from odrl_torch.nuisance.embeddings import text_candidate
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
from odrl_torch.nuisance.nets import PENALTIES, HazardJob, HazardNets, mean_forecasts
from odrl_torch.nuisance.plan import (
    Candidates,
    FoldPlan,
    Forecast,
    Target,
    blend,
    fold_weights,
    out_of_fold,
    over_models,
    shifted,
)
from odrl_torch.nuisance.survival_models import estimator_curves, predicts_survival, score_hazards
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import feature_tensor, fits_on, on_host, threads_for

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
    losses: dict[str, dict[int, list[float]]] = field(default_factory=dict)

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
    def scaled(self) -> ScaledRows:
        x, device = self.features, self.context.device
        return ScaledRows(x, Standardize().fit_(x), device, resident=fits_on(device, x))

    @cached_property
    def estimators(self) -> Estimators:
        return Estimators(self.covariates, self.groups, self.seed)

    def _as_fitted(self, task: Task) -> Task:
        """Only blends read the arm: not beside text, nor for a 0/1 target, whose noise is never small."""
        blended = task.learner in BLENDS and not embedded_columns(self.covariates.schema)
        if blended and not task.target.is_binary():
            return task
        return task._replace(target=replace(task.target, arm=None))

    def _means(self, tasks: Sequence[Task]) -> dict[str, np.ndarray]:
        nets = self._mean_nets([task.target for task in tasks if task.learner in BLENDS])
        estimated = [t for t in tasks if t.learner not in BLENDS and not isinstance(t.learner, nn.Module)]
        estimates = self.context.share([partial(self._estimate, task) for task in estimated])
        predictions = {task.target.name: one[:, None] for task, one in zip(estimated, estimates, strict=True)}
        blends: dict[str, list[Forecast]] = {}
        for task in tasks:
            target = task.target
            if task.learner in BLENDS:
                names, candidates = self._mean_candidates(task, nets.pop(0))
            elif isinstance(task.learner, nn.Module):
                names, candidates = list(modules.NAMES), [self._module_forecasts(task.learner, target)]
            else:
                continue
            if task.pooled and task.pooled[0] in blends:
                names.append("all arms")
                candidates.append(shifted(target, self.plan, blends[task.pooled[0]], task.pooled[1]))
            blends[target.name], weights = blend(target, self.plan, candidates)
            self._record_weights(target.name, names, weights)
            predictions[target.name] = out_of_fold(self.plan, blends[target.name])
        return predictions

    def _mean_nets(self, targets: Sequence[Target]) -> Candidates:
        if not targets:
            return []
        train = partial(
            mean_forecasts, self.scaled, targets, self.seed, self.context.verbose, self._record_losses
        )
        return over_models(self.context, self.plan, train)

    def _mean_candidates(self, task: Task, nets: list[Forecast]) -> tuple[list[str], Candidates]:
        """The forecasts that a named learner blends, and a name for each of their columns."""
        x, target = self.features.numpy(), task.target
        library = super_learner_library(target.is_binary()) if task.learner == "super_learner" else {}

        def others(plan: FoldPlan) -> Candidates:
            simple = linear.simple_forecasts(x, target, plan, self.seed)
            return [simple, *(self.estimators.forecasts(model, target, plan) for model in library.values())]

        text_names, text = text_candidate(
            x, self.design, self.covariates.schema, target, self.plan, self.seed
        )
        names = [*["net"] * len(PENALTIES), *linear.simple_names(target), *library, *text_names]
        return names, [nets, *over_models(self.context, self.plan, others), *text]

    def _estimate(self, task: Task) -> np.ndarray:
        built_in = task.learner == "linear"
        model = linear_model(task.target.is_binary()) if built_in else task.learner
        return self.estimators.out_of_fold(model, task.target, self.plan.folds, built_in)

    def _module_forecasts(self, module: nn.Module, target: Target) -> list[Forecast]:
        x = self.inputs if isinstance(self.inputs, ModuleInputs) else self.features
        return modules.module_forecasts(module, x, target, self.plan, self.seed, self.context)

    def _hazard_blends(self, tasks: Sequence[Task]) -> dict[str, list[CurveModel]]:
        if not tasks:
            return {}
        plan, simple, jobs = self.plan, [], []
        for task in tasks:
            for train in plan.train:
                sample, hazards = self._simple_hazards(task.target, train, _COX_PENALTIES)
                simple.append(hazards)
                jobs.append(HazardJob(hazards[1], task.target.counted(train), sample))
        nets, blends = HazardNets(self.scaled, jobs, self.seed, self.context), {}
        for number, task in enumerate(tasks):
            candidates = []
            for split in plan.splits:
                job = number * len(plan.train) + split.model
                candidates.append([*simple[job], nets.hazard(job, split.tune, self._record_losses)])
            blends[task.target.name] = self._mixtures(task, candidates)
        return blends

    def _mixtures(self, task: Task, candidates: list[list[Hazard]]) -> list[CurveModel]:
        """Each split's mixture of its Kaplan-Meier, Cox and net hazards, and the super learner's trees."""
        process, plan = task.target, self.plan
        names = ["Kaplan-Meier", *["Cox"] * len(_COX_PENALTIES), "net"]
        if task.learner == "super_learner":
            # The others are pipelines whose first steps would ignore the weights.
            library = [super_learner_library(binary=False)[name] for name in ("forest", "boosting")]
            trees = score_hazards(plan, process, library, self._risk_scores)
            names.append("trees")
            candidates = [[*own, hazard] for own, hazard in zip(candidates, trees, strict=True)]
        by_split = list(zip(plan.splits, candidates, strict=True))
        tune = [np.column_stack([one.log_likelihood(split.tune) for one in own]) for split, own in by_split]
        weights = fold_weights(plan, tune, process.blend_weights)
        self._record_weights(process.name, names, weights)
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
        return list(score_hazards(plan, process, [learner], self._risk_scores))

    def _simple_hazards(
        self, process: Process, train: np.ndarray, penalties: Sequence[float]
    ) -> tuple[np.ndarray, list[Hazard]]:
        """A sample of the training rows, and on it Kaplan-Meier's hazard and the proportional ones."""
        most = max(_FEWEST_ROWS, _MOST_CELLS // max(self.scaled.n_columns, 32))
        rows = process.counted(np.random.default_rng([self.seed, 7]).permutation(train))[:most]
        timeline = Timeline.of(process, rows)
        proportional = proportional_hazards(timeline, self._standardised, rows, penalties)
        return rows, [constant_hazard(timeline, rows), *proportional]

    def _standardised(self, rows: np.ndarray) -> np.ndarray:
        return self.scaled.take(torch.from_numpy(rows)).cpu().double().numpy()

    def _risk_scores(self, learner: Any, target: Target) -> list[Forecast]:
        if not isinstance(learner, nn.Module):
            return self.estimators.forecasts(learner, target, self.plan)
        return [
            Forecast(tune[:, 0], predict[:, 0]) for tune, predict in self._module_forecasts(learner, target)
        ]

    def _record_weights(self, name: str, kinds: Sequence[str], by_fold: np.ndarray) -> None:
        mean = by_fold.mean(axis=0)
        self.weights[name] = {kind: float(mean[np.equal(kinds, kind)].sum()) for kind in kinds}

    def _record_losses(self, name: str, steps: Sequence[int], losses: np.ndarray) -> None:
        for step, loss in zip(steps, losses.tolist(), strict=True):
            self.losses.setdefault(name, {}).setdefault(step, []).append(loss)

    def _check_finite(self, predictions: np.ndarray, task: Task) -> None:
        bad = ~np.isfinite(predictions).reshape(len(predictions), -1).all(axis=1)
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"The model of the {task.target.name} ({learner_name(task.learner)}) must predict finite "
                f"numbers, but gave {predictions[row].squeeze()} in fold {self.plan.folds[row]} (counting "
                f"from 0), first for row {row}. Regularise it more, or choose another."
            )
