"""Money, places, harm and parity, alone and together."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from odrl_torch import ODRL
from odrl_torch.errors import BudgetWarning, InputError
from odrl_torch.limits import Harm, Parity, Share, Spend
from odrl_torch.policy.allocation import Allocation
from odrl_torch.rules import AutoRule, KernelRule, LinearRule, NetRule, TreeRule
from tests.limits.test_programme import optimum

pytestmark = [pytest.mark.usefixtures("brief_effects"), pytest.mark.slow]

ARMS = np.array(["none", "call", "sms"])
PRICE = {"sms": 0.2, "call": "fee"}
LIMITS = [Spend(0.25, price=PRICE), Share("call", 0.15), Harm("bleed", 0.03), Parity("sex", 0.05)]


class Campaign:
    """A trial of three arms, in which women gain more, and the old are harmed by a call."""

    def __init__(self, n=1500, seed=0):
        rng = np.random.default_rng(seed)
        woman, age, need = rng.random(n) < 0.4, rng.uniform(0, 1, n), rng.normal(size=n)
        fee, self.arm = rng.uniform(0.5, 1.5, n), rng.integers(3, size=n)
        self.X = pd.DataFrame({"sex": np.where(woman, "f", "m"), "age": age, "need": need, "fee": fee})
        self.X["height"] = rng.normal(-2 * woman)
        self.gains = np.column_stack([0 * age, 1 + need + woman + age, 0.3 + 0.4 * need + 0.5 * woman])
        harms, treated = np.column_stack([0 * age, 0.5 * age, 0.02 + 0 * age]), np.array([0, 1, 1])
        gap = np.outer(woman / woman.mean() - ~woman / (~woman).mean(), treated)
        money = np.column_stack([0 * fee, fee, 0.2 + 0 * fee])
        self.uses = np.array(np.broadcast_arrays(money, [0, 1, 0], harms, gap, -gap))
        self.y = self.at(self.gains, self.arm) + 0.3 * rng.normal(size=n)
        self.table = self.X.assign(bleed=self.at(harms, self.arm) + 0.05 * rng.normal(size=n))

    def at(self, table, arms):
        return table[..., np.arange(len(arms)), arms]

    def results(self, labels):
        """The true mean gain, and the true uses of the four limits."""
        arms = (labels[:, None] == ARMS).argmax(axis=1)
        uses = self.at(self.uses, arms).mean(axis=1)
        return self.at(self.gains, arms).mean(), np.r_[uses[:3], uses[3:].max()]

    def fit(self, rule="linear", limits=LIMITS, columns=None, **settings):
        X = self.table if any(isinstance(limit, Harm) for limit in limits) else self.X
        policy = ODRL(rule, "linear", limits=limits, random_state=0, **settings)
        return policy.fit(X, self.y, treatment=ARMS[self.arm], propensity=1 / 3, **columns or {})


STUDY, NEW = Campaign(), Campaign(3000, 1)
BOUNDS = np.array([0.25, 0.15, 0.03, 0.05])


@pytest.fixture(scope="module")
def policy(brief_effects):
    return STUDY.fit()


@pytest.fixture(scope="module")
def best():
    return optimum(NEW.gains, NEW.uses, np.r_[BOUNDS, 0.05])[0]


@pytest.mark.parametrize(
    ("rule", "settings", "share"),
    [
        ("linear", {}, 0.95),
        ("linear", {"denoise": False}, 0.9),
        (NetRule(trainer={"max_steps": 150}), {}, 0.92),
        (KernelRule(n_landmarks=30, penalty=1e-4, bandwidth=3.0, adaptive=False), {}, 0.8),
        (AutoRule([TreeRule(1), LinearRule()]), {}, 0.85),
        (TreeRule(2, max_bins=32), {}, 0.65),
        (TreeRule(2, max_bins=32, prune=True), {}, 0.6),
    ],
    ids=str,
)
def test_every_rule_class_keeps_four_limits_at_once_and_gains_nearly_the_most(rule, settings, share, best):
    policy = STUDY.fit(rule, **settings)
    assert (STUDY.results(policy.predict(STUDY.X))[1] <= np.add(BOUNDS, [1e-9, 1e-9, 0.003, 1e-9])).all()
    gain, uses = NEW.results(policy.predict(NEW.X))
    assert (uses <= np.add(BOUNDS, [0.03, 0.03, 0.007, 0.06])).all()
    assert gain >= share * best


def test_a_harm_is_no_covariate_and_the_summary_has_each_limits_use_and_price(policy):
    assert "bleed" not in policy.feature_names_in_
    facts = policy.summary_["limits"]
    uses = STUDY.results(policy.predict(STUDY.X))[1]
    np.testing.assert_allclose([one["use"] for one in facts], uses, atol=0.003)
    prices = optimum(STUDY.gains, STUDY.uses, np.r_[BOUNDS, 0.05])[1]
    np.testing.assert_allclose([one["price"] for one in facts], prices[:4], rtol=0.25, atol=0.1)


def test_a_tree_under_limits_decides_as_it_prints():
    policy = STUDY.fit(TreeRule(2, max_bins=16), LIMITS[:2])
    leaves = policy.rule_.rule_.to_dict()["leaves"]
    counts = pd.DataFrame(leaves).groupby("label")["rows"].sum()
    assert counts.to_dict() == pd.Series(policy.predict(STUDY.X)).value_counts().to_dict()
    assert "added to the score" not in policy.describe()


def test_a_rule_that_may_not_read_the_group_meets_parity_through_other_covariates():
    tailor, room = ["need", "height"], Spend(0.1, price={"sms": 0.2, "call": 1})
    free_gap = STUDY.results(STUDY.fit(limits=[room], tailor=tailor).predict(STUDY.X[tailor]))[1][3]
    policy = STUDY.fit(limits=[room, Parity("sex", 0.02)], tailor=tailor)
    uses = STUDY.results(policy.predict(STUDY.X[tailor]))[1]
    assert 0 < uses[3] <= 0.02 < 0.08 < free_gap
    assert policy.summary_["limits"][0]["use"] > 0.095


def test_limits_are_on_weighted_means():
    weight = np.where(STUDY.X.need > 0, 3.0, 1.0)
    columns = {"sample_weight": weight, "groups": np.arange(len(weight)) // 5}
    policy = STUDY.fit(limits=[Share("call", 0.2)], columns=columns)
    assert 0.195 < np.average(policy.predict(STUDY.X) == "call", weights=weight) <= 0.2


def test_a_censored_outcome_can_have_a_limit_on_harm():
    time, limits = np.exp(STUDY.y / 3), [Harm("bleed", 0.03)]
    lost = np.random.default_rng(0).exponential(10, len(time))
    policy = ODRL("linear", "linear", horizon=3, limits=limits, random_state=0)
    policy.fit(STUDY.table, np.minimum(time, lost), treatment=ARMS[STUDY.arm], event=time <= lost)
    assert NEW.results(policy.predict(NEW.X))[1][2] == pytest.approx(0.03, abs=0.006)


def test_a_limit_on_the_control_treats_people_whom_treatment_would_not_help():
    policy = STUDY.fit(limits=[Share("none", 0.02)])
    assert np.mean(policy.predict(STUDY.X) == "none") == 0.02


def test_limits_that_do_not_bind_change_nothing():
    loose = STUDY.fit(limits=[Spend(5, price=PRICE), Parity("sex", 0.9)])
    np.testing.assert_array_equal(
        loose.decision_function(NEW.X), STUDY.fit(limits=[]).decision_function(NEW.X)
    )
    assert [one["price"] for one in loose.summary_["limits"]] == [0, 0]


def test_only_the_limits_in_conflict_are_named():
    limits = [Parity("sex", 0.1), Share("none", 0.2), Share("call", 0.5), Spend(0.1, price=PRICE)]
    with pytest.raises(InputError, match=r"meet Share\(arm='none', share=0.2\) and Spend\(.*\) together"):
        STUDY.fit(limits=limits)
    with pytest.raises(InputError, match=r"meet Harm\(column='bleed', increase=-0.1\)\. Loosen it"):
        STUDY.fit(limits=[Share("call", 0.5), Harm("bleed", -0.1)])


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (lambda: Spend(-1, price=1), "at least 0"),
        (lambda: Spend(1, price=np.ones(3)), "must be a column of X"),
        (lambda: Spend(1, price={"sms": 1}), "no price for 'call'"),
        (lambda: Spend(1, price="fees"), "Did you mean 'fee'"),
        (lambda: Spend(1, price="need"), "must be 0 or more"),
        (lambda: Spend(1, price="sex"), "should hold numbers"),
        (lambda: Share("cal", 0.1), "Did you mean 'call'"),
        (lambda: Share("call", 10), "from 0 to 1"),
        (lambda: Parity("age", 0.1), "up to 10 groups"),
        (lambda: Harm("bled", 0.1), "Did you mean 'bleed'"),
        (lambda: {"spend": 1}, "takes the keys"),
        (lambda: 0.2, "Each limit must be"),
    ],
)
def test_a_limit_that_cannot_be_read_is_refused_with_the_reason(limit, message):
    with pytest.raises(InputError, match=message):
        STUDY.fit(limits=[limit()])


def test_parity_holds_between_several_groups_which_must_be_labels():
    X = STUDY.X.assign(band=np.digitize(STUDY.X.need, [-0.5, 0.5]))
    policy = ODRL("linear", "linear", budget=0.4, limits=[Parity("band", 0.1)], random_state=0)
    with pytest.raises(InputError, match="Make the column categorical"):
        policy.fit(X, STUDY.y, treatment=ARMS[STUDY.arm])
    X = X.astype({"band": "category"})
    treated = pd.Series(policy.fit(X, STUDY.y, treatment=ARMS[STUDY.arm]).predict(X) != "none")
    assert np.ptp(treated.groupby(X.band, observed=True).mean()) <= 0.1
    assert 0.38 < treated.mean() <= 0.4


def test_a_saved_policy_keeps_its_limits_decisions_and_allocations(policy, tmp_path):
    policy.save(tmp_path)
    loaded = ODRL.load(tmp_path)
    assert loaded.limits == clone(policy).limits == LIMITS
    assert loaded.describe() == policy.describe()
    assert loaded.rule_.describe(labels=ARMS.tolist()) == policy.rule_.describe(labels=ARMS.tolist())
    np.testing.assert_array_equal(loaded.decision_function(NEW.X), policy.decision_function(NEW.X))
    np.testing.assert_array_equal(loaded.allocate(NEW.X[:200]), policy.allocate(NEW.X[:200]))


def test_an_allocation_holds_money_and_places_exactly_and_parity_to_a_person(policy, best):
    gain, uses = NEW.results(policy.allocate(NEW.X))
    assert (uses <= np.add(BOUNDS, [0, 0, 0.004, 1 / 1000])).all()
    assert gain > 0.97 * best


def test_a_batch_in_parts_under_a_total_sum_is_allocated_as_the_whole_is(policy):
    batch, plan = NEW.X[:300], Allocation(policy.policy_, total=30)
    arms, gains = plan.solve([plan.read(batch[plan.columns][rows]) for rows in (slice(7), slice(7, None))])
    np.testing.assert_array_equal(
        ARMS[arms], policy.allocate(batch, limits=[Spend(0.1, price=PRICE), *LIMITS[1:]])
    )
    np.testing.assert_allclose(gains, NEW.at(np.c_[np.zeros(300), policy.effect(batch)], arms), atol=1e-5)


@pytest.mark.parametrize("n", [1, 2, 7, 50])
def test_a_batch_of_any_size_is_allocated_within_its_money_and_places(policy, n):
    batch = NEW.X[:n]
    arms = policy.allocate(batch)
    assert np.sum(batch.fee * (arms == "call") + 0.2 * (arms == "sms")) <= 0.25 * n
    assert np.sum(arms == "call") <= 0.15 * n


def test_a_batch_can_have_other_limits_and_prices_that_the_fit_never_saw():
    policy, batch = STUDY.fit(limits=[]), NEW.X.assign(postage=NEW.X.age + 0.1)
    arms = policy.allocate(batch, limits=[Spend(0.1, price={"sms": "postage", "call": 2})])
    assert 0.1 - 2 / len(batch) < np.mean(batch.postage * (arms == "sms") + 2 * (arms == "call")) <= 0.1
    assert set(policy.allocate(batch, limits=[Share("sms", 1)], cost={"sms": 0, "call": 99})) == {
        "none",
        "sms",
    }
    with pytest.raises(InputError, match="no model of the harm"):
        policy.allocate(batch, limits=[Harm("bleed", 0.1)])
    with pytest.raises(InputError, match="fitted without limits"):
        policy.allocate(batch)


def test_a_batch_that_costs_more_than_the_fit_did_draws_a_warning():
    policy = STUDY.fit(limits=[Spend(0.25, price=PRICE)], tailor=["need"])
    with pytest.warns(BudgetWarning, match="spend for each person is 0.*over the limit of 0.25"):
        policy.predict(NEW.X.assign(fee=3 * NEW.X.fee))
