import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.study import Coding, make_study
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError, ODRLWarning

pytestmark = pytest.mark.filterwarnings("error")

ARM = np.array([1, 0, 0, 1, 1, 0])
THREE = ["a", "b", "none"] * 2


def study(y=(1, 2, 3, 4, 5, 6), treatment=ARM, X=None, **options):
    return make_study(np.arange(6.0)[:, None] if X is None else X, y, treatment=treatment, **options)


@pytest.mark.parametrize(
    ("labels", "known"),
    [
        ((0, 1), True),
        ((-1, 1), True),
        ((0.0, 2.5), True),
        ((False, True), True),
        (("none", "sms"), True),
        (("None", "Aspirin"), True),
        (("No RHC", "RHC"), True),
        (("Placebo", "Drug"), True),
        (("nonsmoker", "smoker"), True),
        (("usual_care", "coaching"), True),
        ((1, 2), False),
        (("Norway", "Sweden"), False),
        (("control", "placebo"), False),
    ],
)
def test_labels_keep_their_type_and_show_the_control_where_they_can(labels, known):
    treatment = np.array(labels)[ARM]
    found = study(treatment=treatment)
    coding = Coding.from_dict(json.loads(json.dumps(found.coding.to_dict())))
    assert (coding, coding.control_known, found.arm.tolist()) == (found.coding, known, ARM.tolist())
    assert coding.decode(ARM).tolist() == treatment.tolist()
    assert coding.decode(ARM).dtype.kind == treatment.dtype.kind


@pytest.mark.parametrize(
    "treatment",
    [
        torch.tensor(ARM),
        pl.Series(ARM),
        pd.Series(ARM, dtype="Int64"),
        pd.Categorical(ARM, [2, 1, 0]),
        ARM[:, None],
    ],
)
def test_treatment_comes_in_any_container(treatment):
    found = study(treatment=treatment)
    assert (found.arm.tolist(), found.coding.labels) == (ARM.tolist(), (0, 1))


def test_direction_changes_the_sign_and_not_the_outcome():
    found = study(higher_is_better=False)
    assert (found.outcome[0], found.coding.sign) == (1, -1)


def test_the_good_label_counts_as_one_and_a_third_label_is_refused_later():
    fitted = study(y=["Yes", "No"] * 3, good_outcome="no")
    assert fitted.outcome.tolist() == [0, 1] * 3
    assert study(y=[1, 0] * 3, good_outcome=0).outcome.tolist() == [0, 1] * 3
    assert study(y=["No"] * 6, coding=fitted.coding).outcome.tolist() == [1] * 6
    with pytest.raises(InputError, match="but has 'alive'"):
        study(y=["No", "alive"] * 3, coding=fitted.coding)


@pytest.mark.parametrize("propensity", [0.7, np.full(6, 0.7), pd.Series([0.7] * 6), {1: 0.7}, [0.3, 0.7]])
def test_a_known_propensity_comes_in_any_form(propensity):
    np.testing.assert_allclose(study(propensity=propensity).propensity, [[0.3, 0.7]] * 6)


def test_values_by_arm_follow_their_labels_and_stay_with_their_rows():
    costs = np.arange(6.0)
    shares = pd.DataFrame({"b": 0.3, "a": 0.2, "none": 0.5}, range(6))
    found = study(treatment=THREE, propensity=shares, cost={"b": costs, "a": 2}, groups=list("uvwxyz")).take(
        [4, 1]
    )
    assert found.propensity.tolist() == [[0.5, 0.2, 0.3]] * 2
    assert (found.cost.tolist(), found.groups.tolist()) == ([[0, 2, 4], [0, 2, 1]], [4, 1])
    assert study(treatment=THREE, cost=2).cost[0].tolist() == [0, 2, 2]


def test_the_scale_of_weights_does_not_matter():
    weights = np.arange(6.0)
    np.testing.assert_allclose(study(sample_weight=weights * 3e307).weight, weights / weights.mean())
    assert weights.tolist() == list(range(6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "nun", "treatment": ["none", "sms"] * 3}, "'none', 'sms', but got 'nun'"),
        ({"y": pd.Series([1, 2, None, 4, None, 6], name="bp")}, r"'bp'.*2 rows \(the first is row 2\)"),
        ({"y": [1, np.inf, 3, 4, 5, 6]}, r"infinite in 1 row \(row 1\)"),
        ({"y": [1, 2, "dead", 4, 5, 6]}, "'dead'"),
        ({"y": ["a", "b"] * 3}, "Say which is the better"),
        ({"y": ["a", "b", "c"] * 2, "good_outcome": "a"}, "exactly two labels"),
        ({"y": [0, 1] * 3, "good_outcome": 0, "higher_is_better": False}, "one of the two"),
        ({"higher_is_better": "no"}, "True or False"),
        ({"y": [1, 2]}, "X has 6, y has 2"),
        ({"y": pd.Series(range(6)), "treatment": pd.Series(ARM)[::-1]}, "different pandas indexes"),
        ({"y": pd.Series(range(6)), "cost": {1: pd.Series(ARM)[::-1]}}, "different pandas indexes"),
        ({"treatment": ["a", "b", " ", "a", "b", "a"]}, r"missing in 1 row \(row 2\)"),
        ({"treatment": [0, 1, np.inf, 0, 1, np.inf]}, "infinite in 2 rows"),
        ({"treatment": [1] * 6}, "at least two arms"),
        ({"treatment": ["a"] * 5 + ["b"]}, "Arm 'b' of 'treatment' has only 1 row"),
        ({"groups": [0, 1, 2, 0, 0, 3]}, "only 1 cluster"),
        ({"groups": ["a", "b", "", "c", "d", "e"]}, "groups is missing"),
        ({"sample_weight": 1 - ARM}, "0 rows with positive weight"),
        ({"sample_weight": [1, 1, -1, 1, 1, 1]}, "negative"),
        ({"propensity": 70}, "from 0 to 1"),
        ({"propensity": 1.0}, "is 0 for the arm that was received"),
        ({"propensity": {0: 0.5, 1: 0.6}}, "sum to 1"),
        ({"propensity": 0.5, "treatment": THREE}, "With 3 arms"),
        ({"propensity": [0.2, 0.3, 0.5], "treatment": THREE}, "Name them"),
        ({"propensity": 0.7, "treatment": ["A", "B"] * 3}, "which arm is the control"),
        ({"cost": 1, "treatment": ARM + 1}, "which arm is the control"),
        ({"cost": {"a": 1}, "treatment": THREE}, "no value for 'none', 'b'"),
        ({"cost": {"c": 1}, "treatment": THREE}, "labels found"),
    ],
)
def test_a_bad_study_is_refused_with_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        study(**options)


