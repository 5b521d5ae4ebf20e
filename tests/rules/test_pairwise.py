import numpy as np
import pytest

from benchmarks.arms import draw
from odrl_torch import ODRL
from odrl_torch.data.schema import as_covariates
from odrl_torch.data.study import make_study
from odrl_torch.errors import InputError
from odrl_torch.policy.pairwise import PairwiseScorer, list_pairs, standings
from odrl_torch.policy.released import Cut, control_margin
from odrl_torch.problems.gains import arm_rewards, make_sample, pair_gains
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.rules import AutoRule, LinearRule, TreeRule

pytestmark = pytest.mark.usefixtures("brief_effects")

CHANCES, MEANS = np.array([0.6, 0.3, 0.1]), np.array([0.0, 1.0, 1.5])


def population(chances=CHANCES, means=MEANS, **columns):
    """Rows in exact proportion and without noise, so that their means are expectations."""
    arm = np.repeat([0, 1, 2], [60, 30, 10])
    study = make_study(np.zeros((100, 1)), MEANS[arm], treatment=arm, **columns)
    return study, Nuisances(np.tile(chances, (100, 1)), np.zeros(100), np.tile(means, (100, 1)), arm * 0)


def test_each_pairs_gain_has_the_sign_of_its_effect_where_one_against_the_rest_does_not():
    study, nuisances = population()
    naive = (np.eye(3)[study.arm] - CHANCES) * (study.outcome - CHANCES @ MEANS)[:, None]
    assert naive.mean(axis=0).argmax() == 1
    for j, k in list_pairs(3):
        _, z, overlap = pair_gains(study, nuisances, j, k)
        assert z.sum() / (overlap.sum() / 2) == pytest.approx(MEANS[k] - MEANS[j])


def test_a_pairs_gain_is_orthogonal():
    def error(step):
        wrong = population(CHANCES + step * np.array([0, -1, 1]), MEANS + step * np.array([1, 3, 2]))
        return pair_gains(*wrong, 1, 2)[1].mean() - pair_gains(*population(), 1, 2)[1].mean()

    assert error(0.02) / error(0.01) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("wrong", [{}, {"chances": [0.2, 0.2, 0.6]}, {"means": [5.0, 0.0, -3.0]}])
def test_rewards_order_the_arms_if_either_nuisance_is_right(wrong):
    rewards, tilt = arm_rewards(*population(**wrong))
    np.testing.assert_allclose((rewards - rewards[:, :1]).mean(axis=0) / tilt.mean(), MEANS, atol=1e-12)


@pytest.mark.parametrize("chances", [[1 - 2e-9, 1e-9, 1e-9], [1.0, 0.0, 0.0]])
def test_no_weight_in_training_is_unbounded(chances):
    sample = make_sample(*population(chances, np.zeros(3)), "odrl", paired=True)
    assert np.abs(sample.z).max() <= MEANS.max()
    assert max(np.abs(pair.z).max() for pair in sample.pairs) <= 2 * MEANS.max()


def test_a_price_is_a_cost_on_every_arm_but_the_control():
    priced = make_sample(*population(), "odrl", paired=True).charged(
        lambda X: np.tile([0, 0.7, 0.7], (len(X), 1))
    )
    charged = make_sample(*population(cost=0.7), "odrl", paired=True)
    np.testing.assert_allclose(priced.z, charged.z, atol=1e-12)
    for one, other in zip(priced.pairs, charged.pairs, strict=True):
        np.testing.assert_allclose(one.z, other.z, atol=1e-12)


def test_an_arm_that_wins_all_its_pairs_is_chosen_and_otherwise_the_narrowest_loser():
    margins = np.random.default_rng(0).normal(size=(6, 200))
    for row, chosen in zip(margins.T, standings(margins, 4).argmax(axis=1), strict=True):
        defeats = np.zeros(4)
        for (j, k), margin in zip(list_pairs(4), row, strict=True):
            loser = j if margin > 0 else k
            defeats[loser] = max(defeats[loser], abs(margin))
        assert chosen == defeats.argmin()


@pytest.mark.parametrize("arms", [3, 4])
def test_the_control_wins_just_when_its_handicap_passes_the_margin(arms):
    margins = np.random.default_rng(0).normal(size=(len(list_pairs(arms)), 200))
    with_control = np.array([[earlier == 0] for earlier, _ in list_pairs(arms)])
    for step in (-1e-6, 1e-6):
        handicapped = margins - with_control * (control_margin(margins, arms) + step)
        assert set(standings(handicapped, arms).argmax(axis=1) == 0) == {step > 0}


@pytest.mark.parametrize("rule", [TreeRule(0), "linear"], ids=["tree", "linear"])
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.slow
def test_the_best_arm_is_found_although_it_is_the_rarest(rule, known):
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(2000, 2)), rng.choice(3, 2000, p=CHANCES)
    propensity = dict(enumerate(CHANCES)) if known else None
    policy = ODRL(rule, "linear", random_state=0)
    policy.fit(X, MEANS[arm] + 0.3 * rng.normal(size=2000), treatment=arm, propensity=propensity)
    assert set(policy.predict(X)) == {2}


@pytest.mark.filterwarnings("ignore:Limited overlap")
@pytest.mark.parametrize(
    ("case", "rule"),
    [("boxes/poor", TreeRule(max_bins=64)), ("smooth/poor", LinearRule(basis="polynomial", penalty=0))],
)
@pytest.mark.slow
def test_regret_vanishes_under_confounding(case, rule):
    fresh, regrets = draw(case, 5000, 1), []
    for n in (1000, 30_000):
        study = draw(case, n, 0)
        policy = ODRL(rule, "linear", n_folds=2, random_state=0).fit(study.X, study.y, treatment=study.arm)
        regrets.append(fresh.regret(policy.predict(fresh.X)))
    assert regrets[1] < min(0.02, regrets[0] / 3)


