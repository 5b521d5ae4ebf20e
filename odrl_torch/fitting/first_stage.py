"""All that comes before the rule: the nuisances, the effect model, and the gains that follow from them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from odrl_torch import memory
from odrl_torch.data.coding import find_label
from odrl_torch.data.features import require_table
from odrl_torch.data.schema import Covariates
from odrl_torch.data.study import Study
from odrl_torch.effects import Baseline, EffectFit, Residuals, fit_effects
from odrl_torch.persistence.atomic import atomic_write
from odrl_torch.persistence.storage import from_bytes, to_bytes
from odrl_torch.policy.effects import WIDENING, EffectModel
from odrl_torch.policy.limited import with_control
from odrl_torch.policy.scorer import dump, restore
from odrl_torch.problems.first_stage import cross_fit, fingerprint
from odrl_torch.problems.gains import needs_arm_means
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.rules.sample import Benefits, DenoisedSample, Sample
from odrl_torch.training.context import TrainingContext

# The other objectives are there to be compared with, as their authors defined them.
DENOISED_OBJECTIVES = ("odrl", "doubly_robust")


@dataclass(frozen=True, eq=False)
class FirstStage:
    """A cross-fitted problem, which any number of rules can learn from.

    Attributes:
        problem: The rows.
        nuisances: Their out-of-fold predictions.
        nuisance: The setting that chose the models of those.
        objective: As for ``ODRL``.
        context: Where the effect model is fitted. Its work folder keeps the model.
        doubts: The saved words of the warnings that the fit has raised so far.
        ready_effects: An effect model of these very ``residuals``, which spares fitting one.
    """

    problem: Problem
    nuisances: Nuisances
    nuisance: object = "net"
    objective: str = "odrl"
    context: TrainingContext = field(default_factory=TrainingContext)
    doubts: tuple[str, ...] = ()
    ready_effects: EffectFit | None = None

    @property
    def seed(self) -> int:
        return self.nuisances.seed

    @cached_property
    def study(self) -> Study:
        """The rows, with a number for every outcome."""
        return self.problem.completed(self.nuisances)

    @cached_property
    def effects(self) -> EffectFit | None:
        """The effect model, or None where the rule's inputs are not a table."""
        if self.ready_effects is not None or self.study.tailored.table is None:
            return self.ready_effects
        return self.context.run(lambda own: own.first(lambda: self._fit_effects(own)))

    @cached_property
    def benefits(self) -> np.ndarray:
        """Each arm's estimated effect on each row, before costs, of shape (rows, arms)."""
        return memory.spill(with_control(self._model(None).mean(self._table)))

    def residuals(self) -> Residuals:
        """What the effect model is fitted to."""
        study, table = self.study, self._table
        if objective := _objective_of_residuals(study, self.objective):
            free = replace(self.problem, study=replace(self.problem.study, cost=None))
            return _reward_residuals(free.gains(self.nuisances, objective))
        treatment, outcome = self.problem.residuals(self.nuisances)
        baseline = None
        if study.covariates.table is not None:
            baseline = Baseline(study.covariates.table, study.coding.sign * self.nuisances.outcome_mean)
        return Residuals(table, treatment, outcome, study.weights, study.groups, baseline=baseline)

    def sample(self, denoise: bool = True, *, paired: bool = False) -> Sample:
        """The gains to learn from. Raw ones hold each pair's own double residual too, if ``paired``."""
        if not denoise or self.objective not in DENOISED_OBJECTIVES or self.effects is None:
            return self.problem.gains(self.nuisances, self.objective, paired)
        return self._denoised(self._benefits_of)

    def best_arm(self) -> int:
        """The arm that does best if everyone gets it, net of costs."""
        net = self.benefits if self.study.cost is None else self.benefits - self.study.cost
        return int(np.argmax(self.study.weights @ net))

    def cautious_sample(self, baseline: int, confidence: float) -> Sample:
        """Gains in which each arm's benefit over ``baseline`` is the lower end of a one-sided interval."""
        arms = np.eye(self.study.n_arms)[:, 1:]  # each arm as a contrast of the effects against the control

        def benefits(rows: Covariates, fold: int | None) -> np.ndarray:
            spread = self._model(fold).spread(rows, arms - arms[baseline])
            return self._benefits_of(rows, fold) - WIDENING * ndtri(confidence) * spread

        return self._denoised(benefits)

    def baseline_arm(self, baseline: object) -> int:
        """The code of the arm that the setting ``baseline`` names."""
        labels = self.study.coding.labels
        return self.best_arm() if baseline is True else find_label("baseline", baseline, labels)

    def with_objective(self, objective: str) -> "FirstStage":
        """This first stage for another objective, with each arm's mean outcome if that needs them."""
        if objective == self.objective:
            return self
        arm_means = needs_arm_means(objective, self.study.n_arms)
        nuisances = cross_fit(
            self.problem, self.nuisance, arm_means=arm_means, ready=self.nuisances, context=self.context
        )
        study = self.study
        same = _objective_of_residuals(study, objective) == _objective_of_residuals(study, self.objective)
        return replace(
            self, nuisances=nuisances, objective=objective, ready_effects=self.effects if same else None
        )

    def take(self, rows: np.ndarray) -> "FirstStage":
        """Some of the rows, with their nuisances as they are and an effect model of their own."""
        columns = vars(self.nuisances).items()
        arrays: Any = {name: column[rows] for name, column in columns if isinstance(column, np.ndarray)}
        nuisances = replace(self.nuisances, **arrays, details={})
        return replace(self, problem=self.problem.take(rows), nuisances=nuisances, ready_effects=None)

    def _fit_effects(self, context: TrainingContext) -> EffectFit:
        """Fit the model, unless the work folder keeps one of the same residuals and seed."""
        residuals, kept = self.residuals(), None
        if context.workdir is not None:
            digest = fingerprint((residuals, self.seed))[:16]
            kept = context.workdir / "resume" / f"effects-{digest}.safetensors"
            if kept.exists():
                return restore(EffectFit, from_bytes(kept.read_bytes()).state, self._table.schema)
        fit = fit_effects(residuals, self.seed, context.device)
        fit = replace(fit, folds=fit.folds[: len(self._table)].astype(np.int8))
        if kept is not None:
            with atomic_write(kept, overwrite=True) as partial:
                partial.write_bytes(to_bytes(dump(fit)))
        return fit

    def _denoised(self, benefits: Benefits) -> Sample:
        raw = self.problem.gains(self.nuisances, self.objective)
        assert self.effects is not None
        assert raw.overlap is not None
        overlap = raw.overlap  # of rewards, it depends on the covariates alone already
        if self.objective == "odrl" and not raw.by_arm:
            overlap = 4 * self.nuisances.propensity.prod(axis=1)
        return DenoisedSample.of(raw, overlap, benefits, self.study.cost, self.effects.folds)

    def _benefits_of(self, rows: Covariates, fold: int | None) -> np.ndarray:
        if fold is None and rows is self._table:
            return self.benefits
        return with_control(self._model(fold).mean(rows))

    def _model(self, fold: int | None) -> EffectModel:
        assert self.effects is not None
        return self.effects.without(fold)

    @property
    def _table(self) -> Covariates:
        return require_table(self.study.tailored, "An effect model")


def _objective_of_residuals(study: Study, objective: str) -> str | None:
    """The objective whose rewards the effect model is fitted to, or None for Robinson's residuals.

    Over the covariates that the rule may not read, Robinson's loss would weigh people by their
    propensities, and mix one arm's effect into another's. The objective's own rewards do neither.
    """
    if study.tailor is None or (study.n_arms == 2 and objective != "doubly_robust"):
        return None
    return objective if objective in DENOISED_OBJECTIVES else "odrl"


def _reward_residuals(sample: Sample) -> Residuals:
    """A regression with a row for each person and arm, of that person's rewards less their mean."""
    assert sample.overlap is not None
    people = np.tile(np.arange(len(sample)), sample.n_arms)
    arms = np.repeat(np.arange(sample.n_arms), len(sample))
    root = np.sqrt(sample.overlap[people] / 2)
    centred = sample.rewards - sample.rewards.mean(axis=1, keepdims=True)
    indicators = np.eye(sample.n_arms)[arms, 1:] - 1 / sample.n_arms
    return Residuals(
        sample.covariates.take(people),
        indicators * root[:, None],
        centred[people, arms] / np.maximum(root, np.finfo(float).tiny),
        sample.weight[people],
        people if sample.groups is None else sample.groups[people],
    )
