from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule, datamodule
from odrl_torch.datasets import simulate
from odrl_torch.errors import ValidityWarning
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.fitting import first_stage
from odrl_torch.training.batches import Batches, Rows


def test_z_is_the_product_of_the_residuals(make_data):
    study, data = simulate(3, 400, random_state=0), make_data()
    expected = (study.treatment - (2 * study.pi - 1)) * (study.y - study.m)
    np.testing.assert_allclose(data.z, expected)
    np.testing.assert_allclose(make_data(higher_is_better=False).z, -expected)
    np.testing.assert_allclose(make_data(cost=0.4).z, expected - 0.2)
    np.testing.assert_allclose(
        torch.cat([batch.z for batch in data.predict_dataloader()]), expected, rtol=1e-6
    )


def test_it_cross_fits_once_however_often_it_is_set_up(make_data, make_trainer, monkeypatch):
    calls, real = [], datamodule.cross_fit
    monkeypatch.setattr(
        datamodule, "cross_fit", lambda *a, **k: calls.append(k["context"].device) or real(*a, **k)
    )
    data = make_data(outcome_mean=None, nuisance="linear")
    assert (data.n_features, calls) == (10, [])
    module, trainer = ODRLModule(data.n_features), make_trainer(max_epochs=1)
    trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    data.setup("fit")
    assert torch.cat(trainer.predict(module, data)).shape == (400,)
    assert calls == [trainer.strategy.root_device]


def test_text_and_gaps_are_encoded_for_training_and_for_new_rows():
    X = pd.DataFrame({"age": [50, None, 70, 60] * 10, "region": ["north", "south", None, "south"] * 10})
    data = CrossFitDataModule(X, np.arange(40.0), treatment=["sms"] * 20 + ["none"] * 20, nuisance="linear")
    assert data.labels == ("none", "sms")
    assert len(data.feature_names) == data.n_features == 5
    served = next(iter(data.predict_dataloader())).x
    assert served.isfinite().all()
    assert torch.equal(data.transform(X[["region", "age"]].iloc[[1]]), served[[1]])


def test_tensors_and_fold_ids_are_accepted():
    study, folds = simulate(3, 90, random_state=0), torch.arange(90) % 3
    X, y, a = (torch.tensor(np.asarray(values)) for values in (study.X, study.y, study.treatment))
    data = CrossFitDataModule(X, y, treatment=a, folds=folds, nuisance="linear")
    np.testing.assert_array_equal(data.nuisances.folds, folds)
    torch.testing.assert_close(data.z, (a - data.e_hat) * (y - data.m_hat))


