"""From a trained module or its checkpoint to a policy, and on to other rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.callbacks import MagnitudePruning, WeightClipping
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError, ValidityWarning
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.rules import NetRule

pytestmark = pytest.mark.filterwarnings("ignore:.*never saw|.*did not see|.*unseen")
QUICK = {"nuisance": "linear", "random_state": 0}


def month(channels, seed, **settings):
    """Only those who are reached by phone gain from an offer."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"channel": rng.choice(channels, 300), "x": rng.normal(size=300)})
    offered = np.arange(300) % 2
    y = offered * np.where(X.channel == "phone", 2, -2) + rng.normal(size=300)
    columns = {"treatment": np.where(offered, "offer", "none"), "propensity": 0.5}
    return X, y, columns, CrossFitDataModule(X, y, **columns, **QUICK | settings)


@pytest.fixture
def january(make_trainer, tmp_path):
    data, trainer = month(["mail", "phone", "web"], 0)[-1], make_trainer(max_epochs=3)
    trainer.fit(ODRLModule(data.n_features, random_state=0), data)
    trainer.save_checkpoint(tmp_path / "january.ckpt")
    return tmp_path / "january.ckpt"


@pytest.mark.slow
def test_a_checkpoint_decides_saves_and_evaluates_without_its_data(january, tmp_path):
    policy = ODRL.from_module(ODRLModule.load_from_checkpoint(january, weights_only=True))
    X, y, columns, _ = month(["phone", "web"], 1)
    policy.save(tmp_path / "model")
    for one in (policy, ODRL.load(tmp_path / "model")):
        assert (
            one.predict(X[["x", "channel"]]).tolist()
            == np.where(X.channel == "phone", "offer", "none").tolist()
        )
        assert "offer" in one.describe()
        with pytest.raises(InputError, match="already been trained"):
            cross_evaluate(one, X, y, **columns)
    assert policy.effect(X)[X.channel == "phone"].mean() == pytest.approx(2, abs=0.5)
    gain = next(iter(policy.evaluate(X, y, **columns).contrasts.values()))
    assert gain.value > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("channels", [["app", "mail", "phone"], ["phone", "web"]], ids=str)
def test_other_levels_are_realigned_to_decide_and_refused_to_train(january, make_trainer, channels):
    X, *_, february = month(channels, 1, test_share=0.3)
    module, loading = ODRLModule(4), {"ckpt_path": january, "weights_only": True}
    treated = torch.cat(make_trainer().predict(module, february, **loading)).numpy() >= 0
    known = X.channel != "app"
    np.testing.assert_array_equal(treated[known], X.channel[known] == "phone")
    (figures,) = make_trainer().test(module, february, verbose=False)
    assert figures["test/share_treated"] == pytest.approx(treated[february.is_test].mean())
    for attempt in (
        lambda: make_trainer(max_epochs=1).fit(module, february),
        lambda: make_trainer().predict(module, month(channels, 1)[-1].predict_dataloader()),
        lambda: ODRL.from_module(module, february),
    ):
        with pytest.raises(InputError, match="where the module was trained on 'channel = mail'"):
            attempt()


@pytest.mark.slow
def test_another_control_is_refused_and_test_rows_that_were_trained_on_draw_a_warning(january, make_trainer):
    module, same = ODRLModule.load_from_checkpoint(january, weights_only=True), ["mail", "phone", "web"]
    with pytest.raises(InputError, match="another arm"):
        make_trainer().validate(module, month(same, 1, control="offer")[-1])
    with pytest.warns(ValidityWarning, match="of these test rows"):
        make_trainer().test(module, month(same, 0, test_share=0.5)[-1], verbose=False)


