import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from torch import nn

from odrl_torch.data.study import make_study
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError, ODRLWarning, collect_doubts
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nuisance import nets
from odrl_torch.nuisance.linear import simple_forecasts
from odrl_torch.nuisance.plan import Forecast, LazyForecast, Target, blend, make_plan, row_predictions
from odrl_torch.nuisance.table import DeviceTable
from odrl_torch.problems import first_stage, problem
from odrl_torch.stats.blending import convex_weights
from odrl_torch.training.context import TrainingContext


def cross_fit(study, *arguments, **keywords):
    return first_stage.cross_fit(problem.Problem(study), *arguments, **keywords)


@pytest.fixture
def short(monkeypatch):
    """Fewer steps, for tests of the bookkeeping."""
    monkeypatch.setattr("odrl_torch.nuisance.nets.steps_for", lambda n: 25)
    monkeypatch.setattr("odrl_torch.training.trainer.suited_steps", lambda *_: 4)


def study_of(dgp=3, n=200, **keywords):
    drawn = simulate(dgp, n, random_state=0)
    return make_study(drawn.X, drawn.y, treatment=drawn.treatment, **keywords)


def small_module():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, 1))


@pytest.mark.parametrize(
    ("nuisance", "n_folds"), [("net", 2), ("net", 5), ("net", 7), ("linear", 5), (small_module(), 5)], ids=str
)
@pytest.mark.slow
def test_a_rows_own_outcome_and_treatment_never_reach_its_predictions(short, nuisance, n_folds):
    study, folds = study_of(), np.arange(200) % n_folds
    outcome, arm = study.outcome.copy(), study.arm.copy()
    outcome[7], arm[7] = 1e4, 1 - arm[7]
    before, after = (
        cross_fit(version, nuisance, folds=folds, seed=0, arm_means=True)
        for version in (study, replace(study, outcome=outcome, arm=arm))
    )
    same_fold = folds == folds[7]
    for name in ("propensity", "outcome_mean", "arm_means"):
        np.testing.assert_array_equal(getattr(before, name)[same_fold], getattr(after, name)[same_fold])
    assert (before.outcome_mean != after.outcome_mean)[~same_fold].all()


def test_the_default_folds_follow_the_arms_alone_and_are_used_as_given_ones_are(short):
    study = study_of()
    default = cross_fit(study, seed=0)
    assert all(np.ptp(np.bincount(default.folds[study.arm == k])) <= 1 for k in (0, 1))
    own = default.folds == default.folds[7]
    changed = cross_fit(replace(study, outcome=study.outcome + 1e4 * own), seed=0)
    np.testing.assert_array_equal(changed.folds, default.folds)
    switched = replace(study, arm=np.where(own, 1 - study.arm, study.arm))
    for other in (changed, cross_fit(switched, folds=default.folds, seed=0)):
        np.testing.assert_array_equal(other.outcome_mean[own], default.outcome_mean[own])
        np.testing.assert_array_equal(other.propensity[own], default.propensity[own])


@pytest.mark.parametrize("n_folds", [2, 3, 5, 6])
def test_no_model_trains_or_tunes_on_the_clusters_that_it_predicts(n_folds):
    groups = np.arange(300) // 5
    plan = make_plan(groups % n_folds, groups, seed=0)
    for use in plan.splits:
        train, tune, predict = (set(groups[rows]) for rows in (plan.train[use.model], use.tune, use.predict))
        assert not train & tune
        assert not (train | tune) & predict
    assert (np.bincount(np.concatenate([use.predict for use in plan.splits])) == 2).all()


@pytest.mark.slow
def test_the_nets_recover_curved_nuisances_and_warn_once_of_limited_overlap():
    drawn = simulate(2, 1000, random_state=0)
    with pytest.warns(ODRLWarning, match=r"Limited overlap: \d+% of rows") as caught:
        fitted = cross_fit(make_study(drawn.X, drawn.y, treatment=drawn.treatment), seed=0)
    assert len(caught) == 1
    assert np.mean((fitted.outcome_mean - drawn.m) ** 2) < 0.02 * drawn.m.var()
    assert np.mean((fitted.propensity[:, 1] - drawn.pi) ** 2) < 0.005
    assert fitted.blend["propensity"]["net"] > 0.5
    assert fitted.losses["treatment_log_loss"] < fitted.losses["treatment_log_loss_baseline"]


