"""Send survival and censoring to the kinds of model that were asked for, and blend the library's own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from odrl_torch.errors import InputError
from odrl_torch.nuisance.estimators import gives_probabilities, super_learner_library
from odrl_torch.nuisance.learners import BLENDS, NAMED, Learners
from odrl_torch.nuisance.survival.nets import HazardJob, HazardNets
from odrl_torch.nuisance.survival.own import estimator_curves, predicts_survival, score_hazards
from odrl_torch.nuisance.survival.proportional import constant_hazard, proportional_hazards
from odrl_torch.nuisance.survival.timeline import CurveModel, Curves, Hazard, Process, Timeline
from odrl_torch.training.devices import threads_for

_PENALTIES = (1.75, 0.6)  # in standard errors of a coefficient; the nets start from the first
_LINEAR_PENALTY = 0.25  # just enough to be stable
_MOST_CELLS, _FEWEST_ROWS = 2**19, 5000  # of the sample for baselines and proportional hazards
_MIXING_ROUNDS = 60
_NEGLIGIBLE = 0.02  # a candidate with less weight is not worth computing

Candidates = list[tuple[str, Hazard]]


@contextmanager
def working(learners: Learners, roles: Sequence[Any]) -> Iterator[None]:
    """Allow training, on one thread if the table is small and no user's model may need more."""
    named = all(learner in NAMED for learner in roles)
    threads = threads_for(learners.covariates) if named else nullcontext()
    with threads, torch.inference_mode(False), torch.enable_grad():
        yield


def fit_curves(
    learners: Learners, processes: Sequence[Process], roles: Sequence[Any]
) -> list[list[CurveModel]]:
    """For each process, a model for each use of the plan. None has seen the rows that it serves."""
    happens = {p: learner for p, learner in zip(processes, roles, strict=True) if p.failed.any()}
    blends = _blends(learners, {p: learner for p, learner in happens.items() if learner in BLENDS})
    return [blends.get(p) or _single(learners, p, happens.get(p)) for p in processes]


def mixing_weights(log_likelihood: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The shares of a mixture of the columns' models that best predicts the rows, by the EM algorithm."""
    likelihood = softmax(log_likelihood, axis=1)
    shares = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    # Stopping early shares the weight between candidates that the rows can hardly tell apart.
    for _ in range(_MIXING_ROUNDS):
        shares = shares * (weight / (likelihood @ shares) @ likelihood) / weight.sum()
    shares[shares < _NEGLIGIBLE] = 0
    return shares / shares.sum()


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted mean of curves."""

    hazards: Sequence[Hazard]
    shares: np.ndarray

    def __call__(self, rows: np.ndarray) -> Curves:
        parts = [
            (share, hazard(rows)) for share, hazard in zip(self.shares, self.hazards, strict=True) if share
        ]
        times = reduce(np.union1d, [curves.times for _, curves in parts])
        return Curves(times, np.sum([share * curves.at(times) for share, curves in parts], axis=0))


def _single(learners: Learners, process: Process, learner: Any) -> list[CurveModel]:
    """The models of a learner that is no blend. None stands for a process in which nothing fails."""
    plan = learners.plan
    if learner is None:
        return [constant_hazard(Timeline.of(process, use.tune), use.tune) for use in plan.uses]
    if learner == "linear":
        models = [_simple(learners, process, train, [_LINEAR_PENALTY])[1][-1] for train in plan.train]
        return [models[use.model] for use in plan.uses]
    if predicts_survival(learner):
        return estimator_curves(learners, process, learner)
    if gives_probabilities(learner):
        role = "censoring" if process.of_censoring else "outcome"
        raise InputError(
            f"A censored time needs a survival model or a regressor for {role!r}, but got the classifier "
            f'{type(learner).__name__}. Pass it as nuisance={{"propensity": classifier}}.'
        )
    return list(score_hazards(learners, process, [learner]))


def _simple(
    learners: Learners, process: Process, train: np.ndarray, penalties: Sequence[float]
) -> tuple[np.ndarray, list[Hazard]]:
    """A sample of the training rows, and on it Kaplan-Meier's hazard and the proportional ones."""
    most = max(_FEWEST_ROWS, _MOST_CELLS // max(learners.scaled.n_columns, 32))
    rows = process.counted(np.random.default_rng([learners.seed, 7]).permutation(train))[:most]
    timeline, inputs = Timeline.of(process, rows), partial(_standardised, learners)
    return rows, [constant_hazard(timeline, rows), *proportional_hazards(timeline, inputs, rows, penalties)]


def _standardised(learners: Learners, rows: np.ndarray) -> np.ndarray:
    return learners.scaled.take(torch.from_numpy(rows)).cpu().double().numpy()


def _blends(learners: Learners, roles: dict[Process, str]) -> dict[Process, list[CurveModel]]:
    if not roles:
        return {}
    plan, simple, jobs = learners.plan, [], []
    for process in roles:
        for train in plan.train:
            sample, hazards = _simple(learners, process, train, _PENALTIES)
            simple.append(list(zip(["Kaplan-Meier", *["Cox"] * len(_PENALTIES)], hazards, strict=True)))
            jobs.append(HazardJob(hazards[1], process.counted(train), sample))
    nets, blends = HazardNets(learners.scaled, jobs, learners.seed, learners.place.verbose), {}
    for number, (process, learner) in enumerate(roles.items()):
        candidates = []
        for use in plan.uses:
            job = number * len(plan.train) + use.model
            candidates.append([*simple[job], ("net", nets.hazard(job, use.tune))])
        if learner == "super_learner":
            # The others are pipelines whose first steps would ignore the weights.
            library = [super_learner_library(binary=False)[name] for name in ("forest", "boosting")]
            for others, hazard in zip(candidates, score_hazards(learners, process, library), strict=True):
                others.append(("trees", hazard))
        blends[process] = _mix(learners, process, candidates)
    return blends


def _mix(learners: Learners, process: Process, candidates: list[Candidates]) -> list[CurveModel]:
    """Each use's mixture, with the shares that suit the tuning rows of both its fold's uses."""
    plan, shares = learners.plan, []
    fits = [
        np.column_stack([hazard.log_likelihood(use.tune) for _, hazard in own])
        for use, own in zip(plan.uses, candidates, strict=True)
    ]
    for fold in range(int(plan.folds.max()) + 1):
        own = [index for index, use in enumerate(plan.uses) if use.fold == fold]
        weight = process.weight[np.concatenate([plan.uses[index].tune for index in own])]
        shares.append(mixing_weights(np.concatenate([fits[index] for index in own]), weight + 1e-12))
    names, mean = [name for name, _ in candidates[0]], np.mean(shares, axis=0)
    learners.weights[process.name] = {name: float(mean[np.equal(names, name)].sum()) for name in names}
    return [
        Mixture([hazard for _, hazard in own], shares[use.fold])
        for use, own in zip(plan.uses, candidates, strict=True)
    ]