def test_no_validation_row_or_cluster_is_trained_on(make_data):
    groups = np.arange(400) // 4
    data = make_data(groups=groups)
    train, held_out = (
        {value for batch in loader for value in batch.x[:, 0].tolist()}
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    assert (len(train), len(held_out), train & held_out) == (320, 80, set())
    assert not set(groups[data.is_validation]) & set(groups[~data.is_validation])


def test_validation_can_be_turned_off(make_data, make_trainer):
    data, trainer = make_data(validation_share=0), make_trainer(max_epochs=1)
    trainer.fit(ODRLModule(10), data)
    assert sum(len(batch.z) for batch in data.train_dataloader()) == 400
    assert "val/criterion" not in trainer.callback_metrics


@pytest.mark.parametrize(("n", "batch_size", "world"), [(101, 10, 2), (7, 2, 3), (64, 16, 4), (33, 32, 1)])
def test_the_shards_of_a_batch_are_equal_and_together_are_the_batch(n, batch_size, world):
    rows = Rows.pack(torch.zeros(n, 1), np.arange(n), None, None, np.zeros(n))
    ranks = [SimpleNamespace(global_rank=rank, world_size=world) for rank in range(world)]
    whole, *shards = (list(Batches(rows, np.arange(n), batch_size, 0, rank)) for rank in (None, *ranks))
    assert sorted(torch.cat([batch.z for batch in whole]).tolist()) == list(range(n))
    for batch, *parts in zip(whole, *shards, strict=True):
        assert len({len(part.z) for part in parts}) == 1
        assert sorted(torch.cat([part.z[part.weight > 0] for part in parts])) == sorted(batch.z)


def batches_of(y, **settings):
    study = simulate(3, 200, random_state=0)
    known = {"propensity": study.pi, "outcome_mean": study.m, "random_state": 0, "test_share": 0.1}
    data = CrossFitDataModule(study.X, y, treatment=study.treatment, **known, **settings)
    return data, next(iter(data.train_dataloader())), next(iter(data.val_dataloader()))


def test_training_gains_know_nothing_of_held_out_outcomes_and_validation_gains_are_raw():
    y = simulate(3, 200, random_state=0).y
    data, training, validation = batches_of(y)
    torch.testing.assert_close(validation.z, data.z[data.is_validation].float())
    held_out = data.is_validation | data.is_test
    assert torch.equal(batches_of(np.where(held_out, -y, y))[1].z, training.z)
    assert not torch.equal(batches_of(np.where(held_out, y, -y))[1].z, training.z)


def test_an_epoch_of_denoised_rows_is_as_long_as_one_of_the_real_rows(make_data):
    loader = make_data(batch_size=32, denoise=True, validation_share=0.2).train_dataloader()
    first, second = (torch.cat([batch.x for batch in loader]) for _ in range(2))
    assert len(loader) == 10
    assert len(first) == pytest.approx(320, abs=10)
    assert len(torch.cat([first, second]).unique(dim=0)) > 600


def test_a_work_folder_spares_another_run_the_cross_fitting(make_data, tmp_path, monkeypatch):
    settings = {"outcome_mean": None, "nuisance": "linear", "workdir": tmp_path}
    z = make_data(**settings).z
    monkeypatch.setattr("odrl_torch.problems.first_stage.Learners", None)
    assert torch.equal(make_data(**settings).z, z)


def test_a_work_folder_keeps_the_effect_model_of_the_same_residuals(make_data, tmp_path, monkeypatch):
    def gains(**settings):
        return next(iter(make_data(denoise=True, workdir=tmp_path, **settings).train_dataloader())).z

    first = gains()
    assert not torch.equal(gains(higher_is_better=False), first)
    monkeypatch.setattr("odrl_torch.fitting.first_stage.fit_effects", None)
    assert torch.equal(gains(), first)


@pytest.mark.parametrize(("tailor", "fits"), [(None, 1), (["x1", "x2"], 2)])
def test_objectives_share_an_effect_model_where_their_residuals_agree(make_data, monkeypatch, tailor, fits):
    calls, real = [], first_stage.fit_effects
    monkeypatch.setattr(first_stage, "fit_effects", lambda *given: calls.append(1) or real(*given))
    data = make_data(denoise=True, nuisance="linear", tailor=tailor)
    for objective in ("doubly_robust", "odrl"):
        ODRL("linear", objective=objective).fit(data)
    assert len(calls) == fits


def test_a_fit_follows_the_settings_of_a_datamodule_and_leaves_its_own_alone(make_data, tmp_path):
    study, policy = simulate(3, 400, random_state=0), ODRL("linear", "linear")
    before, rows = policy.get_params(), {"treatment": study.treatment, "propensity": study.pi}
    policy.fit(make_data(nuisance="linear", higher_is_better=False))
    assert policy.get_params() == before
    policy.save(tmp_path)
    assert not ODRL.load(tmp_path).higher_is_better
    refit = cross_evaluate(policy, study.X, study.y, **rows).refits[0]
    assert not refit.higher_is_better
    for lower_is_better in (policy, refit):
        assert np.mean(lower_is_better.predict(study.X) == -np.sign(study.tau)) > 0.8
    assert np.mean(policy.fit(study.X, study.y, **rows).predict(study.X) == np.sign(study.tau)) > 0.8


def test_test_rows_are_neither_trained_nor_validated_on(make_data):
    data, plain = make_data(test_share=0.1), make_data()
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    train, held_out, test = ({v for batch in loader for v in batch.x[:, 0].tolist()} for loader in loaders)
    assert (len(train), len(held_out), len(test), len(train | held_out | test)) == (280, 80, 40, 400)
    np.testing.assert_array_equal(data.is_validation, plain.is_validation)
    with pytest.warns(ValidityWarning, match="test_share"):
        assert len(next(iter(plain.test_dataloader())).z) == 80


def test_a_pretrained_net_is_given_the_units_that_it_knows(make_trainer):
    study, net = simulate(3, 100, random_state=0), torch.nn.Linear(10, 1)
    X = torch.tensor(study.X.to_numpy(), dtype=torch.float32) / 10
    data = CrossFitDataModule(X, study.y, treatment=study.treatment, nuisance="linear", standardize=False)
    module, before = ODRLModule(net=net, learning_rate=0), net(X)[:, 0]
    make_trainer(max_steps=1).fit(module, data)
    torch.testing.assert_close(module(data.transform(X)), before)
    assert data.n_features == 10