def test_the_loss_gradient_is_that_of_the_log_loss_and_of_the_squared_error():
    output = torch.linspace(-3, 3, 12).view(2, 6).requires_grad_()
    labels, weight = (torch.arange(12.0).view(2, 6) % 2), torch.linspace(0, 2, 12).view(2, 6)
    log_loss = nn.functional.binary_cross_entropy_with_logits(output[0] + 0.3, labels[0], weight[0])
    (log_loss + (weight[1] * (output[1] - labels[1]) ** 2).mean() / 2).backward()
    binary, offset = torch.tensor([[True], [False]]), torch.tensor([[0.3], [0.0]])
    torch.testing.assert_close(
        nets.mean_gradient(output.detach(), labels, weight, binary, offset), output.grad
    )


def test_the_blend_is_the_best_point_of_the_simplex():
    rng = np.random.default_rng(0)
    values = rng.normal(size=500)
    predictions = values[:, None] + rng.normal(size=(500, 3)) * [0.5, 1, 2]
    grid = np.array([(a, b, 50 - a - b) for a in range(51) for b in range(51 - a)]) / 50
    best = grid[((predictions @ grid.T - values[:, None]) ** 2).mean(axis=0).argmin()]
    np.testing.assert_allclose(convex_weights(predictions, values, np.ones(500)), best, atol=0.02)


def test_sklearn_models_give_what_cross_val_predict_gives():
    drawn = simulate(3, 200, random_state=0)
    good = (drawn.y > 2).astype(int)
    fitted = cross_fit(make_study(drawn.X, good, treatment=drawn.treatment), LogisticRegression(), seed=0)
    split = PredefinedSplit(fitted.folds)
    for ours, target in ((fitted.propensity[:, 1], drawn.treatment), (fitted.outcome_mean, good)):
        theirs = cross_val_predict(LogisticRegression(), drawn.X, target, cv=split, method="predict_proba")
        np.testing.assert_allclose(ours, theirs[:, 1], atol=1e-9)


