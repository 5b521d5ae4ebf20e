import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

from odrl_torch.datasets import simulate
from odrl_torch.rules import KernelRule
from odrl_torch.rules import kernel as kernel_rule
from odrl_torch.rules.kernel import GaussianSpace

N, PENALTY = 250, 0.004
COST = 1 / (2 * N * PENALTY)


def draw():
    """Standardised covariates, gains, weights, and the weights that sklearn is given."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (N, 2))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    z, weight = x[:, 0] + x[:, 1] ** 2 - 1 + rng.standard_normal(N), rng.uniform(0.5, 2, N)
    return x, z, weight, np.abs(z) * weight / np.mean(np.abs(z) * weight)


def fixed(kernel, loss):
    bandwidth = 0.8 if kernel == "gaussian" else None
    return KernelRule(kernel, loss=loss, penalty=PENALTY, bandwidth=bandwidth, adaptive=False, random_state=0)


def gram(kernel, x):
    x = x / np.sqrt(2)  # a total variance of 1
    return x @ x.T if kernel == "linear" else rbf_kernel(x, gamma=1 / (2 * 0.8**2))


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
def test_the_hinge_fit_is_sklearns_weighted_svm_clipped(kernel):
    x, z, weight, cost = draw()
    rule = fixed(kernel, "hinge").fit(x, z, sample_weight=weight)
    svm = SVC(C=COST, kernel="precomputed", tol=1e-6).fit(gram(kernel, x), z > 0, cost)
    expected = svm.decision_function(gram(kernel, x))
    assert np.abs(expected).max() > 1.5
    np.testing.assert_allclose(rule.decision_function(x), expected.clip(-1, 1), atol=0.01)


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
def test_the_logistic_fit_is_sklearns_on_the_exact_kernels_features(kernel):
    x, z, weight, cost = draw()
    values, vectors = np.linalg.eigh(gram(kernel, x))
    features = vectors * np.sqrt(values.clip(0))
    expected = LogisticRegression(C=COST, tol=1e-10).fit(features, z > 0, cost).decision_function(features)
    rule = fixed(kernel, "logistic").fit(x, z, sample_weight=weight)
    np.testing.assert_allclose(rule.decision_function(x), expected, atol=0.01)


@pytest.mark.parametrize("shape", [(3,), (3, 3)])
def test_features_the_kept_score_and_gradients_describe_one_function(shape):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((30, 3))
    space = GaussianSpace(rng.standard_normal(shape), rng.standard_normal((20, 3)))
    coef = rng.standard_normal(space.width)
    score = space.score(coef)
    np.testing.assert_allclose(score(x), space.features(x) @ coef, atol=1e-9)
    np.testing.assert_array_equal([score(row[None])[0] for row in x], score(x))
    differences = [(score(x + step) - score(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(space.gradients(x, coef), np.transpose(differences), atol=1e-6)


def test_no_landmark_is_a_training_row():
    x, z, *_ = draw()
    state = fixed("gaussian", "logistic").fit(x, z).scorer_.state()["score"]
    assert cdist(x * state["projection"], state["landmarks"]).min() > 1e-4


def test_the_learnt_distance_finds_an_interaction_among_noise_and_beats_the_plain_one():
    study, fresh = simulate(4, 600, random_state=0), simulate(4, 3000, random_state=1)
    z = (study.treatment - 2 * study.pi + 1) * (study.y - study.m)
    learnt, plain = (
        KernelRule(adaptive=a, n_landmarks=100, random_state=0).fit(study.X, z) for a in (True, False)
    )
    assert learnt.relevance_[:2].sum() > 0.8
    assert "It relies most on: v (" in learnt.describe()
    assert "all covariates alike" in plain.describe()
    assert fresh.regret(learnt.predict(fresh.X)) < 0.5 * fresh.regret(plain.predict(fresh.X))


def test_a_winding_boundary_across_all_covariates_is_learnt():
    study, fresh = simulate(1, 1000, random_state=0), simulate(1, 3000, random_state=1)
    z = (study.treatment - 2 * study.pi + 1) * (study.y - study.m)
    rule = KernelRule(loss="logistic", random_state=0).fit(study.X, z)
    assert fresh.regret(rule.predict(fresh.X)) < 0.799  # the paper's mean for this loss


def test_cross_validation_narrows_the_kernel_for_a_fine_pattern():
    x = np.random.default_rng(0).uniform(-1, 1, (400, 1))
    coarse, fine = (KernelRule(loss="logistic", random_state=0).fit(x, np.sin(k * x[:, 0])) for k in (1, 20))
    assert fine.bandwidth_ <= 0.25 < coarse.bandwidth_
    assert np.mean(fine.predict(x) == np.sign(np.sin(20 * x[:, 0]))) > 0.95


def test_the_final_fit_uses_the_rows_that_tuning_leaves_out(monkeypatch):
    x, z, *_ = draw()
    expected = fixed("gaussian", "logistic").fit(x, z).decision_function(x)
    monkeypatch.setattr(kernel_rule, "_TUNING_ROWS", 100)
    np.testing.assert_allclose(
        fixed("gaussian", "logistic").fit(x, z).decision_function(x), expected, atol=0.15
    )
