import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks import indirect, paper, published, rhc
from benchmarks.methods import paper_methods
from odrl_torch import ODRL
from odrl_torch.data.study import make_study
from odrl_torch.datasets import simulate
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.rules import TreeRule

EFFECT = np.array([0.5, 2.0, -1.0, 0.0])


def confounded_rows(curvature):
    rng = np.random.default_rng(0)
    x = rng.uniform(-(3**0.5), 3**0.5, (20_000, 3))
    pi, tau = expit(x[:, 0]), EFFECT[0] + x @ EFFECT[1:]
    treated, main = rng.binomial(1, pi), 1 + x[:, 2] + curvature * x[:, 0] ** 2
    return indirect.Rows(x, treated, main + (treated - 0.5) * tau + rng.standard_normal(len(x)), pi, main)


@pytest.mark.parametrize("name", indirect.METHODS)
def test_each_indirect_method_recovers_a_linear_effect(name):
    np.testing.assert_allclose(indirect.METHODS[name](confounded_rows(0)), EFFECT, atol=0.15)


@pytest.mark.parametrize("name", indirect.METHODS)
def test_a_true_propensity_saves_all_but_q_learning_from_a_wrong_outcome_model(name):
    error = np.abs(indirect.METHODS[name](confounded_rows(1)) - EFFECT).max()
    assert error > 0.4 if name == "Q-learning" else error < 0.2


def test_each_of_the_fifteen_published_rows_has_a_method():
    assert len(published.REGRET) == 15
    assert sorted(paper_methods()) == sorted(published.REGRET)


@pytest.mark.filterwarnings("ignore:Limited overlap")
def test_dgp_4_gets_the_wrong_propensity_of_the_paper_and_right_outcome_models():
    data = simulate(4, 20_000, random_state=0)
    treated = data.X.groupby("u")["z4"].rank(pct=True).to_numpy() <= data.pi  # each level in its exact share
    y = data.m + (treated - data.pi) * data.tau
    nuisances = paper.first_stage("dgp4", make_study(data.X, y, treatment=treated), 0)
    by_level = pd.Series(nuisances.propensity[:, 1]).groupby(data.X["u"]).mean()
    np.testing.assert_allclose(by_level, [0.339, 0.635, 0.992], atol=0.005)
    assert np.abs(nuisances.outcome_mean - data.m).mean() < 0.03
    np.testing.assert_allclose(np.diff(nuisances.arm_means).ravel(), data.tau, atol=1e-8)


def test_a_linear_method_has_little_regret_on_the_linear_simulation():
    assert 0 < paper.replicate("dgp3", 0, ["dWOLS"])["dWOLS"] < 0.02


def test_the_table_marks_only_differences_beyond_monte_carlo_error():
    frame = pd.DataFrame({"case": "dgp2", "OWL": [0.60, 0.62], "Kallus": [0.10, 0.12]})
    assert paper.table(frame).splitlines()[2:] == [
        "| OWL | 0.610 (0.010) | 0.611 |",
        "| Kallus | 0.110 (0.010)† | 0.028 |",
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("brief_effects")
def test_the_application_reports_what_cross_evaluate_would():
    data = simulate(3, 300, random_state=0)
    study = make_study(data.X, data.y, treatment=data.treatment)
    report = rhc.evaluate_all(study, ["ODRL (VC)"], "linear", 0)["ODRL (VC)"]
    policy = ODRL(TreeRule(), "linear", random_state=0, denoise=False)
    assert report.ci == pytest.approx(cross_evaluate(policy, data.X, data.y, treatment=data.treatment).ci)
