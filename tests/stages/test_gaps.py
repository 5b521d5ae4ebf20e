"""Blanks in a table of several stages are corrected for, or refused with the cause."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.gaps import STAGES, Pattern, draw, true_value
from odrl_torch import DynamicODRL, Stage
from odrl_torch.errors import InputError, ValidityWarning
from odrl_torch.rules import TreeRule

pytestmark = [
    pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning"),
    pytest.mark.usefixtures("brief_effects"),
]


def quick(stages, **settings):
    defaults = {"rule": TreeRule(depth=1), "nuisance": "linear", "n_folds": 2, "random_state": 0}
    return DynamicODRL(stages, **defaults | {"missing_outcome": "model"} | settings)


def assert_near(estimate, truth):
    assert abs(estimate.value - truth) < 3.3 * estimate.std_error


@pytest.fixture(scope="module")
def regime(brief_effects):
    return quick([STAGES[0], replace(STAGES[1], tailor=["s"])]).fit(draw(1500, 0), "y")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*in no common order")
@pytest.mark.parametrize("seed", range(5))
def test_values_are_right_under_a_random_pattern_of_blanks(regime, seed):
    table = draw(4000, seed + 1, Pattern.random(seed))
    report = regime.evaluate(table, "y")
    assert_near(report.estimate, true_value(regime.predict))
    assert_near(report.baselines["observed"], true_value())
    complete_cases = table[["r1", "r2", "y"]].sum(axis=1)[table["y"].notna()].mean()
    assert abs(complete_cases - true_value()) > 3.3 * report.baselines["observed"].std_error


def survival(n, seed):
    """a1 = 1 is better for everyone, and loses more of the living. The dead and the lost miss the visit."""
    rng = np.random.default_rng(seed)
    (x, s), (a1, a2) = rng.normal(size=(2, n)), rng.integers(2, size=(2, n))
    alive = rng.random(n) < 0.6 + 0.15 * a1
    lost = alive & (rng.random(n) < 0.1 + 0.4 * a1)
    y = 1.0 * (alive & (rng.random(n) < 0.8))
    table = pd.DataFrame({"x": x, "a1": a1, "alive": 1 * alive, "s": s, "a2": 1.0 * a2, "y": y})
    table.loc[~alive | lost, ["s", "a2"]] = np.nan
    return table.assign(y=table["y"].mask(lost))


SURVIVAL = [Stage("a1", ["x"]), Stage("a2", ["s"], eligible="alive", blank="lost")]


@pytest.mark.slow
def test_the_dead_do_not_stand_for_the_lost():
    regime = quick(SURVIVAL).fit(survival(4000, 0), "y")
    new = survival(4000, 1)
    assert np.mean(regime.predict(new, "a1")) > 0.9
    assert_near(regime.evaluate(new, "y").baselines["observed"], 0.54)


@pytest.mark.slow
def test_the_dead_are_not_taken_for_lost_at_a_later_visit():
    table = survival(600, 0)
    table["alive3"] = np.where(table["a2"].notna(), 1, np.nan)
    table["a3"] = table["alive3"] * (np.arange(600) % 2)
    third = Stage("a3", eligible="alive3", blank="lost")
    with pytest.raises(InputError, match="add this stage's condition to each later stage's eligible="):
        quick([*SURVIVAL, third]).fit(table, "y")
    regime = quick([*SURVIVAL, replace(third, eligible={"alive": 1, "alive3": 1})]).fit(table, "y")
    assert regime.regime_.summary["stages"][2]["lost"] == 0


def test_a_column_that_only_those_who_stayed_have_is_refused():
    table = survival(600, 0)
    table["x"] = table["x"].mask(table["y"].isna())
    with pytest.raises(InputError, match=r"'x' is blank in .* who were all lost later"):
        quick(SURVIVAL).fit(table, "y")


@pytest.mark.slow
def test_blanks_in_no_order_are_a_doubt_that_the_saved_regime_keeps(tmp_path):
    with pytest.warns(ValidityWarning, match="in no common order"):
        quick(STAGES).fit(draw(1000, 0, Pattern(scattered=0.3)), "y").save(tmp_path / "regime")
    (doubt,) = DynamicODRL.load(tmp_path / "regime").regime_.summary["doubts"]
    assert "did not depend on those columns" in doubt


def test_one_lost_person_is_enough_to_fit():
    table = draw(300, 0)
    table.loc[table["a2"].first_valid_index(), ["t", "a2", "r2", "y"]] = np.nan
    assert quick(STAGES).fit(table, "y").regime_.summary["stages"][1]["lost"] == 1


@pytest.mark.slow
def test_a_blank_reward_is_zero_only_where_no_one_of_that_kind_earns(regime):
    table = draw(3000, 1)
    assert table["r2"][table["status"] == "dead"].isna().all()
    total = table[["r1", "r2", "y"]].sum(axis=1).mean()
    assert regime.evaluate(table, "y").baselines["observed"].value == pytest.approx(total)
    table["r2"] = table["r2"].mask((table["status"] == "well") & (table.index % 2 == 0))
    assert regime.evaluate(table, "y").baselines["observed"].value == pytest.approx(total, abs=0.05)
    with pytest.raises(InputError, match="last reward is missing"):
        quick(STAGES, missing_outcome="error").fit(table, "y")


def test_a_blank_reward_of_someone_who_went_on_is_refused():
    table = draw(300, 0)
    table.loc[7, "r1"] = np.nan
    with pytest.raises(InputError, match=r"reward 'r1' is blank in 1 row \(row 7\)"):
        quick(STAGES).fit(table, "y")


def test_a_treatment_that_is_always_blank_is_refused():
    with pytest.raises(InputError, match="stage 'a2': The treatment is blank in every row"):
        quick(STAGES).fit(draw(100, 0).assign(a2=None), "y")


def test_a_condition_refuses_labels_that_the_fit_never_saw(regime, tmp_path):
    regime.save(tmp_path / "regime")
    loaded, table = DynamicODRL.load(tmp_path / "regime"), draw(200, 1)
    assert (loaded.predict(table.replace("ill", "ILL"), "a2") == regime.predict(table, "a2")).all()
    for use in (lambda t: loaded.predict(t, "a2"), lambda t: loaded.evaluate(t, "y")):
        with pytest.raises(InputError, match="'dead', 'ill', 'well' in the fit, but has 'sick'"):
            use(table.replace("ill", "sick"))


def test_a_count_in_a_condition_may_grow():
    table = draw(400, 0).assign(visits=np.arange(400) % 4)
    table["a1"] *= table["visits"] < 2
    regime = quick([Stage("a1", ["x"], open_to={1: {"visits": [0, 1]}})]).fit(table, "y")
    assert regime.predict({"x": [0], "visits": [9]}).tolist() == [0]
    with pytest.raises(InputError, match="but has 'none yet'"):
        regime.predict({"x": [0], "visits": ["none yet"]})
