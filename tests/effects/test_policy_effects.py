from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from odrl_torch import ODRL
from odrl_torch.cli import main
from odrl_torch.errors import InputError
from odrl_torch.rules import KernelRule, TreeRule

RELEASED = Path(__file__).parents[1] / "fixtures" / "format1"


def trial(n=390, arms=2):
    """The effects are 10 + 20 a and -30 b."""
    rng = np.random.default_rng(0)
    X, arm = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=list("abc")), rng.integers(arms, size=n)
    effects = np.column_stack([np.zeros(n), 10 + 20 * X["a"], -30 * X["b"]])
    y = 5 * X["c"].to_numpy() + effects[np.arange(n), arm] + rng.normal(size=n)
    return X, y, arm, effects[:, 1:arms].squeeze()


def error(policy, X, effects):
    return np.sqrt(np.mean((policy.effect(X) - effects) ** 2))


@pytest.mark.parametrize("rule", ["net", "linear", TreeRule(1), KernelRule(n_landmarks=12, adaptive=False)])
def test_every_rule_class_gives_effects_in_the_outcomes_units_and_saves_them(rule, tmp_path):
    X, y, arm, effects = trial()
    policy = ODRL(rule, "linear", random_state=0).fit(X, y, treatment=arm, propensity=0.5)
    assert error(policy, X, effects) < 1.5
    policy.save(tmp_path)
    np.testing.assert_array_equal(ODRL.load(tmp_path).effect(X), policy.effect(X))


@pytest.mark.parametrize(
    ("settings", "cost"),
    [
        ({"higher_is_better": False}, None),
        ({"budget": 0.2}, None),
        ({}, 8),
        ({"objective": "retargeting"}, None),
    ],
)
def test_neither_the_direction_a_budget_a_cost_nor_the_objective_changes_an_effect(settings, cost):
    X, y, arm, _ = trial()
    plain = ODRL("linear", "linear", random_state=0).fit(X, y, treatment=arm)
    other = ODRL("linear", "linear", random_state=0, **settings).fit(X, y, treatment=arm, cost=cost)
    np.testing.assert_allclose(other.effect(X), plain.effect(X), atol=1e-3)


@pytest.mark.parametrize("rule", ["linear", TreeRule(1)])
def test_each_further_arm_has_a_column_of_effects_against_the_control(rule):
    X, y, arm, effects = trial(570, arms=3)
    policy = ODRL(rule, "linear", random_state=0).fit(X, y, treatment=arm)
    assert policy.effect(X).shape == (570, 2)
    assert error(policy, X, effects) < 2


def test_a_tailored_effect_averages_over_what_the_rule_cannot_read():
    X, y, arm, _ = trial()
    policy = ODRL("linear", "linear", tailor=["b"], random_state=0).fit(X, y, treatment=arm)
    assert error(policy, X[["b"]], 10) < 2


def test_the_effect_on_a_yes_or_no_outcome_is_a_change_in_the_chance_of_the_good_one():
    X, y, arm, _ = trial()
    policy = ODRL("linear", "linear", good_outcome=0, random_state=0).fit(X, 1 * (y > 8), treatment=arm)
    assert policy.effect(X).mean() < -0.3
    assert policy.effect(4 * X).min() == -1


def test_a_released_model_says_why_it_has_no_effects(capsys):
    with pytest.raises(InputError, match=r"holds no effects.*Fit it again"):
        ODRL.load(RELEASED / "tree").effect(pd.read_csv(RELEASED / "rows.csv"))
    assert main(["predict", str(RELEASED / "tree"), str(RELEASED / "rows.csv"), "--effect"]) == 2
    assert "holds no effects" in capsys.readouterr().err


@pytest.mark.parametrize(("arms", "names"), [(2, ["effect"]), (3, ["effect 1", "effect 2"])])
def test_the_command_line_adds_the_effects_as_columns(arms, names, tmp_path):
    X, y, arm, _ = trial(arms=arms)
    policy = ODRL(TreeRule(0), "linear", random_state=0).fit(X, y, treatment=arm)
    policy.save(tmp_path)
    X.to_csv(tmp_path / "new.csv", index=False)
    command = ["predict", tmp_path, tmp_path / "new.csv", "--out", tmp_path / "out.csv", "--overwrite"]
    assert main([*map(str, command), "--effect"]) == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv")[names].squeeze(), policy.effect(X), atol=1e-9
    )
    assert main(list(map(str, command))) == 0  # the rule itself reads no column
    assert pd.read_csv(tmp_path / "out.csv").shape == (len(X), 2)
