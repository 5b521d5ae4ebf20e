import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.utils import estimator_checks

from odrl_torch import ODRL
from odrl_torch.errors import ODRLWarning
from odrl_torch.rules import KernelRule, LinearRule, NetRule, TreeRule

NOT_APPLICABLE = {
    "check_fit_score_takes_y": "a rule's target is called z",
    "check_sample_weight_equivalence_on_dense_data": "it passes the target as y=",
    "check_sample_weight_equivalence_on_sparse_data": "it passes the target as y=",
    "check_n_features_in_after_fitting": "it wants the class's name in the message",
    "check_dtype_object": "a nested cell is an InputError, not a TypeError",
    "check_estimators_nan_inf": "NaN is a missing value",
    "check_array_api_input": "there is no array API support",
}


@pytest.mark.parametrize(
    "rule",
    [TreeRule(depth=1), LinearRule(penalty=0.1), KernelRule(penalty=0.1, bandwidth=1.0, n_landmarks=20)],
    ids=repr,
)
def test_rules_pass_sklearns_estimator_checks(rule):
    for estimator, check in estimator_checks.estimator_checks_generator(rule):
        if check.func.__name__ not in NOT_APPLICABLE:
            check(estimator)


@pytest.mark.parametrize("estimator", [ODRL(), NetRule()], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_set_params,
        estimator_checks.check_estimators_unfitted,
    ],
)
def test_the_estimator_and_the_net_pass_the_checks_that_need_no_fit(estimator, check):
    check(type(estimator).__name__, estimator)


@pytest.fixture(scope="module")
def trial():
    """Only the south gains from treatment. Returns X, y, the arm codes and the best decisions."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), "region": rng.choice(["north", "south", "west"], 200)})
    X.loc[::9, "x"] = np.nan
    arm, south = rng.integers(0, 2, 200), (X.region == "south").to_numpy()
    return X, np.where(south, 1, -1) * (2 * arm - 1) + rng.normal(0, 0.1, 200), arm, south.astype(int)


def fit(trial, labels, rule="tree", **settings):
    X, y, arm, _ = trial
    rule = TreeRule(depth=1) if rule == "tree" else rule
    return ODRL(rule, "linear", random_state=0, **settings).fit(X, y, treatment=np.array(labels)[arm])


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (1, 2), (False, True), ("none", "sms"), ("B", "A")])
def test_the_decisions_do_not_depend_on_the_labels_or_on_which_is_the_control(trial, labels):
    X, _, _, best = trial
    assert fit(trial, labels).predict(X).tolist() == np.array(labels)[best].tolist()


def test_known_levels_keep_their_decisions_beside_a_new_one(trial):
    policy = fit(trial, ("none", "sms"))
    regions = pd.Categorical(["south", "east", "north"], ["south", "east", "north"])
    with pytest.warns(ODRLWarning, match="'east'"):
        assert policy.predict(pd.DataFrame({"region": regions, "x": 0})).tolist() == ["sms", "none", "none"]
    assert "region = south" in policy.describe()


LABELS = st.sampled_from([(0, 1), (-0.5, 1e20), (False, True), ("None", "$float"), ("1", "=列\"'")])


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(LABELS, st.sampled_from(["tree", "linear"]), st.sampled_from(["$array", "a = b", "列"]), st.booleans())
@pytest.mark.slow
def test_a_loaded_policy_is_the_saved_one(tmp_path_factory, trial, labels, rule, name, higher_is_better):
    X = trial[0].rename(columns={"region": name})
    policy = fit((X, *trial[1:]), labels, rule, higher_is_better=higher_is_better)
    folder = tmp_path_factory.getbasetemp() / "any-policy"
    policy.save(folder, overwrite=True)
    loaded = ODRL.load(folder)
    np.testing.assert_array_equal(loaded.decision_function(X), policy.decision_function(X))
    np.testing.assert_array_equal(loaded.predict(X), policy.predict(X), strict=True)
    assert loaded.describe() == policy.describe()
