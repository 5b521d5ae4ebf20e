"""Learning, using and evaluating a rule for a dose."""

import json
import warnings

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from odrl_torch import ODRL, DoseODRL
from odrl_torch.errors import BudgetWarning, InputError, ModelFileError, ValidityWarning
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.limits import Share, Spend
from odrl_torch.report import html_report
from odrl_torch.rules import LinearRule, NetRule, TreeRule

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("brief_effects")]


def best(X):
    return 10 + 4 * X["weight"].to_numpy() - 3 * (X["sex"] == "f").to_numpy()


def mean(X, dose):
    return 2 * X["age"].to_numpy() - (dose - best(X)) ** 2 / 10


def study(n=600, seed=0, given=None):
    """The best dose is linear in weight and sex. Older people do better, and by default get a little more."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["age", "weight"]).assign(
        sex=rng.choice(["f", "m"], n)
    )
    dose = 20 * rng.beta(1.2 + 0.3 * X["age"], 1.2) if given is None else given(rng, X)
    return X, pd.Series(rng.normal(mean(X, dose), 0.5), name="y"), pd.Series(dose, name="mg")


def fitted(rule="linear", data=None, columns=None, **settings):
    X, y, dose = data or study()
    policy = DoseODRL(rule, "linear", n_folds=2, random_state=0, **settings)
    return policy.fit(X, y, treatment=dose, **columns or {})


NEW, NEW_Y, NEW_DOSE = study(1500, 1)


@pytest.fixture(scope="module")
def line(brief_effects):
    return fitted()


@pytest.fixture(scope="module")
def report(line):
    return line.evaluate(NEW, NEW_Y, treatment=NEW_DOSE, compare={"label": 5})


def test_the_line_is_the_true_one_and_can_be_followed_by_hand(line):
    assert np.abs(line.predict(NEW) - best(NEW)).mean() < 0.3
    formula = line.describe().split("\n\n")[1].splitlines()
    terms = {"[sex = f]": NEW["sex"] == "f", "[sex = m]": NEW["sex"] == "m", **NEW}
    by_hand = float(formula[0].removeprefix("mg = ")) + sum(
        float(number.replace(" ", "")) * terms[name]
        for number, name in (row.split(" * ") for row in formula[1:])
    )
    assert np.abs(by_hand - line.predict(NEW)).max() <= np.diff(line.doses_).max() / 2


def test_a_net_learns_a_best_dose_that_no_line_can_give():
    X, _, dose = study()
    y = -np.abs(dose - 4 - 12 * X["weight"].abs()) + np.random.default_rng(0).normal(0, 0.5, 600)
    advised = fitted("net", (X, y, dose)).predict(NEW)
    assert np.abs(advised - 4 - 12 * NEW["weight"].abs()).mean() < 0.5


def test_a_tree_prints_each_leafs_dose():
    tree = fitted(TreeRule(depth=1), tailor=["sex"])
    women, men = tree.predict(pd.DataFrame({"sex": ["f", "m"]}))
    np.testing.assert_allclose([women, men], [7, 10], atol=0.7)
    assert f"if sex = f: mg = {women:g} (" in tree.describe()


def test_where_one_dose_suits_all_the_tree_has_one_leaf():
    X, _, dose = study()
    y = X["age"] - (dose - 12) ** 2 / 10 + np.random.default_rng(0).normal(size=600)
    assert np.unique(fitted("tree", (X, y, dose)).predict(NEW)) == pytest.approx([12], abs=0.7)


def test_a_cost_lowers_the_dose_whichever_way_the_outcome_runs():
    X, y, dose = study()
    policy = fitted(data=(X, -y, dose), columns={"cost": 0.4}, higher_is_better=False)
    assert np.abs(policy.predict(NEW) - (best(NEW) - 2)).mean() < 0.35
    truth = mean(NEW, 5) - mean(NEW, 12)
    assert np.abs(policy.effect(NEW, doses=[12], reference=5)[:, 0] - truth).mean() < 0.25


def test_bounds_and_a_list_of_doses_are_kept():
    advised = fitted(columns={"doses": [0.5, 5, 10, 15], "bounds": (1, 12)}).predict(NEW)
    assert set(advised) == {5, 10}
    assert np.mean(advised == np.where(best(NEW) > 7.5, 10, 5)) > 0.95


def test_no_one_is_advised_a_dose_that_people_like_them_never_got(tmp_path):
    def cautious(rng, X):
        return np.where(X["age"] > 0, 6, 20) * rng.random(len(X))

    X, y, dose = study(1000, given=cautious)
    policy = DoseODRL("linear", random_state=0).fit(X, y, treatment=dose)
    old, young, wants_more = NEW["age"] > 0.3, NEW["age"] < -0.3, best(NEW) > 9
    assert policy.predict(NEW)[old].max() < 7.5
    assert np.abs(policy.predict(NEW) - best(NEW))[young].mean() < 0.5
    limited = policy.dose_range(NEW)["limited"]
    assert limited[old & wants_more].all()
    assert not limited[young].any()
    policy.save(tmp_path / "model")
    assert (DoseODRL.load(tmp_path / "model").predict(NEW) == policy.predict(NEW)).all()
    policy.export(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    feed = {column.name: NEW[column.name].to_numpy() for column in session.get_inputs()}
    assert (session.run(["dose"], feed)[0] == policy.predict(NEW)).all()


def test_a_dose_that_is_often_zero_is_never_advised_in_the_gap_above_it():
    X, _, dose = study(given=lambda rng, X: (rng.random(len(X)) < 0.6) * rng.uniform(8, 20, len(X)))
    y = X["weight"] * dose / 5 + np.random.default_rng(0).normal(0, 0.5, 600)
    advised = fitted("net", (X, y, dose)).predict(NEW)
    assert not ((advised > 0) & (advised < 7.9)).any()
    assert (advised[NEW["weight"] < -0.2] == 0).all()
    assert np.mean(NEW["weight"] * advised) > 0.95 * np.mean(20 * NEW["weight"].clip(0))


def test_weights_clusters_and_an_outcome_of_two_labels_work_together():
    X, _, dose = study(2400)
    counted = np.arange(2400) < 1200
    chance = expit(1.5 - (dose - np.where(counted, best(X), 18)) ** 2 / 10)
    y = np.where(np.random.default_rng(0).random(2400) < chance, "cured", "ill")
    columns = {"sample_weight": 1.0 * counted, "groups": np.arange(2400) // 4}
    policy = fitted(data=(X, y, dose), columns=columns, good_outcome="cured")
    assert np.abs(policy.predict(NEW) - best(NEW)).mean() < 1
    assert np.abs(policy.effect_interval(NEW)).max() <= 1


def test_a_limit_on_spending_is_met_where_it_costs_least():
    X, y, dose = study()
    X, new = (table.assign(price=np.where(table["age"] > 0, 3.0, 1.0)) for table in (X, NEW))
    policy = fitted(data=(X, y, dose), limits=[Spend(12, price="price")])
    assert 11.7 < np.mean(X["price"] * policy.predict(X)) <= 12
    (facts,) = policy.summary_["limits"]
    assert facts["use"] == pytest.approx(np.mean(X["price"] * policy.predict(X)))
    assert facts["price"] > 0
    cuts = pd.Series(best(new) - policy.predict(new)).groupby(new["price"]).mean()
    assert cuts[3] / cuts[1] == pytest.approx(3, rel=0.3)
    with pytest.raises(InputError, match="No rule can meet"):
        fitted(columns={"bounds": (5, 20)}, limits=[Spend(4, price=1)])


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.DataWarning")
def test_a_batch_that_breaks_the_limit_on_spending_draws_a_warning_and_a_like_one_does_not(tmp_path):
    X, y, dose = study()
    policy = fitted(data=(X.assign(price=X["age"] + 2), y, dose), limits=[Spend(12, price="price")])
    policy.save(tmp_path)
    with warnings.catch_warnings(action="error", category=BudgetWarning):
        policy.predict(NEW.assign(price=NEW["age"] + 2))
    for one in (policy, DoseODRL.load(tmp_path)):
        with pytest.warns(BudgetWarning, match=r"over the limit of 12 .* people like these\.$"):
            one.predict(NEW.assign(price=NEW["age"] + 2, weight=NEW["weight"].abs()))


def test_an_exported_rule_names_its_limit(tmp_path):
    onnx = pytest.importorskip("onnx")
    fitted(limits=[Spend(8, price=1)]).export(tmp_path / "dose.onnx")
    facts = {entry.key: entry.value for entry in onnx.load(tmp_path / "dose.onnx").metadata_props}
    assert json.loads(facts["limits"]) == [{"spend": 8, "price": 1}]


def test_the_curves_are_the_true_ones_and_their_intervals_hold_them(line):
    doses = np.array([5, 10, 15])
    truth = np.column_stack([mean(NEW, dose) - mean(NEW, 2) for dose in doses])
    low, high = line.effect_interval(NEW, doses=doses, reference=2)
    assert np.abs(line.effect(NEW, doses=doses, reference=2) - truth).mean() < 0.2
    assert np.mean((low <= truth) & (truth <= high)) > 0.9
    assert np.mean(high - low) < 2
    with pytest.raises(InputError, match="known for doses from"):
        line.effect(NEW, doses=[50])


def test_the_report_holds_the_true_values(line, report):
    truth = {
        "observed": mean(NEW, NEW_DOSE),
        "label": mean(NEW, 5),
        f"always {report.best_dose:g}": mean(NEW, report.best_dose),
    }
    value = mean(NEW, line.predict(NEW)).mean()
    assert abs(report.value - value) < 3 * report.std_error
    for name, theirs in truth.items():
        assert (
            abs(report.contrasts[name].value - (value - theirs.mean())) < 3 * report.contrasts[name].std_error
        )
    assert report.best_dose == pytest.approx(8.5, abs=0.6)
    assert report.beats_constants
    curve = np.array([mean(NEW, dose).mean() for dose in report.curve["dose"]])
    assert np.sum((report.curve["low"] < curve) & (curve < report.curve["high"])) >= len(curve) - 1


def test_the_text_the_json_and_the_page_say_the_same(report):
    facts = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert (facts["value"], facts["best_dose"]) == (report.value, report.best_dose)
    for shown in (" ".join(str(report).split()), html_report(report)):
        assert all(words in shown for words in ("Use this rule", "Advised", "whose doses were nearest"))


def test_no_gain_is_claimed_on_the_training_rows_or_where_the_dose_does_nothing(line):
    X, y, dose = study()
    with pytest.warns(ValidityWarning, match="trained the rule"):
        assert not line.evaluate(X, y, treatment=dose).beats_constants
    idle = NEW_Y - mean(NEW, NEW_DOSE) + 2 * NEW["age"]
    with pytest.warns(Warning, match="outcome 'y' is unlike"):
        assert not line.evaluate(NEW, idle.rename("y"), treatment=NEW_DOSE).beats_constants


def test_cross_evaluation_refits_with_the_fitted_rules_doses():
    X, y, dose = study()
    policy = fitted(TreeRule(depth=1), columns={"doses": [5, 12]})
    crossed = cross_evaluate(policy, X, y, treatment=dose, n_folds=2)
    assert [refit.doses_.tolist() for refit in crossed.refits] == [[5, 12]] * 2
    assert abs(crossed.value - mean(X, policy.predict(X)).mean()) < 3 * crossed.std_error
    assert crossed.beats_constants


def test_a_saved_rule_decides_as_it_did(line, tmp_path):
    line.save(tmp_path / "model")
    loaded = DoseODRL.load(tmp_path / "model")
    assert (loaded.describe(), loaded.get_params()) == (line.describe(), clone(line).get_params())
    np.testing.assert_array_equal(loaded.predict(NEW), line.predict(NEW))
    np.testing.assert_array_equal(loaded.effect_interval(NEW[:9]), line.effect_interval(NEW[:9]))
    with pytest.raises(ModelFileError, match=r"DoseODRL\.load"):
        ODRL.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({"budget": 0.2}, {}, "does not combine with a dose: it is about arms"),
        ({"denoise": False}, {}, "would favour common doses"),
        ({}, {"event": np.ones(600)}, "event= does not combine with a dose"),
        ({"limits": [Share(1, 0.2)]}, {}, "A dose takes one limit"),
        ({"rule": "kernel"}, {}, "a 'net', a 'tree' or a 'linear' rule"),
        ({"rule": LinearRule(loss="logistic")}, {}, "loss= is for a choice between arms"),
        ({"rule": NetRule(keep=0.5)}, {}, "keep= is for a choice between arms"),
        ({}, {"bounds": (5, 1)}, "the lowest and the highest dose"),
        ({}, {"cost": {"high": 1}}, "cost is that of each unit"),
    ],
)
def test_what_does_not_combine_with_a_dose_is_refused_with_the_reason(settings, columns, message):
    with pytest.raises(InputError, match=message):
        fitted(columns=columns, **settings)


def test_each_estimator_points_to_the_other_for_the_wrong_kind_of_treatment():
    X, y, dose = study()
    with pytest.raises(InputError, match="use DoseODRL"):
        ODRL().fit(X, y, treatment=dose)
    with pytest.raises(InputError, match="For two arms, use ODRL"):
        fitted(data=(X, y, dose > 10))
    with pytest.raises(InputError, match="must be a regressor"):
        DoseODRL(nuisance={"propensity": LogisticRegression()}).fit(X, y, treatment=dose)
    with pytest.raises(InputError, match="outcome is missing"):
        fitted(data=(X, y.mask(X["age"] > 0.9), dose))
