from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from odrl_torch import ODRL
from odrl_torch.data.schema import as_covariates
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.rules import AutoRule, KernelRule, LinearRule, NetRule, TreeRule, auto
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import make_folds

pytestmark = pytest.mark.usefixtures("brief_effects")

CHEAP = [TreeRule(1), TreeRule(2), "linear"]
QUICK_NET = NetRule(penalty=0.0, trainer={"max_steps": 60})


def draw(effect, n=500, p=3, noise=0.5):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (n, p))
    return x, effect(x.T) + noise * rng.standard_normal(n)


def chosen(rule):
    return rule.comparison_.query("chosen").candidate.item()


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (lambda x: 1.5 + x[0], "constant"),
        (lambda x: -1.5 + x[0], "constant"),
        (lambda x: np.sign(x[0]), "tree (depth=1)"),
        (lambda x: np.sign(x[0] * x[1]), "tree (depth=2)"),
        (lambda x: x.sum(axis=0), "linear"),
    ],
)
def test_the_simplest_class_that_holds_the_best_rule_is_chosen(effect, expected):
    x, z = draw(effect)
    rule = AutoRule(CHEAP, random_state=0).fit(x, z)
    assert chosen(rule) == expected
    assert np.mean(rule.predict(x) == np.sign(effect(x.T))) > 0.95
    np.testing.assert_array_equal(rule.decision_function(x), rule.rule_.decision_function(x))


@pytest.mark.slow
def test_the_defaults_find_a_curved_boundary_and_show_every_class():
    x, z = draw(lambda x: 3 * (0.6 - x[0] ** 2 - x[1] ** 2), n=300, p=2)
    rule = AutoRule(trainer={"max_steps": 100}, random_state=0).fit(x, z)
    names = ["constant", "tree (depth=1)", "tree (depth=2)", "linear", "net", "kernel (n_landmarks=160)"]
    assert rule.comparison_.candidate.tolist() == names
    assert isinstance(rule.rule_, NetRule | KernelRule)
    text = rule.describe("wait", "operate")
    assert text.startswith(rule.rule_.describe("wait", "operate"))
    assert [line.split("  ")[1] for line in text.splitlines() if "<- chosen" in line] == [chosen(rule)]


def test_the_table_is_plain_cross_validation_with_clustered_errors():
    x, z = draw(lambda x: x[0] * x[1] + 0.1, n=200)
    groups, weight = np.arange(200) // 5, np.linspace(0.5, 1.5, 200)
    candidates = [TreeRule(1), TreeRule(2), LinearRule(basis="polynomial", random_state=3)]
    rule = AutoRule(candidates, random_state=3).fit(x, z, groups=groups, sample_weight=weight)
    folds = make_folds(200, 5, groups=groups, seed=3)
    decisions = np.empty((4, 200))
    for k, candidate in enumerate([TreeRule(0), *candidates]):
        for inside in (folds == fold for fold in range(5)):
            others = {"sample_weight": weight[~inside], "groups": groups[~inside]}
            decisions[k, inside] = clone(candidate).fit(x[~inside], z[~inside], **others).predict(x[inside])
    rewards = decisions * z * weight
    behind = rewards[rewards.mean(axis=1).argmax()] - rewards
    by_cluster = behind.reshape(4, 40, 5).mean(axis=2)
    np.testing.assert_allclose(rule.comparison_.criterion, rewards.mean(axis=1))
    np.testing.assert_allclose(rule.comparison_.shortfall, behind.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(rule.comparison_.std_error, by_cluster.std(axis=1) / 39**0.5, atol=1e-12)


class SpareTheFlagged(LinearRule):
    def _fit(self, sample):
        return replace(super()._fit(sample), coef=np.array([-1.0]), intercept=0.5)


@pytest.mark.parametrize(("flagged", "simple"), [([-3], True), ([-3, -3, 2], True), ([-3, -3, -3], False)])
def test_the_simpler_rule_wins_while_it_is_behind_by_no_more_than_the_noise(flagged, simple):
    z = np.r_[np.ones(100 - len(flagged)), flagged]
    table = AutoRule([SpareTheFlagged()], random_state=0).fit(1.0 * (z != 1)[:, None], z).comparison_
    assert table.shortfall.tolist() == pytest.approx([-2 * sum(flagged) / 100, 0])
    assert table.chosen.tolist() == [simple, not simple]


@pytest.mark.parametrize(
    ("criteria", "expected"),
    [
        ([0.0, 0.0, 0.8, 0.9, 1.0, 1.0], "linear"),
        ([0.0, 0.0, 0.9, 0.8, 1.0, 1.0], "tree (depth=2)"),
        ([0.0, 0.7, 0.8, 0.9, 1.0, 1.0], "tree (depth=1)"),
    ],
)
def test_the_default_tree_and_linear_rule_count_as_equally_simple(monkeypatch, criteria, expected):
    figures = np.array(criteria), 1 - np.array(criteria), np.full(6, 0.5)
    monkeypatch.setattr(auto, "_held_out_scores", lambda rule, sample, *_: sample.z)
    monkeypatch.setattr(auto, "_compare", lambda *_: figures)
    assert chosen(AutoRule(random_state=0).fit(*draw(lambda x: x[0], n=50))) == expected


def test_rows_of_no_weight_and_the_scale_of_z_change_nothing():
    x, z = draw(lambda x: x[0] * x[1])
    plain = AutoRule(CHEAP, random_state=0).fit(x[:400], z[:400]).comparison_
    weighted = AutoRule(CHEAP, random_state=0).fit(x, 1e3 * z, sample_weight=np.arange(500) < 400).comparison_
    np.testing.assert_allclose(weighted.criterion, 1e3 * plain.criterion)
    assert weighted.chosen.tolist() == plain.chosen.tolist()


def test_no_gain_at_all_gives_a_constant():
    x, z = draw(lambda x: 0 * x[0], noise=0)
    assert chosen(AutoRule(CHEAP, random_state=0).fit(x, z)) == "constant"


def test_candidates_get_seeds_and_are_not_modified():
    x, z = draw(lambda x: x.sum(axis=0))
    given = LinearRule()
    assert clone(AutoRule([given], random_state=7)).fit(x, z).rule_.random_state == 7
    assert AutoRule([given], random_state=7).fit(x, z).rule_ is not given
    assert given.random_state is None
    assert AutoRule([LinearRule(random_state=1)], random_state=7).fit(x, z).rule_.random_state == 1


@pytest.mark.slow
def test_a_saved_policy_keeps_its_choice_its_table_and_its_candidates(tmp_path):
    study = simulate(3, 300, random_state=0)
    policy = ODRL(AutoRule([*CHEAP, QUICK_NET]), "linear", random_state=0)
    policy.fit(study.X, study.y, treatment=study.treatment).save(tmp_path / "model")
    loaded = ODRL.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.decision_function(study.X), policy.decision_function(study.X))
    assert loaded.describe() == policy.describe()
    refitted = clone(loaded).fit(study.X, study.y, treatment=study.treatment)
    pd.testing.assert_frame_equal(refitted.rule_.comparison_, policy.rule_.comparison_)


