"""One decision with an outcome that is known for every row. Other kinds of outcome subclass it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.nuisance.learners import Learners, learners_by_role
from odrl_torch.nuisance.plan import make_plan
from odrl_torch.problems.nuisances import Nuisances, fit_nuisances
from odrl_torch.stats.folds import check_folds, make_folds
from odrl_torch.training.workplace import Workplace


@dataclass(frozen=True, eq=False)
class Problem:
    """A study and the question that is asked of it."""

    roles: ClassVar[tuple[str, ...]] = ("propensity", "outcome")  # the keys that ``nuisance`` may have

    study: Study
    missing_outcome: str = "error"

    @property
    def question(self) -> dict[str, Any]:
        """The JSON values with which ``read_problem`` asks the same of other rows."""
        return {} if self.missing_outcome == "error" else {"missing_outcome": self.missing_outcome}

    @property
    def largest_effect(self) -> float | None:
        """The size that no effect can exceed, where the outcome is bounded."""
        return 1.0 if ((self.study.outcome == 0) | (self.study.outcome == 1)).all() else None

    def facts(self) -> dict[str, Any]:
        """JSON numbers that describe the rows as a whole. Lists follow the arms, control first."""
        return self.study.facts()

    def learners(self, nuisance: Any) -> dict[str, Any]:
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
        self, learners: Learners, roles: Mapping[str, Any], *, arm_means: bool, outcome_mean: Any
    ) -> Nuisances:
        """The first stage. It may call on ``learners`` in several rounds, which share their folds."""
        return fit_nuisances(self.study, learners, roles, arm_means=arm_means, outcome_mean=outcome_mean)

    def completed(self, nuisances: Nuisances) -> Study:
        """The study with a number for every row's outcome, from which gains and values are formed."""
        return self.study if nuisances.outcome is None else replace(self.study, outcome=nuisances.outcome)


def cross_fit(
    problem: Problem,
    nuisance: Any = "net",
    *,
    n_folds: int = 5,
    folds: Any = None,
    seed: int,
    arm_means: bool = False,
    outcome_mean: Any = None,
    place: Workplace | None = None,
) -> Nuisances:
    """Predict each row's treatment and outcome from models that never saw it.

    Args:
        problem: The rows. A known propensity is used as it is.
        nuisance: A learner, or a dict of learners by role.
        n_folds: The number of folds, which are stratified by arm and keep clusters whole.
        folds: Each row's fold, in place of ``n_folds``.
        seed: Seeds the folds and the models.
        arm_means: Whether to predict the outcome under each arm too.
        outcome_mean: Ready predictions of the outcome, in place of a model.
        place: Where the nets train. None is this process's CPU.
    """
    study, roles = problem.study, problem.learners(nuisance)
    if folds is None:
        folds = make_folds(len(study), n_folds, strata=study.arm, groups=study.groups, seed=seed)
    else:
        folds = check_folds(study.kept(folds), len(study), arm=study.arm, groups=study.groups)
    plan = make_plan(folds, study.groups, seed)
    learners = Learners(study.covariates, study.groups, plan, seed, place or Workplace())
    outcome_mean = study.kept(outcome_mean)
    return problem.fit_nuisances(learners, roles, arm_means=arm_means, outcome_mean=outcome_mean)