def test_the_propensity_of_the_wrong_arm_draws_a_warning():
    drawn = simulate(2, 500, random_state=0)
    make_study(drawn.X, drawn.y, treatment=drawn.treatment, propensity=drawn.pi)
    with pytest.warns(ODRLWarning, match="does not fit the data"):
        make_study(drawn.X, drawn.y, treatment=drawn.treatment, propensity=1 - drawn.pi)


def guard_warnings(X, y, treatment, **options):
    found = make_study(X, y, treatment=treatment, **options)
    with pytest.warns(ODRLWarning) as caught:
        warn_about_study(found)
    return {str(w.message).split("'")[1]: str(w.message) for w in caught}


@pytest.mark.parametrize("n", [300, 4500])
def test_guards_name_ids_and_leaks_and_nothing_else(n):
    rng = np.random.default_rng(0)
    treatment, days = rng.integers(0, 2, n), np.minimum(rng.integers(1, 90, n), 30)
    suspects = {
        "serial": (rng.permutation(n), "an ID"),
        "patientID": (rng.choice(10**9, n), "an ID"),
        "code": ([f"p{k}" for k in range(n)], "an ID"),
        "dose": (treatment * rng.uniform(1, 2, n), "the treatment"),
        "ward": (np.where(treatment, "icu", "general"), "the treatment"),
        "days": (days, "the outcome"),
        "death_day": (np.where(days < 30, rng.random(n), np.nan), "the outcome"),
        "blank": (np.full(n, np.nan), "is empty"),
    }
    innocent = {
        "income": rng.choice(10**6, n),
        "lipid": rng.integers(50, 300, n),
        "site_id": rng.integers(0, 5, n),
        "town": [f"t{k}" for k in rng.integers(0, n // 4, n)],
        "risk": (days < 30) + rng.normal(size=n),
    }
    found = guard_warnings(
        {name: cells for name, (cells, _) in suspects.items()} | innocent, days == 30, treatment
    )
    assert found.keys() == suspects.keys()
    assert all(phrase in found[name] for name, (_, phrase) in suspects.items())


@pytest.mark.parametrize("dgp", [1, 2, 3, 4])
@pytest.mark.parametrize("n", [100, 1000])
def test_guards_add_nothing_about_the_papers_simulations(dgp, n):
    drawn = simulate(dgp, n, random_state=0)
    assert list(guard_warnings(drawn.X.assign(id=range(n)), drawn.y, drawn.treatment)) == ["id"]


def test_guards_find_the_ids_and_the_leak_in_rhc(data_dir):
    rhc = pd.read_csv(data_dir / "rhc.csv")
    found = guard_warnings(rhc.drop(columns=["dth30", "swang1"]), rhc.dth30, rhc.swang1, good_outcome="No")
    assert found.keys() == {"Unnamed: 0", "ptid", "t3d30"}


def guarded(y=None, treatment=None, **columns):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), **columns})
    y = pd.Series(rng.normal(size=200), name="y") if y is None else y
    return make_study(X, y, treatment=np.arange(200) // 100 if treatment is None else treatment)


@pytest.mark.parametrize(
    ("values", "code"),
    [([30, 55, 80, -999], -999), ([1, 2, 3, 9], 9), ([0, 40, 100, -9], -9), ([1.5, 2, 7, 998], 998)],
)
def test_a_code_for_missing_draws_a_warning_in_a_covariate_and_in_the_outcome(values, code):
    column = np.resize(values, 200)
    with pytest.warns(ODRLWarning, match=f"Column 'age' is {code} in places"):
        warn_about_study(guarded(age=column))
    with pytest.warns(ODRLWarning, match=f"outcome 'pain' is {code} in places"):
        warn_about_study(guarded(pd.Series(column, name="pain")))


def test_nines_that_belong_to_a_scale_and_outcomes_that_are_good_draw_no_warning(recwarn):
    warn_about_study(guarded(age=np.resize([18, 60, 99], 200), grade=np.resize(range(10), 200)))
    for name in ("alive", "death_free", "no_relapse", "width"):
        warn_about_study(guarded(pd.Series(np.arange(200) % 2, name=name)))
    assert not recwarn.list


@pytest.mark.parametrize("name", ["died", "dth30", "Death_30d"])
def test_raising_the_chance_of_death_draws_a_warning(name):
    with pytest.warns(ODRLWarning, match="good_outcome=0"):
        warn_about_study(guarded(pd.Series(np.arange(200) % 2, name=name)))


def test_a_mistyped_arm_draws_a_warning():
    with pytest.warns(ODRLWarning, match="Arm 'durg' of 'treatment' has only 2 rows"):
        warn_about_study(guarded(treatment=["drug", "placebo"] * 99 + ["durg"] * 2))
