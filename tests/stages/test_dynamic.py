"""Learning and using a regime."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor

from odrl_torch import ODRL
from odrl_torch.datasets.sequences import simulate_stages
from odrl_torch.dynamic import DynamicODRL, Stage, from_long
from odrl_torch.errors import DataWarning, InputError, ModelFileError, ValidityWarning
from odrl_torch.fitting import regime as pipeline
from odrl_torch.limits import Share
from odrl_torch.rules import AutoRule, KernelRule, NetRule, TreeRule

pytestmark = [
    pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning"),
    pytest.mark.usefixtures("brief_effects"),
]

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format2" / "regime"
SMART = [
    Stage("a1", ["x1", "x2"]),
    Stage("a2", ["s1", "s2"], eligible={"responded": 0}, open_to={"add": {"a1": "drug"}}),
]


def quick(stages, **settings):
    defaults = {"rule": TreeRule(depth=1), "nuisance": "linear", "n_folds": 2, "random_state": 0}
    return DynamicODRL(stages, **defaults | settings)


@pytest.fixture(scope="module")
def trial():
    return simulate_stages("smart", 900, random_state=0)


@pytest.fixture(scope="module")
def smart(trial, brief_effects):
    return quick(SMART).fit(trial, "y")


def investment(n, seed, chance=lambda s: 0.5):
    """a1 costs 1, and where x > 0 it makes a2 worth 3 or -3, by the sign of s. Short sight never gives it."""
    rng = np.random.default_rng(seed)
    x, s, a1 = rng.uniform(-1, 1, n), rng.uniform(-1, 1, n), rng.integers(2, size=n)
    a2 = 1 * (rng.random(n) < chance(s))
    y = -a1 + a2 * np.sign(s) * (0.5 + 5 * a1 * (x > 0)) + rng.normal(0, 0.5, n)
    return pd.DataFrame({"x": x, "a1": a1, "s": s, "a2": a2, "y": y})


INVEST = [Stage("a1", ["x"]), Stage("a2", ["s"])]
PROBE = {"x": [-0.5, 0.5]}


@pytest.mark.parametrize("denoise", [True, False])
@pytest.mark.slow
def test_one_stage_is_odrl_with_the_same_seed(denoise):
    table = simulate_stages("delayed", 300, random_state=0)
    columns = {"sample_weight": 1 + np.arange(300) % 3, "groups": np.arange(300) // 4}
    settings = {"rule": "linear", "random_state": 3, "higher_is_better": False, "denoise": denoise}
    stage = Stage("a1", ["x1", "x2", "x3"], tailor=["x1", "x3"], cost=0.1)
    regime = DynamicODRL([stage], **settings).fit(table, "y", **columns)
    X = table[["x1", "x2", "x3"]]
    policy = ODRL(**settings, tailor=["x1", "x3"]).fit(
        X, table["y"], treatment=table["a1"], cost=0.1, **columns
    )
    np.testing.assert_allclose(regime.regime_.decide(table, 0)[1], policy.decision_function(X), atol=1e-12)
    assert np.ptp(policy.decision_function(X)) > 0
    assert (regime.predict(table) == policy.predict(X)).all()


@pytest.mark.parametrize("wrong", [{}, {"outcome": DummyRegressor()}, {"propensity": DummyClassifier()}])
@pytest.mark.slow
def test_a_treatment_that_costs_now_and_pays_later_is_given_even_if_one_model_is_wrong(wrong):
    table = investment(1500, 0, lambda s: expit(-s) if "propensity" in wrong else 0.5)
    table["lever"] = np.sign(table["s"]) * (0.5 + 5 * table["a1"] * (table["x"] > 0))  # makes Q linear
    stages = [INVEST[0], Stage("a2", ["s", "lever"], tailor=["s"])]
    regime = quick(stages, nuisance={"outcome": "linear", "propensity": "linear"} | wrong).fit(table, "y")
    assert regime.predict(PROBE, "a1").tolist() == [0, 1]
    myopic = quick(INVEST[:1]).fit(table, "y")
    assert myopic.predict(PROBE).tolist() == [0, 0]


@pytest.mark.slow
def test_each_stage_may_have_its_own_rule_class():
    rules = AutoRule([TreeRule(1), "linear"], n_folds=2), KernelRule(n_landmarks=12, adaptive=False)
    stages = [replace(stage, rule=rule) for stage, rule in zip(INVEST, rules, strict=True)]
    regime = quick(stages).fit(investment(1000, 1), "y")
    assert regime.predict(PROBE, "a1").tolist() == [0, 1]
    assert regime.predict({"x": 0.5, "a1": 1, "s": [-0.5, 0.5]}, "a2").tolist() == [0, 1]
    assert all(words in regime.describe() for words in ("<- chosen", "kernel"))


@pytest.mark.slow
def test_a_later_cost_reaches_the_earlier_rule_whichever_way_the_outcome_runs():
    table, stages = investment(1000, 1), [INVEST[0], Stage("a2", ["s"], cost=5.0)]
    assert quick(stages).fit(table, "y").predict(PROBE, "a1").tolist() == [0, 0]
    assert quick(stages, higher_is_better=False).fit(table, -table["y"]).predict(PROBE, "a1").tolist() == [
        0,
        0,
    ]
    assert quick(INVEST, higher_is_better=False).fit(table, -table["y"]).predict(PROBE, "a1").tolist() == [
        0,
        1,
    ]


@pytest.mark.slow
def test_a_reward_counts_for_its_own_stage_and_earlier_ones_only():
    table = investment(1000, 2).assign(bonus=lambda t: 3.0 * t["a1"])
    plain, rewarded = (
        quick([replace(INVEST[0], reward=name), INVEST[1]]).fit(table, "y") for name in (None, "bonus")
    )
    assert rewarded.predict(PROBE, "a1").tolist() == [1, 1]
    assert (rewarded.regime_.decide(table, 1)[1] == plain.regime_.decide(table, 1)[1]).all()


@pytest.mark.slow
def test_a_reward_that_may_confound_a_later_treatment_draws_a_warning():
    table, first = simulate_stages("delayed", 200, random_state=0), Stage("a1", ["x1"], reward="s1")
    with pytest.warns(ValidityWarning, match="reward 's1' comes before 'a2'"):
        quick([first, Stage("a2", ["s2"])]).fit(table, "y")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ValidityWarning)
        quick([first, Stage("a2", ["s1", "s2"])]).fit(table, "y")
        quick([first, Stage("a2", ["s2"], propensity=0.5)]).fit(table, "y")


@pytest.mark.slow
def test_rewards_alone_may_be_the_outcome():
    table, stages = investment(600, 2), [INVEST[0], replace(INVEST[1], reward="y")]
    regime = quick(stages).fit(table)
    assert (
        regime.regime_.decide(table, 0)[1] == quick(INVEST).fit(table, "y").regime_.decide(table, 0)[1]
    ).all()
    with pytest.raises(InputError, match="rewards alone"):
        regime.evaluate(table, table["y"].to_numpy())
    with pytest.raises(InputError, match="nothing to improve"):
        quick(INVEST).fit(table)


def test_no_decision_reads_the_future(smart, trial):
    later = trial.assign(**{name: trial[name].to_numpy()[::-1] for name in ("a2", "y")})
    assert (smart.predict(later, "a2") == smart.predict(trial, "a2")).all()
    later = later.assign(**{name: trial[name].to_numpy()[::-1] for name in ("a1", "responded", "s1", "s2")})
    first = smart.predict(trial, "a1")
    assert len(set(first)) == 2
    assert (smart.predict(later, "a1") == first).all()
    assert (smart.predict(trial[["x1", "x2"]], "a1") == first).all()


@pytest.mark.parametrize(
    "first",
    [
        Stage("a1", ["x1", "a2"]),
        Stage("a1", ["x1", "y"]),
        Stage("a1", ["x1"], tailor=["s1"]),
        Stage("a1", ["x1"], eligible={"s1": 0}),
        Stage("a1", ["x1", "x2"], reward="x2"),
    ],
)
def test_a_stage_that_names_a_later_column_is_refused(trial, first):
    with pytest.raises(InputError, match="not known until after"):
        quick([first, SMART[1]]).fit(trial, "y")


def test_only_the_eligible_get_a_decision_and_never_a_closed_arm(smart):
    new = simulate_stages("smart", 2000, random_state=1)
    second = smart.predict(new, "a2")
    assert (pd.isna(second) == (new["responded"] == 1)).all()
    assert set(new["a1"][second == "add"]) == {"drug"}
    assert smart.labels_ == {"a1": ("drug", "therapy"), "a2": ("add", "stay", "switch")}
    value = simulate_stages("smart", 20_000, follow=smart.predict, random_state=2)["y"].mean()
    assert value > simulate_stages("smart", 20_000, random_state=2)["y"].mean() + 0.4


@pytest.mark.slow
def test_once_started_always_on_comes_near_its_best_value():
    def draw(n, decide=None):
        rng = np.random.default_rng(n)
        table = pd.DataFrame({"L1": np.abs(rng.normal(450, 150, n))})
        table["a1"] = decide(table, "a1") if decide else 1 * (rng.random(n) < expit(2 - 0.006 * table["L1"]))
        table["L2"] = np.abs(1.25 * table["L1"] + rng.normal(0, 60, n))
        practice = table["a1"] | (rng.random(n) < expit(0.8 - 0.004 * table["L2"]))
        table["a2"] = decide(table, "a2") if decide else 1 * practice
        l1, a1, l2, a2 = table.to_numpy().T
        losses = np.abs(250 - l1) * (a1 != (l1 < 250)) + (1 - a1) * np.abs(720 - 2 * l2) * (a2 != (l2 < 360))
        return table.assign(y=np.abs(400 + 1.6 * l1 + rng.normal(0, 60, n)) - losses)

    def best(table, stage):
        return 1 * (table["L1"] < 250) if stage == "a1" else table["a1"] | (table["L2"] < 360)

    stages = [Stage("a1", ["L1"]), Stage("a2", ["L2"], open_to={0: {"a1": 0}})]
    followed = draw(50_000, quick(stages, nuisance="net").fit(draw(2000), "y").predict)
    assert (followed["a2"] >= followed["a1"]).all()
    assert draw(50_000, best)["y"].mean() - followed["y"].mean() < 2  # never starting early loses 6


def test_a_rare_feasible_set_borrows_from_a_wider_one_and_an_unseen_one_is_refused():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=600), "a": rng.choice(list("pqr"), 600), "ok": 1, "fine": 1})
    table.loc[np.flatnonzero(table["a"] == "p")[:1], "ok"] = 0
    y = (table["a"] == "q") * np.sign(table["x"]) + 2 * (table["a"] == "r")
    regime = quick([Stage("a", ["x"], open_to={"r": "ok", "q": "fine"})]).fit(table, y)
    assert regime.predict({"x": [-1, 1, 1], "ok": [0, 0, 1], "fine": 1}).tolist() == ["p", "q", "r"]
    with pytest.raises(InputError, match="no one in the fit had just those"):
        regime.predict({"x": [1], "ok": 1, "fine": 0})
    with pytest.raises(InputError, match="leaves it unknown whether 'r' is open"):
        regime.predict({"x": [1], "ok": np.nan, "fine": 1})


@pytest.mark.slow
def test_a_blank_treatment_is_an_error_until_it_is_explained(trial):
    stages = [SMART[0], Stage("a2", ["s1"], open_to={"add": {"a1": "drug"}})]
    with pytest.raises(InputError, match=r"stage 'a2'.*blank='finished'.*blank='lost'"):
        quick(stages).fit(trial, "y")
    regime = quick([stages[0], replace(stages[1], blank="finished")]).fit(trial, "y")
    assert regime.regime_.summary["stages"][1] == dict.fromkeys(
        ("facing", "choosing"), trial["a2"].count()
    ) | {"lost": 0}


@pytest.mark.slow
def test_those_who_have_left_get_no_later_decision():
    table = simulate_stages("three_stages", 400, random_state=0)
    table.loc[:49, ["a2", "t1", "a3"]] = np.nan
    stages = [
        Stage("a1", ["x1"]),
        Stage("a2", ["s2"], blank="finished"),
        Stage("a3", ["t1"], open_to={0: {"a2": 0}}),
    ]
    regime = quick(stages).fit(table, "y")
    assert (pd.isna(regime.predict(table, "a3")) == (np.arange(400) < 50)).all()
    with pytest.raises(InputError, match="recorded after an earlier blank"):
        quick(stages).fit(table.fillna({"a3": 1}), "y")


@pytest.mark.slow
def test_the_lost_are_corrected_for_when_learning():
    table = investment(4000, 3)
    # Most of those whom a1 was about to help leave, once s is known.
    lost = (table["a1"] == 1) & (table["s"] > 0) & (np.random.default_rng(0).random(4000) < 0.8)
    table.loc[lost, ["a2", "y"]] = np.nan
    assert quick(INVEST).fit(table[~lost], "y").predict(PROBE, "a1").tolist() == [0, 0]
    regime = quick([INVEST[0], replace(INVEST[1], blank="lost")], nuisance="net").fit(table, "y")
    assert regime.predict(PROBE, "a1").tolist() == [0, 1]


@pytest.mark.slow
def test_all_stages_share_folds_that_keep_clusters_whole(trial, monkeypatch):
    seen, first_stage, groups = [], pipeline.first_stage, np.arange(900) // 6

    def spy(problem, *arguments, folds, **keywords):
        seen.append(
            pd.Series(folds, problem.study.covariates.values[:, 0])
        )  # by x1, which tells people apart
        return first_stage(problem, *arguments, folds=folds, **keywords)

    monkeypatch.setattr(pipeline, "first_stage", spy)
    quick(SMART).fit(trial, "y", groups=groups)
    assert len(seen) == 3
    assert all((seen[-1][folds.index] == folds).all() for folds in seen)
    assert seen[-1].groupby(groups).nunique().max() == 1


@pytest.mark.slow
def test_weights_apply_at_every_stage():
    table = investment(1500, 4)
    both = pd.concat([table, investment(3000, 5).assign(y=lambda t: -t["y"])], ignore_index=True)
    regime = quick(INVEST).fit(both, "y", sample_weight=np.arange(4500) < 1500)
    assert regime.predict(PROBE, "a1").tolist() == [0, 1]
    assert regime.predict({"x": 0.5, "a1": 1, "s": [-0.5, 0.5]}, "a2").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eligible": {"responded": "never"}}, "must be one of the labels found"),
        ({"eligible": "s1"}, "must hold 0 and 1"),
        ({"open_to": {"add": {"a1": "therapy"}}}, "one that open_to= closes"),
        ({"open_to": {"ad": {"a1": "drug"}}}, "Did you mean 'add'"),
        ({"propensity": 0.5}, "must be a dict by label"),
        ({"covariates": ["s9"]}, "no column 's9'"),
        ({"treatment": "a1"}, "named twice"),
    ],
)
def test_a_stage_that_contradicts_the_table_is_refused(trial, change, message):
    with pytest.raises(InputError, match=message):
        quick([SMART[0], replace(SMART[1], **change)]).fit(trial, "y")


def test_what_does_not_combine_with_stages_is_refused_with_the_reason(trial, smart):
    for settings in (
        {"budget": 0.2},
        {"limits": [Share("add", 0.1)]},
        {"baseline": True},
        {"horizon": 5},
        {"cause": 1},
        {"missing_outcome": "drop"},
    ):
        with pytest.raises(InputError, match="not combine with stages: "):
            quick(SMART, **settings).fit(trial, "y")
    with pytest.raises(InputError, match="not combine with stages: "):
        quick(SMART).fit(trial, "y", event=np.ones(900))
    with pytest.raises(InputError, match="missing_outcome='model'"):
        quick(SMART).fit(trial, trial["y"].mask(trial.index == 3))
    with pytest.raises(InputError, match="stage= must name one of 'a1', 'a2'"):
        smart.predict(trial)
    with pytest.raises(InputError, match="earlier treatment 'a1' is blank"):
        smart.predict(trial.assign(a1=None), "a2")


def test_treatments_that_vary_among_the_ineligible_draw_a_warning():
    table = investment(300, 0).assign(ill=np.arange(300) % 2)
    with pytest.warns(DataWarning, match="not eligible"):
        quick([INVEST[0], replace(INVEST[1], eligible="ill")]).fit(table, "y")


@pytest.mark.slow
def test_a_saved_regime_decides_and_refits_as_it_did(trial, tmp_path):
    stages = [replace(SMART[0], rule="linear", cost={"drug": np.float64(0.1)}, control="therapy"), SMART[1]]
    regime = quick(stages).fit(trial, "y")
    regime.save(tmp_path / "regime")
    loaded = DynamicODRL.load(tmp_path / "regime")
    assert (loaded.stages, loaded.describe()) == (stages, regime.describe())
    for name in ("a1", "a2"):
        assert (loaded.predict(trial, name) == regime.predict(trial, name)).all()
    assert loaded.fit(trial, "y").describe() == regime.describe()
    with pytest.raises(ModelFileError, match=r"DynamicODRL\.load"):
        ODRL.load(tmp_path / "regime")
    with pytest.raises(ModelFileError, match=r"with ODRL\.load"):
        DynamicODRL.load(FIXTURE.parents[1] / "format1" / "tree")


@pytest.mark.parametrize("own_stages", [1, 2])
@pytest.mark.slow
def test_a_regime_with_the_users_nets_loads_into_their_copies(own_stages, tmp_path):
    def nets():
        return dict([("a1", torch.nn.Linear(1, 1)), ("a2", torch.nn.Linear(4, 1))][:own_stages])

    rules = {name: NetRule(net=net, trainer={"max_steps": 5}) for name, net in nets().items()}
    table = investment(200, 0)
    regime = quick([replace(stage, rule=rules.get(stage.treatment)) for stage in INVEST]).fit(table, "y")
    regime.save(tmp_path / "regime")
    with pytest.raises(ModelFileError, match="net="):
        DynamicODRL.load(tmp_path / "regime")
    loaded = DynamicODRL.load(tmp_path / "regime", net=nets() if own_stages == 2 else nets()["a1"])
    for k in (0, 1):
        np.testing.assert_allclose(loaded.regime_.decide(table, k)[1], regime.regime_.decide(table, k)[1])
    assert "Your own module" in loaded.fit(table, "y").describe()


@pytest.mark.slow
def test_a_trials_propensity_can_be_left_out_for_records_that_were_not_randomised():
    regime = quick([INVEST[0], replace(INVEST[1], propensity=0.5)]).fit(investment(300, 0), "y")
    records = investment(600, 1, lambda s: expit(2 * s))
    with pytest.warns(ValidityWarning, match="propensit"):
        assert regime.evaluate(records, "y").stages["lowest_propensity"][1] == 0.5
    report = regime.evaluate(records, "y", propensity={"a2": None})
    assert report.stages["lowest_propensity"][1] != 0.5
    assert not any("supplied" in text for text in report.notes)


def test_a_change_of_units_draws_a_warning_that_names_the_stage(smart, trial):
    with pytest.warns(DataWarning, match="stage 'a1': Column 'x.' is unlike"):
        smart.predict(100 * trial[["x1", "x2"]], "a1")


def test_the_regime_saved_in_format_2_decides_as_it_did():
    regime, rows = DynamicODRL.load(FIXTURE), pd.read_csv(FIXTURE / "rows.csv")
    for k, expected in enumerate(json.loads((FIXTURE / "expected.json").read_text())):
        assert regime.predict(rows, regime.stages[k].treatment).tolist() == expected["decisions"]
        np.testing.assert_allclose(regime.regime_.decide(rows, k)[1], np.array(expected["scores"], float))


@pytest.mark.slow
def test_each_stage_has_its_own_log_and_a_fit_without_a_seed_resumes(tmp_path, capsys):
    net = NetRule((4,), penalty=1.0, n_folds=2, trainer={"max_steps": 4})
    regime, table = quick(INVEST, rule=net, random_state=None, verbose=True), investment(120, 0)
    scores = regime.fit(table, "y", workdir=tmp_path).regime_.decide(table, 0)[1]
    assert {log.parent.name for log in tmp_path.glob("tensorboard/*/events*")} == {
        "rule-stage-1",
        "rule-stage-2",
    }
    assert "Stage 1 of 2" in capsys.readouterr().err
    np.testing.assert_allclose(regime.fit(table, "y", workdir=tmp_path).regime_.decide(table, 0)[1], scores)


def test_the_long_layout_converts_to_the_wide_one():
    wide = investment(30, 0).rename(columns={"x": "x_1", "a1": "a_1", "s": "x_2", "a2": "a_2"})
    wide.loc[:4, ["x_2", "a_2"]] = np.nan
    long = pd.wide_to_long(wide.rename_axis("id").reset_index(), ["x", "a"], "id", "visit", "_").dropna()
    long = long.reset_index().sample(frac=1, random_state=0)
    converted = from_long(long, person="id", stage="visit", constant=["y"]).sort_index()
    np.testing.assert_array_equal(converted[wide.columns], wide)
    with pytest.raises(InputError, match="varies for person"):
        from_long(long, person="id", stage="visit", constant=["x"])
    with pytest.raises(InputError, match="are repeated"):
        from_long(pd.concat([long, long[:1]]), person="id", stage="visit")