@pytest.mark.slow
def test_text_with_other_components_is_refused(make_trainer, text_encoder):
    def data(seed):
        rng, topics = np.random.default_rng(seed), ["card", "loan", "fraud", "tax", "pension", "refund"]
        X = pd.DataFrame(
            {"note": [" and ".join(rng.choice(topics, 3)) for _ in range(80)], "x": rng.random(80)}
        )
        return CrossFitDataModule(X, X.x, treatment=np.arange(80) % 2, text=["note"], denoise=False, **QUICK)

    first = data(0)
    module = ODRLModule(first.n_features)
    make_trainer(max_steps=1).fit(module, first)
    ODRL.from_module(module, data(0))
    with pytest.raises(InputError, match="other components"):
        make_trainer().predict(module, data(1))


@pytest.mark.slow
def test_the_qini_is_that_of_the_net(make_data, make_trainer):
    data, new, qini = make_data(nuisance="linear"), simulate(3, 600, random_state=1), []
    for rate in (0.04, 0.0):
        module = ODRLModule(10, learning_rate=rate, random_state=0)
        make_trainer(max_epochs=5).fit(module, data)
        qini.append(ODRL.from_module(module).evaluate(new.X, new.y, treatment=new.treatment).toc.qini.value)
    assert qini[1] < qini[0] / 2


@pytest.mark.slow
def test_a_trainer_with_the_estimators_settings_gives_the_estimators_net(make_data, make_trainer):
    data = make_data(denoise=True, validation_share=0)
    module = ODRLModule(data.n_features, ramps=True, random_state=0)
    make_trainer(
        max_steps=30,
        callbacks=[MagnitudePruning(keep=0.25, layers=[1], start=0.2, end=0.5), WeightClipping()],
    ).fit(module, data)
    policy = ODRL(NetRule(trainer={"max_steps": 30}), accelerator="cpu").fit(data)
    assert policy.nuisances_ is data.nuisances
    torch.testing.assert_close(
        policy.rule_.net_.float().state_dict(), module.net.state_dict(), rtol=0, atol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(("own", "denoise"), [(False, True), (True, False)])
def test_three_arms_train_one_net_with_a_score_for_each(make_trainer, tmp_path, own, denoise):
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(900, 2)), np.arange(900) % 3
    means = np.column_stack([np.zeros(900), X])
    y = means[np.arange(900), arm] + rng.normal(0, 0.3, 900)
    data = CrossFitDataModule(X, y, treatment=arm, denoise=denoise, **QUICK)
    net, trainer = {"net": nn.Linear(2, 3)} if own else {}, make_trainer(max_epochs=10)
    with pytest.raises(InputError, match=r"n_arms=data\.n_arms"):
        make_trainer(max_epochs=1).fit(ODRLModule(2), data)
    module = ODRLModule(data.n_features, n_arms=data.n_arms, random_state=0, **net)
    trainer.fit(module, data)
    chosen = module(data.transform(X)).argmax(dim=1).numpy()
    assert np.mean(chosen == means.argmax(axis=1)) > 0.88
    held_out, z = data.is_validation, data.z.numpy()
    criterion = 2 * (z[np.arange(900), chosen] - z.mean(axis=1))[held_out].mean()
    assert trainer.callback_metrics["val/criterion"] == pytest.approx(criterion, abs=1e-5)
    assert trainer.callback_metrics["val/gain"] == pytest.approx(means.max(axis=1)[held_out].mean(), abs=0.2)
    ODRL.from_module(module).save(tmp_path / "model")
    np.testing.assert_array_equal(ODRL.load(tmp_path / "model", **net).predict(X), chosen)


@pytest.mark.slow
@pytest.mark.parametrize("learnt", [True, False])
def test_a_budget_goes_to_those_who_gain_most(make_data, make_trainer, learnt):
    study, budget = simulate(3, 400, random_state=0), {"budget": 0.2}
    data, module = make_data(denoise=True, **budget if learnt else {}), ODRLModule(10, random_state=0)
    make_trainer(max_epochs=10).fit(module, data)
    treated = ODRL.from_module(module, data, **{} if learnt else budget).predict(study.X) > 0
    assert 0.18 < treated.mean() <= 0.2
    assert study.tau[treated].sum() > 0.9 * np.sort(study.tau)[-80:].sum()
    with pytest.raises(InputError, match="counting the training rows"):
        ODRL.from_module(module, **{} if learnt else budget)