@pytest.mark.parametrize("rule", ["tree", "linear"])
@pytest.mark.slow
def test_arms_keep_their_labels_and_the_direction_and_control_change_no_decision(rule):
    study, labels = draw("boxes/good", 1500, 0), np.array(["pill", "diet", "walk"])
    columns = {
        "treatment": labels[study.arm],
        "propensity": dict(zip(labels, study.propensity.T, strict=True)),
    }
    policy = ODRL(rule, "linear", random_state=0).fit(study.X, study.y, **columns)
    mirrored = ODRL(rule, "linear", control="walk", higher_is_better=False, random_state=0)
    decisions = policy.predict(study.X)
    np.testing.assert_array_equal(mirrored.fit(study.X, -study.y, **columns).predict(study.X), decisions)
    np.testing.assert_array_equal(
        np.array(policy.labels_)[policy.decision_function(study.X).argmax(1)], decisions
    )
    assert set(decisions) == set(labels)
    assert ("Tree of depth at most 2" if rule == "tree" else "walk against pill") in policy.describe()


@pytest.mark.parametrize("rule", ["tree", "linear"])
def test_a_budget_counts_every_arm_but_the_control(rule):
    kind, arm = np.arange(1200) % 4, np.arange(1200) % 3
    effects = np.array([[0, 5, 1], [0, 1, 4], [0, 2, 1], [0, -1, -1]])
    policy = ODRL(TreeRule(3) if rule == "tree" else rule, "linear", budget=0.5, random_state=0)
    policy.fit(np.eye(4)[kind], effects[kind, arm], treatment=arm)
    assert policy.predict(np.eye(4)).tolist() == [1, 2, 0, 0]
    assert 1.9 < policy.price_ < 4
    assert policy.predict(np.eye(4), budget=0.25).tolist() == [1, 0, 0, 0]
    assert policy.predict(np.eye(4), budget=1).tolist() == [1, 2, 1, 0]


@pytest.mark.filterwarnings("ignore:Limited overlap")
@pytest.mark.slow
def test_what_cannot_work_with_more_arms_is_refused_by_name():
    study = draw("boxes/good", 200, 0)
    with pytest.raises(InputError, match="objective"):
        ODRL("tree", "linear", objective="retargeting").fit(study.X, study.y, treatment=study.arm)
    pairs = ODRL("auto", "linear", n_folds=2, denoise=False)
    with pytest.raises(InputError, match=r"1 against 0 failed.*clusters"):
        pairs.fit(study.X, study.y, treatment=study.arm, groups=np.arange(200) % 3)


@pytest.mark.parametrize("loss", ["robinson", "hinge", "logistic"])
@pytest.mark.slow
def test_a_larger_budget_gives_the_treatment_that_wins_head_to_head(loss):
    rng = np.random.default_rng(0)
    X, arm = rng.uniform(-1, 1, (1000, 3)), rng.integers(0, 3, 1000)
    y = (arm == 1) * (1 + X[:, 0]) - (arm == 2) + rng.normal(0, 0.5, 1000)
    policy = ODRL(LinearRule(loss, penalty=0.01), "linear", budget=0.1, random_state=0).fit(
        X, y, treatment=arm
    )
    for budget in (None, 0.5, 1):
        assert set(policy.predict(X, budget=budget)) <= {0, 1}
    assert np.mean(policy.predict(X, budget=1) == 1) > 0.8


def test_a_lowered_cut_admits_a_row_to_the_treatment_that_wins_head_to_head():
    X = np.zeros((4, 1))
    pairs = [TreeRule(0).fit(X, np.full(4, margin)).scorer_ for margin in (-1.2, -1.1, -1.0)]
    rule = PairwiseScorer(pairs[0].schema, 3, pairs)
    assert Cut(-5.0).apply(rule, as_covariates(X)).scores.argmax(axis=1).tolist() == [1] * 4


@pytest.mark.slow
def test_the_outcomes_units_change_no_decision_where_pairs_have_rules_of_different_classes():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(900, 3)), rng.integers(0, 3, 900)
    y = (arm == 1) * np.sign(X[:, 0]) + (arm == 2) * 2 * (X[:, 1] + X[:, 2]) + rng.normal(0, 0.3, 900)
    rule = AutoRule([TreeRule(1), LinearRule("logistic", penalty=0.01)])
    fits = [ODRL(rule, "linear", random_state=0).fit(X, unit * y, treatment=arm) for unit in (1, 1024)]
    assert len({pair.in_outcome_units for pair in fits[0].policy_.scorer.rules}) == 2
    np.testing.assert_allclose(*(fit.decision_function(X) for fit in fits), atol=1e-6)


@pytest.mark.parametrize("paired", [False, True])
def test_the_doubly_robust_objective_counts_every_row_alike_with_three_arms(paired):
    sample = make_sample(*population(means=[5.0, 0.0, -3.0]), "doubly_robust", paired)
    np.testing.assert_allclose((sample.z - sample.z[:, :1]).mean(axis=0), MEANS, atol=1e-12)
    np.testing.assert_allclose(sample.overlap, 2)
    if paired:
        assert sample.pairs[2].z.mean() == pytest.approx(MEANS[2] - MEANS[1])
