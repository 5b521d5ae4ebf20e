import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor

from odrl_torch import ODRL
from odrl_torch.errors import DataWarning, InputError
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.reading import read_problem

pytestmark = pytest.mark.usefixtures("brief_effects")


def survey(n=400, seed=0):
    """High outcomes go missing in one arm, and low ones in the other."""
    rng = np.random.default_rng(seed)
    X, arm = rng.uniform(-1, 1, (n, 2)), rng.integers(2, size=n)
    full = 3 * X[:, 0] + arm * X[:, 1] + rng.normal(size=n)
    seen = rng.random(n) < expit(0.8 + 2 * (2 * arm - 1) * X[:, 0])
    return X, np.where(seen, full, np.nan), arm, full


def quick(missing_outcome="error"):
    return ODRL("linear", "linear", missing_outcome=missing_outcome, denoise=False, random_state=0)


def test_the_default_is_an_error_that_names_both_remedies():
    X, y, arm, _ = survey()
    with pytest.raises(InputError, match=f"in {np.isnan(y).sum()} rows.*'model'.*missing_outcome='drop'"):
        quick().fit(X, y, treatment=arm)


def test_one_right_model_removes_the_bias():
    X, y, arm, full = survey(20_000)
    problem, blind = (
        read_problem(X, y, treatment=arm, propensity=0.5, missing_outcome="model"),
        DummyRegressor(),
    )

    def error(outcome, missingness):
        errors = cross_fit(problem, {"outcome": outcome, "missingness": missingness}, seed=0).outcome - full
        return abs(errors[arm == 1].mean() - errors[arm == 0].mean())

    assert max(error("linear", blind), error(blind, "linear")) < 0.08
    assert error(blind, blind) > 0.8


@pytest.mark.parametrize("setting", ["model", "drop"])
def test_with_nothing_missing_it_is_the_plain_fit(setting):
    X, _, arm, full = survey()
    ours, plain = (quick(name).fit(X, full, treatment=arm) for name in (setting, "error"))
    np.testing.assert_array_equal(ours.decision_function(X), plain.decision_function(X))


def test_dropping_is_the_fit_to_the_complete_rows_and_counts_the_rest_by_arm():
    X, y, arm, _ = survey()
    seen, weight = ~np.isnan(y), 1 + np.arange(400) % 3
    counts = np.bincount(arm[~seen]).tolist()
    with pytest.warns(DataWarning, match=rf"{counts[0]} of \d+ in arm 0, {counts[1]} of \d+ in arm 1"):
        dropped = quick("drop").fit(X, y, treatment=arm, sample_weight=weight)
    complete = quick().fit(X[seen], y[seen], treatment=arm[seen], sample_weight=weight[seen])
    np.testing.assert_allclose(dropped.decision_function(X), complete.decision_function(X), atol=1e-8)
    assert dropped.summary_["dropped_by_arm"] == counts


def test_labels_may_be_missing_and_the_facts_count_only_those_seen():
    X, y, arm, _ = survey()
    labels = pd.Series(np.where(y > 0, "none", "some"), dtype="category").mask(np.isnan(y))
    policy = quick("model").set_params(good_outcome="none").fit(X, labels, treatment=arm)
    assert policy.summary_["outcome_mean"] == pytest.approx(np.mean(y[~np.isnan(y)] > 0))
    assert sum(policy.summary_["missing_by_arm"]) == np.isnan(y).sum()
    assert 0 < policy.nuisances_.arm_means.min() < policy.nuisances_.arm_means.max() < 1


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.DataWarning")
@pytest.mark.parametrize("setting", ["model", "drop"])
def test_an_arm_with_no_outcomes_is_refused(setting):
    X, y, arm, _ = survey()
    with pytest.raises(InputError, match="only 0 rows with an outcome"):
        quick(setting).fit(X, np.where(arm == 1, np.nan, y), treatment=arm)
