"""Limits beside a DataModule, a trained module, a baseline arm and tailoring."""

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Trainer

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.errors import InputError
from odrl_torch.limits import Harm, Parity, Share, Spend

pytestmark = pytest.mark.usefixtures("brief_effects")

RNG, N = np.random.default_rng(0), 300
X = pd.DataFrame({"need": RNG.normal(size=N), "fee": RNG.uniform(1, 2, N), "sex": RNG.choice(["f", "m"], N)})
ARM = np.arange(N) % 2
Y = ARM * (1 + 2 * X.need) + RNG.normal(0, 0.5, N)
WITH_HARM = X.assign(bleed=RNG.random(N))[["bleed", *X]]


def datamodule(table=X, **settings):
    columns = {"treatment": ARM, "propensity": 0.5}
    return CrossFitDataModule(table, Y, **columns, nuisance="linear", random_state=0, **settings)


@pytest.mark.slow
def test_a_fit_to_a_datamodule_keeps_the_limits_of_both():
    policy = ODRL("linear", budget=0.6).fit(datamodule(limits=[Spend(0.3, price="fee")], denoise=False))
    assert 0.25 < np.mean(X.fee * policy.predict(X)) <= 0.3
    assert (policy.budget, policy.summary_["denoised"]) == (0.6, False)
    policy = ODRL("linear", limits=[Parity("sex", 0.1)]).fit(datamodule(budget=0.2))
    assert 0.15 < policy.predict(X).mean() <= 0.2


@pytest.mark.parametrize("other", [Harm("fee", 0.1), Share(1, 0.5)], ids=str)
def test_limits_that_oppose_the_datamodules_are_refused(other):
    with pytest.raises(InputError, match="The DataModule was made with limits="):
        ODRL("linear", limits=[other]).fit(datamodule(WITH_HARM, limits=[Harm("bleed", 0.1)]))


@pytest.mark.parametrize("tailor", [1, [1], np.array([1, 2])], ids=str)
def test_positions_that_a_harm_would_move_are_refused(tailor):
    with pytest.raises(InputError, match="tailor= cannot give positions"):
        datamodule(WITH_HARM, limits=[Harm("bleed", 0.1)], tailor=tailor)
    assert datamodule(WITH_HARM, limits=[Harm("bleed", 0.1)], tailor=["need"]).feature_names == ["need"]


def test_a_price_column_that_is_named_like_a_number_is_refused():
    with pytest.raises(InputError, match="a number or the name of a column"):
        Spend(1, price="2024")


@pytest.mark.slow
def test_a_cautious_policy_refuses_to_allocate_without_its_caution():
    policy = ODRL("linear", baseline=0).fit(datamodule())
    with pytest.raises(InputError, match="until the evidence moves them"):
        policy.allocate(X, limits=[Share(1, 0.9)])
    assert (policy.predict(X, budget=0.9) <= policy.predict(X)).all()


def test_a_baseline_of_false_is_not_taken_for_the_arm_0():
    with pytest.raises(InputError, match="but got False"):
        ODRL("linear", baseline=False).fit(datamodule())


@pytest.mark.slow
@pytest.mark.parametrize("learnt", [True, False])
def test_a_trained_module_keeps_limits_when_saved_and_refuses_others(learnt, tmp_path):
    limits = {"limits": [Spend(0.3, price="fee"), Parity("sex", 0.03)]}
    data = datamodule(**limits if learnt else {})
    module = ODRLModule(data.n_features, random_state=0)
    Trainer(max_steps=60, accelerator="cpu", logger=False, enable_checkpointing=False).fit(module, data)
    ODRL.from_module(module, data, **{} if learnt else limits).save(tmp_path / "model")
    policy = ODRL.load(tmp_path / "model")
    for treated in (policy.predict(X), policy.allocate(X)):
        assert 0.25 < np.mean(X.fee * treated) <= 0.3
        assert np.ptp(pd.Series(treated).groupby(X.sex).mean()) <= 0.04
        assert X.need[treated == 1].mean() > 1
    with pytest.raises(InputError, match="learnt under the limits"):
        ODRL.from_module(module, datamodule(**{} if learnt else limits))
