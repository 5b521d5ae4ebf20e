"""One decision with an outcome that is known for every row. Other kinds of outcome subclass it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.memory import spill
from odrl_torch.nuisance.estimators import Learner
from odrl_torch.nuisance.learners import Learners, learners_by_role
from odrl_torch.nuisance.plan import Target
from odrl_torch.problems.gains import make_sample
from odrl_torch.problems.nuisances import Nuisances, checked, fit_propensity, mean_over_arms, side_by_side
from odrl_torch.problems.question import Question
from odrl_torch.rules.sample import Sample

Parts = dict[str, np.ndarray]

_AMPLE_ROWS = 15_000  # an arm with so many has little to gain from a model of all the arms


@dataclass(frozen=True, eq=False)
class Problem:
    """A study and the question that is ``asked`` of it.

    A kind of outcome says here all that sets it apart: its nuisances, what a value can be, and what a report
    shows of it. Its gains and scores follow from the outcome or pseudo-outcome of ``completed``.
    """

    roles: ClassVar[tuple[str, ...]] = ("propensity", "outcome")  # the keys that ``nuisance`` may have
    followed: ClassVar[str] = "having an outcome"  # what it takes for an outcome to be known

    study: Study
    asked: Question = field(default_factory=Question)

    @property
    def question(self) -> dict[str, Any]:
        """The JSON values with which ``read_problem`` asks the same of other rows."""
        return self.asked.saved()

    @property
    def strata(self) -> np.ndarray | None:
        """The groups of rows of which every training set needs some."""
        return self.study.arm

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that a value can be, before costs."""
        binary = ((self.study.outcome == 0) | (self.study.outcome == 1)).all()
        return (0.0, 1.0) if binary else (-math.inf, math.inf)

    @property
    def largest_effect(self) -> float | None:
        """The size that no effect can exceed, where the outcome is bounded."""
        low, high = self.bounds
        return high - low if math.isfinite(high - low) else None

    def facts(self) -> dict[str, Any]:
        """JSON numbers that describe the rows as a whole. Lists follow the arms, control first."""
        return self.study.facts()

    def assumptions(self) -> list[str]:
        """What must be true of the outcomes that are not known."""
        found = []
        if self.study.observed is not None:
            found.append(
                "Missing at random: given the covariates and the arm, whether an outcome is missing says "
                "nothing about its value. The data cannot test this."
            )
        if self.study.dropped is not None:
            found.append(
                "Complete cases: the rows that were left out for lack of an outcome are like the rest."
            )
        return found

    def learners(self, nuisance: object) -> dict[str, Learner]:
        """The checked learner for each role. Where there is no table, further roles share the outcome's."""
        if isinstance(nuisance, Mapping) and "outcome" in nuisance and self.study.covariates.table is None:
            nuisance = dict.fromkeys(self.roles[2:], nuisance["outcome"]) | dict(nuisance)
        return learners_by_role(nuisance, self.roles)

    def for_report(self) -> Self:
        """The same problem, whose nuisances also hold what only an evaluation shows."""
        return self

    def take(self, rows: np.ndarray) -> Self:
        """The same question of some of the rows."""
        return replace(self, study=self.study.take(rows).renumbered())

    def fit_nuisances(
        self, learners: Learners, arm_means: bool, outcome_mean: np.ndarray | None
    ) -> Nuisances:
        """The propensity unless it is known, E[Y | x] unless it is given, and each arm's mean if asked."""
        study = self.study
        # With the arm among the inputs, a large effect is no longer noise to the model of the outcome.
        whole = Target("outcome", study.outcome, study.weights, study.arm)
        by_arm = whole.within_arms(study.arm, study.coding.labels) if arm_means else []
        ample = min(study.count_by_arm(study.weights > 0)) >= _AMPLE_ROWS and learners.is_built_in_blend(
            whole
        )
        pooled = [whole] if outcome_mean is None and not (by_arm and ample) else []
        propensity, predictions = fit_propensity(study, learners, pooled + by_arm)
        if outcome_mean is None:
            outcome_mean = mean_over_arms(propensity, side_by_side(predictions, pooled or by_arm))
        means = side_by_side(predictions, by_arm) if by_arm else None
        return checked(study, Nuisances(propensity, outcome_mean, means, learners.plan.folds))

    def _with_pseudo_outcome(
        self, learners: Learners, propensity: np.ndarray, outcome_mean: np.ndarray | None, parts: Parts
    ) -> Nuisances:
        """The nuisances of an incomplete outcome, from its pseudo-"outcome", the arms' "means" and details.

        m comes from the arms' means. A regression of the pseudo-outcome would let a row inform its own
        prediction, through the models behind the other rows' pseudo-outcomes.
        """
        means, outcome, folds = parts.pop("means"), parts.pop("outcome"), learners.plan.folds
        mean = mean_over_arms(propensity, means) if outcome_mean is None else outcome_mean
        return checked(self.study, Nuisances(propensity, mean, means, folds, outcome=outcome, details=parts))

    def completed(self, nuisances: Nuisances) -> Study:
        """The study with a number for every row's outcome, from which gains and values are formed."""
        return self.study if nuisances.outcome is None else replace(self.study, outcome=nuisances.outcome)

    def residuals(self, nuisances: Nuisances) -> tuple[np.ndarray, np.ndarray]:
        """Both sides of Robinson's regression, before costs.

        They are 1[A = k] - pi_k for each arm but the control, and Y - m with higher always better.
        """
        study = self.completed(nuisances)
        received = study.arm[:, None] == np.arange(1, study.n_arms)
        treatment = received - nuisances.propensity[:, 1:]
        return spill(treatment), spill(study.coding.sign * (study.outcome - nuisances.outcome_mean))

    def gains(self, nuisances: Nuisances, objective: str = "odrl", paired: bool = False) -> Sample:
        """The raw gains that a rule can learn from, net of costs."""
        return make_sample(self.completed(nuisances), nuisances, objective, paired)
