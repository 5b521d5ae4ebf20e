from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from odrl_torch.data.study import make_study
from odrl_torch.nuisance.estimators import super_learner_library
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.problem import Problem

pytestmark = pytest.mark.slow

N = 300
FOLDS = np.arange(N) % 5


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (N, 2))
    X = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "site": rng.choice(list("pqr"), N), "same": 1.0})
    m = 3 * (x[:, 0] > 0) + 2 * np.sin(3 * x[:, 1])
    study = make_study(
        X,
        m + 0.3 * rng.standard_normal(N),
        treatment=rng.random(N) < expit(x[:, 0]),
        sample_weight=rng.uniform(0.5, 1.5, N),
    )
    return study, m, cross_fit(Problem(study), "super_learner", folds=FOLDS, seed=0)


def test_it_reports_convex_weights_that_favour_the_models_that_fit(fitted):
    _, m, nuisances = fitted
    for weights in (nuisances.blend["propensity"], nuisances.blend["outcome"]):
        assert set(weights) >= {"net", "constant", "lasso", *super_learner_library(False)}
        assert min(weights.values()) >= 0
        assert sum(weights.values()) == pytest.approx(1)
    outcome = nuisances.blend["outcome"]
    assert outcome["boosting"] > 0.3 > outcome["constant"] + outcome["lasso"] + outcome["linear"]
    assert np.mean((nuisances.outcome_mean - m) ** 2) < 0.05 * m.var()


def test_no_outcome_or_treatment_of_a_fold_reaches_its_own_predictions(fitted):
    study, _, before = fitted
    own = FOLDS == 2
    changed = replace(study, outcome=study.outcome + 10 * own, arm=np.where(own, 1 - study.arm, study.arm))
    after = cross_fit(Problem(changed), "super_learner", folds=FOLDS, seed=0)
    for name in ("outcome_mean", "propensity"):
        np.testing.assert_array_equal(getattr(after, name)[own], getattr(before, name)[own])
        assert not np.allclose(getattr(after, name)[~own], getattr(before, name)[~own])
