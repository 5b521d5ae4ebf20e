"""The paper's 15 methods, each learnt from one shared first stage."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks import indirect
from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.data.study import Study
from odrl_torch.problems.gains import make_sample
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.rules import KernelRule, LinearRule, NetRule, TreeRule
from odrl_torch.rules.base import Rule
from odrl_torch.rules.registry import make_rule

SEARCH_SECONDS = 0.5  # for each 0-1 linear rule
LANDMARKS = 200


class LinearEffect(NamedTuple):
    """What an indirect method learns."""

    design: Design
    coef: np.ndarray

    def decision_function(self, covariates: Covariates) -> np.ndarray:
        return self.coef[0] + _standardised(self.design, covariates) @ self.coef[1:]


Method = Callable[[Study, Nuisances, int], Rule | LinearEffect]


def paper_methods(linear: bool = False) -> dict[str, Method]:
    """The methods by name. Where the boundary is ``linear``, so are the kernel and the exact search."""
    kernel = {"kernel": "linear"} if linear else {"n_landmarks": LANDMARKS}
    svm = KernelRule(**kernel, adaptive=False)
    exact = LinearRule("zero_one", penalty=0, time_limit=SEARCH_SECONDS) if linear else TreeRule(depth=2)
    return {
        "ODRL (ReLU hinge)": _direct("odrl", NetRule()),
        "ODRL (ReLU logistic)": _direct("odrl", NetRule(loss="logistic")),
        "ODRL (SVM logistic)": _direct("odrl", KernelRule(**kernel, loss="logistic", adaptive=False)),
        "ODRL (SVM hinge)": _direct("odrl", svm),
        "ODRL (VC)": _direct("odrl", exact),
        "EARL": _direct("doubly_robust", svm),
        "RWL": _direct("residual_weighting", svm),
        "OWL": _direct("inverse_weighting", svm),
        "CAIPWL": _direct("doubly_robust", exact),
        "Kallus": _direct("retargeting", exact),
        **{name: _indirect(method) for name, method in indirect.METHODS.items()},
    }


def treats(fitted: Rule | LinearEffect, covariates: Covariates) -> np.ndarray:
    """Whether the rule treats each row."""
    return fitted.decision_function(covariates) >= 0


def _direct(objective: str, rule: Rule) -> Method:
    def fit(study: Study, nuisances: Nuisances, seed: int) -> Rule:
        return make_rule(rule, seed).fit_sample(make_sample(study, nuisances, objective))

    return fit


def _indirect(method: Callable[[indirect.Rows], np.ndarray]) -> Method:
    def fit(study: Study, nuisances: Nuisances, seed: int) -> LinearEffect:
        design = Design.fit(study.covariates)
        x, pi = _standardised(design, study.covariates), nuisances.propensity[:, 1]
        rows = indirect.Rows(x, study.arm, study.outcome, pi, nuisances.arm_means.mean(axis=1))
        return LinearEffect(design, method(rows))

    return fit


def _standardised(design: Design, covariates: Covariates) -> np.ndarray:
    return (design.transform(covariates) - design.center) / design.scale
