"""Where two features are used together, the answer is right or the combination is refused."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from odrl_torch import ODRL, DynamicODRL, Stage
from odrl_torch.cli import main
from odrl_torch.errors import DataWarning, InputError, ValidityWarning
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.fitting.estimators import read_as
from odrl_torch.report import html_report

pytestmark = pytest.mark.usefixtures("brief_effects")

QUICK = {"rule": "linear", "nuisance": "linear", "random_state": 0}
STAGES = [Stage("a", ["u", "v", "w"]), Stage("b")]


def trial(n, seed):
    """Treatment adds 1 to y for everyone. The time is censored at random."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["u", "v", "w"])
    table["a"], table["b"] = rng.integers(2, size=(2, n))
    table["y"] = table["a"] + rng.normal(size=n)
    time, censoring = rng.exponential(np.exp(table["a"] / 2)), rng.exponential(4, n)
    return table.assign(time=np.minimum(time, censoring), status=1 * (time <= censoring))


def covariates(table):
    return table[["u", "v", "w"]]


def visits(seed):
    """Four rows for each person, whose covariates are measured with a little error."""
    table = trial(100, seed).loc[np.arange(400) // 4].reset_index(drop=True)
    table[["u", "v", "w"]] += np.random.default_rng(seed).normal(0, 0.01, (400, 3))
    return table


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.slow
def test_the_toc_curve_ranks_by_gain_net_of_a_cost_that_varies(crossed):
    def columns(table):
        cost = 1 + table["u"].clip(-1, 1)
        return {"X": covariates(table), "y": table["y"], "treatment": table["a"], "cost": cost}

    policy, new = ODRL(**QUICK).fit(**columns(trial(300, 0))), columns(trial(450, 1))
    report = cross_evaluate(policy, **new, n_folds=3) if crossed else policy.evaluate(**new)
    assert report.toc.autoc.value > 0.4  # the best ranking has 0.59


@pytest.mark.slow
def test_test_rows_play_no_part_in_a_policy_from_a_module():
    from lightning.pytorch import Trainer

    from odrl_torch import CrossFitDataModule, ODRLModule

    def served(y, seed=0):
        known = {"propensity": 0.5, "outcome_mean": np.zeros(300), "test_share": 0.3, "random_state": seed}
        return CrossFitDataModule(X, y, treatment=table["a"], **known)

    table = trial(300, 0)
    X, module = covariates(table), ODRLModule(3, random_state=0)
    data = served(table["y"])
    Trainer(max_steps=2, barebones=True, accelerator="cpu").fit(module, data)
    other = served(table["y"] + 5 * data.is_test * table["a"] * table["u"])
    policy, changed = (ODRL.from_module(module, each) for each in (data, other))
    np.testing.assert_array_equal(policy.effect(X), changed.effect(X))
    assert policy.summary_["n_rows"] == 210
    with pytest.raises(InputError, match="'random_state': 0"):  # its test rows would have trained the module
        ODRL.from_module(module, served(table["y"], seed=1))


@pytest.mark.slow
def test_a_sketch_that_is_turned_off_after_the_fit_is_not_saved(tmp_path):
    table = trial(100, 0)
    policy = ODRL(**QUICK).fit(covariates(table), table["y"], treatment=table["a"])
    for k, model in enumerate([policy, DynamicODRL(STAGES, **QUICK).fit(table, "y")]):
        for sketch in (True, False):
            model.set_params(sketch=sketch).save(tmp_path / str(k), overwrite=True)
            assert ('"bits"' in (tmp_path / str(k) / "model.json").read_text()) == sketch


@pytest.mark.slow
def test_cross_evaluation_says_that_a_loaded_policy_has_lost_its_nuisance_models(tmp_path):
    table = trial(100, 0)
    columns = {"X": covariates(table), "y": table["y"], "treatment": table["a"]}
    policy = ODRL("linear", {"propensity": "linear", "outcome": Ridge()}, random_state=0).fit(**columns)
    with pytest.warns(ValidityWarning, match="not saved"):
        policy.save(tmp_path)
    with pytest.warns(ValidityWarning, match=r"not saved \(Ridge\)"):
        cross_evaluate(ODRL.load(tmp_path).set_params(nuisance="linear"), **columns, n_folds=2)


@pytest.mark.slow
def test_people_who_repeat_get_no_interval_for_a_regime():
    table = trial(200, 0)
    table["y"] += 3 * table["a"] * table["u"]  # a constant regime's gain over itself would be known exactly
    regime = DynamicODRL(STAGES, **QUICK).fit(table, "y")
    with pytest.warns(ValidityWarning, match="gives no intervals"):
        report = regime.evaluate(visits(1), "y")
    assert all(np.isinf(each.std_error) for each in (report.estimate, *report.contrasts.values()))
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["ci"] == [None, None]
    assert "(no interval)" in str(report)
    assert "(no interval)" in html_report(report)


def survival(table):
    return {"X": covariates(table), "y": table["time"], "treatment": table["a"], "event": table["status"]}


@pytest.mark.slow
def test_people_who_repeat_get_no_interval_for_survival():
    policy = ODRL(**QUICK, horizon=1).fit(**survival(trial(200, 0)))
    with pytest.warns(ValidityWarning, match="gives no intervals"):
        curves = policy.evaluate(**survival(visits(1))).survival
    assert (curves["low"].max(), curves["high"].min()) == (0, 1)


@pytest.mark.parametrize("missing_outcome", ["model", "drop"])
def test_times_that_are_missing_only_for_events_draw_a_warning(missing_outcome):
    def doubts(missing):
        columns = survival(table) | {"y": table["time"].mask(missing)}
        with warnings.catch_warnings(record=True, action="always") as caught:
            read_as(ODRL(horizon=1, missing_outcome=missing_outcome), **columns)
        return [each for each in caught if "missing at random" in str(each.message)]

    table = trial(400, 0)
    assert doubts((table.index < 100) & (table["status"] == 1))
    assert not doubts(table.index < 100)


def test_a_missing_time_is_not_also_counted_as_censored():
    table = trial(200, 0)
    columns = survival(table) | {"y": table["time"].mask(table.index < 20)}
    facts = read_as(ODRL(horizon=1, missing_outcome="model"), **columns).facts()
    assert sum(facts["missing_by_arm"]) == 20
    assert sum(facts["censored_by_arm"]) == len(table[20:].query("status == 0 and time < 1"))


def test_an_evaluation_points_out_an_event_column_that_may_be_reversed():
    policy, new = ODRL(**QUICK, horizon=1).fit(**survival(trial(200, 0))), trial(200, 1)
    with pytest.warns(DataWarning, match="could mean the reverse"):
        policy.evaluate(**survival(new) | {"event": new["status"].rename("censored")})


def test_the_command_line_says_how_to_name_the_event(tmp_path, capsys):
    table = trial(200, 0)
    table.assign(status=table["status"] + 1).to_csv(tmp_path / "a.csv", index=False)
    flags = "--treatment a --outcome time --event status --horizon 1 --features u,v"
    assert main(["fit", str(tmp_path / "a.csv"), *flags.split(), "--out", str(tmp_path / "run")]) == 2
    assert "Name the one that marks the event with --cause" in capsys.readouterr().err


def test_a_column_that_is_dropped_cannot_come_back_as_text(tmp_path, capsys):
    trial(50, 0).assign(note="seen again").to_csv(tmp_path / "a.csv", index=False)
    flags = "--treatment a --outcome y --text note --drop Note"
    assert main(["fit", str(tmp_path / "a.csv"), *flags.split(), "--out", str(tmp_path / "run")]) == 2
    assert "but --drop names it" in capsys.readouterr().err


def test_a_target_is_refused_with_stages(tmp_path, capsys):
    (tmp_path / "a.yaml").write_text("data: a.csv\noutcome: y\nstages:\n- {treatment: a, covariates: u}\n")
    assert main(["fit", "--config", str(tmp_path / "a.yaml"), "--target", "survival"]) == 2
    assert "--target does not apply with stages" in capsys.readouterr().err