@pytest.mark.parametrize(
    "rule", [AutoRule(trainer={"max_stepz": 1}), AutoRule(["tree", NetRule(trainer={"max_stepz": 1})])]
)
def test_the_net_among_the_candidates_runs_the_first_stage(rule):
    with pytest.raises(InputError, match="max_steps"):
        rule.check_settings()


@pytest.mark.slow
def test_a_candidate_can_tune_itself_within_one_of_a_long_tables_two_folds(monkeypatch):
    monkeypatch.setattr("odrl_torch.stats.comparison._MANY_ROWS", 100)
    study = simulate(3, 400, random_state=0)
    policy = ODRL(AutoRule(["linear", TreeRule(1, prune=True)]), "linear", random_state=0)
    policy.fit(study.X, study.y, treatment=study.treatment)
    assert study.misclassification(policy.predict(study.X)) < 0.1


def test_a_large_sample_is_judged_on_two_folds_and_the_winner_gets_every_row(monkeypatch):
    monkeypatch.setattr("odrl_torch.stats.comparison._MANY_ROWS", 100)
    monkeypatch.setattr(auto, "_MOST_TRIAL_ROWS", 150)
    x, z = draw(lambda x: np.sign(x[0]) + 0.2)
    x[:, 0] += np.sign(x[:, 0])  # a gap, within which any threshold is right
    rule = AutoRule([TreeRule(1), QUICK_NET], random_state=0).fit(x, z)
    assert rule.comparison_.criterion[0] == pytest.approx(z[make_folds(500, 5, seed=0) < 2].mean())
    assert rule.rule_.to_dict()["tree"]["rows"] == 500


@pytest.mark.parametrize(
    ("n", "p", "label", "left_out"),
    [
        (1000, 30, "tree (depth=2)", [False, False]),
        (1000, 600, "tree (depth=2, lookahead=1, max_bins=256)", [False, False]),
        (20_000, 80, "tree (depth=2, max_bins=64)", [False, True]),
        (10, 2, "tree (depth=2)", [True, False]),
    ],
)
def test_default_candidates_are_scaled_down_or_left_out(n, p, label, left_out):
    x, z = draw(lambda x: x[0], n, p)
    sample, tree = Sample(as_covariates(x), z, np.ones(n)), TreeRule(2)
    assert [bool(auto._scale_down(rule, sample, 6)) for rule in (tree, KernelRule())] == left_out
    assert auto._label(tree) == label


def test_a_candidate_that_was_left_out_is_named(monkeypatch):
    monkeypatch.setattr(auto, "_MOST_KERNEL_ROWS", 50)
    rule = AutoRule(trainer={"max_steps": 10}, random_state=0).fit(*draw(lambda x: x[0], n=100))
    assert " ".join(rule.describe().split()).endswith("(n_landmarks=160) left out: slow above 50 rows")
    assert np.isnan(rule.comparison_.criterion.iloc[-1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"candidates": []}, "list of rules"),
        ({"candidates": "tree"}, "list of rules"),
        ({"candidates": ["tre"]}, "Did you mean 'tree'"),
        ({"candidates": ["tree"], "trainer": {"max_steps": 5}}, "add 'net'"),
        ({"candidates": ["net", TreeRule("deep")]}, "depth"),
        ({"n_folds": 1}, "n_folds"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        AutoRule(**settings).fit(*draw(lambda x: x[0], n=50))