class Unstable(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.where(X.index % 5 == 2, np.inf, 0.0)


def test_a_model_that_returns_inf_is_named_with_its_fold():
    with pytest.raises(InputError, match=r"outcome \(Unstable\).* inf in fold 2"):
        cross_fit(study_of(propensity=0.5), {"outcome": Unstable()}, folds=np.arange(200) % 5, seed=0)


@pytest.mark.parametrize(
    ("nuisance", "keywords", "message"),
    [
        ("nets", {}, "Did you mean 'net'"),
        ({"outcom": "net"}, {}, "Did you mean 'outcome'"),
        (LinearRegression, {}, "an sklearn estimator"),
        (LogisticRegression(), {}, "needs a regressor"),
        ({"propensity": LinearSVC(), "outcome": "linear"}, {}, "no predict_proba"),
        (KNeighborsRegressor(), {"sample_weight": np.arange(200.0)}, "takes none"),
        (nn.Linear(10, 2), {}, "one number a row"),
    ],
)
def test_unusable_models_are_refused_with_the_cause(nuisance, keywords, message):
    with pytest.raises(InputError, match=message):
        cross_fit(study_of(**keywords), nuisance, seed=0)


def test_known_values_train_nothing(monkeypatch):
    monkeypatch.setattr("odrl_torch.nuisance.learners.Nets", None)
    pi, m = np.linspace(0.3, 0.7, 200), np.linspace(1, 3, 200)
    fitted = cross_fit(study_of(propensity=pi), outcome_mean=m, seed=0)
    np.testing.assert_allclose(fitted.propensity[:, 1], pi)
    np.testing.assert_array_equal(fitted.outcome_mean, m)


@pytest.mark.parametrize("nuisance", ["net", RandomForestRegressor(3), small_module()], ids=str)
@pytest.mark.slow
def test_one_seed_gives_one_result_and_global_generators_are_untouched(short, nuisance):
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1:3]  # noqa: NPY002
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ODRLWarning)
        first, second = (cross_fit(study_of(), nuisance, seed=3).outcome_mean for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert torch.equal(torch_state, torch.get_rng_state())
    np.testing.assert_equal(numpy_state, np.random.get_state()[1:3])  # noqa: NPY002


@pytest.mark.slow
def test_a_users_module_learns_and_is_left_as_it_was():
    drawn, module = simulate(4, 600, random_state=0), nn.Linear(30, 1)
    before = module.weight.clone()
    study = make_study(drawn.X, drawn.y, treatment=drawn.treatment, propensity=drawn.pi)
    assert np.mean((cross_fit(study, module, seed=0).outcome_mean - drawn.m) ** 2) < 0.1 * drawn.m.var()
    assert torch.equal(module.weight, before)


def test_the_units_of_the_outcome_and_covariates_do_not_matter(short):
    drawn = simulate(3, 200, random_state=0)
    plain = cross_fit(make_study(drawn.X.assign(c=0.0), drawn.y, treatment=drawn.treatment), seed=0)
    moved = make_study(drawn.X.assign(c=0.0) + 1e9, 1e6 + 1e-3 * drawn.y, treatment=drawn.treatment)
    np.testing.assert_allclose(
        (cross_fit(moved, seed=0).outcome_mean - 1e6) * 1e3, plain.outcome_mean, atol=0.02
    )


def test_weights_tilt_the_predictions(short):
    rng = np.random.default_rng(0)
    y = np.arange(400.0) % 2 * 10
    study = make_study(rng.random((400, 2)), y, treatment=rng.random(400) < 0.5, sample_weight=1 + 0.8 * y)
    assert cross_fit(study, seed=0).outcome_mean.mean() == pytest.approx(9, abs=0.3)


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")
@pytest.mark.parametrize(("n", "treated", "n_folds"), [(100, 3, 5), (100, 2, 5), (5, 2, 5), (4, 2, 2)])
def test_rare_arms_tiny_tables_and_constant_columns_stay_finite(short, n, treated, n_folds):
    X = pd.DataFrame({"x": np.arange(n), "constant": 1.0, "text": ["a", None] * (n // 2) + ["a"] * (n % 2)})
    study = make_study(X, np.arange(n) ** 2.0, treatment=np.arange(n) >= n - treated)
    fitted = cross_fit(study, n_folds=n_folds, seed=0, arm_means=True)
    assert np.isfinite(fitted.arm_means).all()
    assert ((fitted.propensity > 0) & (fitted.propensity < 1)).all()


@pytest.mark.parametrize("nuisance", ["net", "linear"])
@pytest.mark.slow
def test_three_arms_get_their_propensities_and_means(nuisance):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 2))
    chances = np.exp(x[:, :1] * [0, 0.5, -0.5])
    chances /= chances.sum(axis=1, keepdims=True)
    arm = (rng.random((900, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    means = x[:, 1:] * [1, 2, -1] + [0, 1, 2]
    study = make_study(x, means[np.arange(900), arm] + rng.normal(size=900), treatment=arm)
    fitted = cross_fit(study, nuisance, seed=0, arm_means=True)
    assert np.abs(fitted.propensity - chances).mean() < 0.04
    assert np.abs(fitted.arm_means - means).mean() < 0.2


@pytest.mark.parametrize("baseline", ["log-linear", "curved"])
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.slow
def test_under_little_noise_neither_a_strong_baseline_nor_a_large_effect_is_left_in_the_residual(
    baseline, arms
):
    rng = np.random.default_rng(0)
    X, arm = rng.uniform(-2, 2, (900, 10)), rng.integers(arms, size=900)
    if baseline == "curved":
        means = 3 * np.sin(1.5 * X[:, :3]).sum(axis=1)[:, None] + 5 * np.arange(arms)
    else:
        means = np.column_stack([np.exp(1 + 0.3 * X[:, :6].sum(axis=1)), 8 + X[:, : arms - 1]])
    y = means[np.arange(900), arm] + rng.normal(size=900)
    fitted = cross_fit(make_study(X, y, treatment=arm), seed=0, arm_means=True)
    assert np.mean((fitted.outcome_mean - (fitted.propensity * means).sum(axis=1)) ** 2) < 0.3
    assert np.mean((fitted.arm_means - means) ** 2) < 0.5


def test_a_kept_first_stage_is_reused_with_its_doubts_and_another_fit_is_refused_or_replaces_it(
    tmp_path, monkeypatch
):
    drawn = simulate(2, 300, random_state=0)
    study, context = (
        make_study(drawn.X, drawn.y, treatment=drawn.X.iloc[:, 0] > 0.5),
        TrainingContext(workdir=tmp_path),
    )
    with pytest.warns(ODRLWarning, match="Limited overlap"):
        first = cross_fit(study, "linear", context=context)
    with monkeypatch.context() as patched:
        patched.setattr(problem.Problem, "fit_nuisances", None)
        with pytest.warns(ODRLWarning, match="Limited overlap"):
            again = cross_fit(study, "linear", context=context)
    assert again.seed == first.seed
    np.testing.assert_array_equal(again.outcome_mean, first.outcome_mean)
    other = make_study(drawn.X, drawn.y, treatment=np.arange(300) % 2)
    with pytest.raises(InputError, match="other data"):
        cross_fit(other, "linear", context=context)
    replaced = cross_fit(other, "linear", seed=0, context=context, overwrite=True)
    np.testing.assert_array_equal(replaced.propensity, cross_fit(other, "linear", seed=0).propensity)


def test_ready_nuisances_gain_the_arms_means_and_keep_the_rest():
    drawn = simulate(3, 200, random_state=0)
    study = make_study(drawn.X, drawn.y, treatment=drawn.treatment)
    ready = cross_fit(study, "linear", seed=3)
    assert cross_fit(study, "linear", ready=ready) is ready
    completed = cross_fit(study, "linear", ready=ready, arm_means=True)
    assert completed.outcome_mean is ready.outcome_mean
    np.testing.assert_allclose(
        completed.arm_means, cross_fit(study, "linear", seed=3, arm_means=True).arm_means
    )


def test_the_nets_keep_a_held_out_curve_for_each_target():
    drawn = simulate(2, 300, random_state=0)
    curves = cross_fit(make_study(drawn.X, drawn.y, treatment=np.arange(300) % 2), seed=0).curves
    assert set(curves) == {"propensity", "outcome"}
    steps, losses = np.transpose(curves["outcome"])
    assert (np.diff(steps) > 0).all()
    assert losses[-1] < losses[0]


@pytest.mark.parametrize(("propensity", "as_covariate"), [(0.5, True), (None, True), (None, False)])
def test_a_cost_that_followed_the_treatment_is_pointed_out_and_one_known_beforehand_is_not(
    propensity, as_covariate
):
    rng = np.random.default_rng(0)
    x, arm, y = rng.normal(size=2000), rng.integers(2, size=2000), rng.normal(size=2000)

    def doubts(cost, arm, propensity):
        X = np.column_stack([x, cost] if as_covariate else [x])
        with warnings.catch_warnings(action="ignore"), collect_doubts() as found:
            cross_fit(make_study(X, y, treatment=arm, cost=cost, propensity=propensity), "linear", seed=0)
        return " ".join(map(str, found))

    side_effect = rng.random(2000) < 0.2 * arm + (0.05 if propensity or not as_covariate else 0)
    assert "The cost depends on the arm" in doubts(side_effect * 1.0, arm, propensity)
    assert "cost" not in doubts(np.exp(x / 2), arm, propensity)
    assert "cost" not in doubts(np.exp(x / 2), (x + rng.logistic(size=2000) > 0) * 1, None)


@pytest.mark.parametrize("heavy_tail", [False, True])
def test_a_large_table_is_scaled_as_a_small_one_and_keeps_its_rarest_level(monkeypatch, heavy_tail):
    x, rows = torch.randn(5000, 2, generator=torch.Generator().manual_seed(0)), torch.tensor([1, 4000])
    x[:, 0], x[:, 1] = (2 * x[:, 0]).exp() if heavy_tail else 50 + x[:, 0], torch.arange(5000) == 1
    monkeypatch.setattr("odrl_torch.nn.scaling._SAMPLE_CELLS", 1)  # so that the sample misses row 1
    small = DeviceTable(x, x.device).scaled(rows)
    monkeypatch.setattr("odrl_torch.nuisance.table._LARGE_CELLS", 1)
    torch.testing.assert_close(DeviceTable(x, x.device).scaled(rows), small)
    torch.testing.assert_close(Standardize().fit_(x).eval()(x[rows]), small, atol=1e-4, rtol=0)
    torch.testing.assert_close(small[:, 1], torch.tensor([2.5, 0]))


@pytest.mark.parametrize("n_rows", [100, 3000])
def test_the_lasso_is_sklearns_on_weighted_and_standardised_columns(n_rows):
    rng = np.random.default_rng(0)
    x, weight = rng.normal(5, 3, (n_rows, 8)), rng.uniform(0.5, 2, n_rows)
    y, plan = x[:, 0] - 0.3 * x[:, 1] + rng.normal(size=n_rows), make_plan(np.arange(n_rows) % 5, None, 0)
    target, train = Target("outcome", y, weight), plan.train[0]
    table = DeviceTable(torch.from_numpy(x), torch.device("cpu"))
    found = simple_forecasts(table, target, plan, seed=0)["lasso"][0].weighted(np.array([0, 1.0, 0]))
    scaled = StandardScaler().fit(x[train], sample_weight=weight[train]).transform(x)
    lasso = Lasso(target.moments(train)[1] / len(train) ** 0.5).fit(scaled[train], y[train], weight[train])
    expected = lasso.predict(scaled[plan.splits[0].predict]).clip(y[train].min(), y[train].max())
    np.testing.assert_allclose(found[0], expected, atol=0.02)


def test_a_candidate_without_weight_predicts_nothing():
    y, plan = np.arange(50.0), make_plan(np.arange(50) % 5, None, 0)
    exact = [Forecast(y[use.tune, None] + 1, y[use.predict, None] + 1) for use in plan.splits]
    worse = [LazyForecast(y[use.tune, None] + 9, weighted=None) for use in plan.splits]
    blended, weights = blend(Target("outcome", y, np.ones(50)), plan, {"exact": exact, "worse": worse})
    assert weights == {"exact": 1, "worse": 0}
    np.testing.assert_allclose(row_predictions(plan, blended)[:, 0], y + 1)


@pytest.mark.slow
def test_on_a_long_table_the_arms_models_give_the_outcomes_mean_and_only_a_rare_arm_borrows():
    rng = np.random.default_rng(0)
    x, draw = rng.normal(size=(nets.LONG_TABLE, 4)), rng.random(nets.LONG_TABLE)
    means = np.sin(2 * x[:, :1]) + np.abs(x[:, 1:2]) * [0, 1]

    def fitted(chance):
        arm = (draw < chance) * 1
        y = means[np.arange(len(x)), arm] + np.random.default_rng(1).normal(size=len(x))
        return cross_fit(make_study(x, y, treatment=arm, propensity=chance), seed=0, arm_means=True)

    even = fitted(0.4)
    assert set(even.blend) == {"outcome under 0", "outcome under 1"}
    assert np.mean((even.arm_means - means) ** 2) < 0.02
    np.testing.assert_allclose(even.outcome_mean, even.arm_means @ [0.6, 0.4], atol=1e-9)
    assert fitted(0.01).blend["outcome under 1"]["all arms"] > 0.2
