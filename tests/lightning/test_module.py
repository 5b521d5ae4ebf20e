import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from odrl_torch import ODRLModule
from odrl_torch.callbacks import MagnitudePruning
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError, ModelFileError
from odrl_torch.functional import TRAINING_LOSSES, bounded_hinge_loss
from odrl_torch.training.batches import Batch

NEW = simulate(3, 4000, random_state=1)
NEW_X = torch.tensor(NEW.X.to_numpy(), dtype=torch.float32)


def regret(module):
    return NEW.regret(np.where(module(NEW_X).detach().numpy() >= 0, 1, -1))


def own_net():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(10, 8), nn.ReLU(), nn.Linear(8, 1))


@pytest.mark.slow
def test_the_defaults_learn_a_good_sparse_rule_in_original_units(make_data, make_trainer):
    module = ODRLModule(10, random_state=0)
    make_trainer(max_epochs=40).fit(module, make_data(n=1000))
    assert regret(module) < 0.02  # treating everyone has a regret of 1
    assert module.net.report().inputs_in_use == (0, 1)
    assert torch.equal(module.net(NEW_X), module(NEW_X))
    assert module(NEW_X).abs().max() == 1


@pytest.mark.parametrize("loss", TRAINING_LOSSES)
def test_every_loss_trains_a_users_own_net(make_data, make_trainer, loss):
    module = ODRLModule(net=own_net(), loss=loss)
    make_trainer(max_epochs=6, limit_val_batches=0).fit(module, make_data())
    assert regret(module) < 0.12


def test_training_ends_under_the_bounded_hinge(make_data, make_trainer, monkeypatch):
    phases, module = [], ODRLModule(10, warmup=0.75, random_state=0)
    real = module.batch_loss
    monkeypatch.setattr(module, "batch_loss", lambda batch, warm: phases.append(warm) or real(batch, warm))
    make_trainer(max_steps=20).fit(module, make_data())
    assert phases == [True] * 15 + [False] * 5
    z = torch.tensor(NEW.tau, dtype=torch.float32)
    expected = bounded_hinge_loss(module(NEW_X), z) / module.scales[0]
    torch.testing.assert_close(real(Batch(NEW_X, z)), expected)


def test_a_member_learns_nothing_from_its_held_out_fold_or_from_other_members():
    module = ODRLModule(10, members=2, held_out=[0, 1], warmup_loss=["hinge", "logistic"], random_state=0)
    fold, z = torch.arange(4000) % 2, torch.tensor(NEW.tau, dtype=torch.float32)
    gradients = [
        torch.autograd.grad(
            module.batch_loss(Batch(NEW_X, gain, fold=fold), True), module.net.mlp.weights[0]
        )[0]
        for gain in (z, torch.where(fold == 0, -z, z))
    ]
    assert torch.equal(gradients[0][0], gradients[1][0])
    assert not torch.equal(gradients[0][1], gradients[1][1])


def test_every_member_learns_from_denoised_rows_whichever_fold_it_holds_out(make_data):
    module = ODRLModule(10, members=2, held_out=[0, 1], random_state=0)
    loss = module.batch_loss(next(iter(make_data(denoise=True).train_dataloader())), True)
    (gradient,) = torch.autograd.grad(loss, module.net.mlp.weights[0])
    assert gradient.flatten(1).any(dim=1).all()


def test_a_plain_loader_of_x_and_a_column_of_z_serves(make_trainer):
    rows = TensorDataset(2 * NEW_X[:400] - 1, torch.tensor(NEW.tau[:400, None], dtype=torch.float32))
    module = ODRLModule(10, random_state=0)
    make_trainer(max_epochs=8).fit(module, DataLoader(rows, batch_size=50))
    assert regret(lambda x: module(2 * x - 1)) < 0.05


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.slow
def test_a_checkpoint_holds_the_scaling_and_no_rows(make_data, make_trainer, tmp_path, monkeypatch, own):
    monkeypatch.setattr("odrl_torch.effects.blend._SMALLEST_WEIGHT", 0)  # so both hold the same candidates
    sizes = []
    for n in (200, 3000):
        module = ODRLModule(net=own_net()) if own else ODRLModule(np.int64(10), hidden=np.array([4, 4]))
        trainer = make_trainer(max_steps=3)
        trainer.fit(module, make_data(n=n))
        trainer.save_checkpoint(tmp_path / "a.ckpt")
        sizes.append((tmp_path / "a.ckpt").stat().st_size)
    given = {"net": own_net()} if own else {}
    loaded = ODRLModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True, **given)
    assert torch.equal(loaded(NEW_X), module(NEW_X))
    assert sizes[1] < sizes[0] + 2800 * 10  # not a byte for each further value


def test_a_newer_checkpoint_is_refused():
    with pytest.raises(ModelFileError, match="Upgrade"):
        ODRLModule(3).on_load_checkpoint({"odrl_torch_format": 3})


@pytest.mark.slow
def test_tensorboard_gets_losses_sparsity_diagnostics_histograms_and_settings(
    make_data, make_trainer, tmp_path
):
    logger, module, data = TensorBoardLogger(tmp_path), ODRLModule(10, random_state=0), make_data(dgp=1)
    callbacks = [MagnitudePruning(100), ModelCheckpoint(monitor="val/criterion", mode="max")]
    make_trainer(max_epochs=4, logger=logger, callbacks=callbacks).fit(module, data)
    events = EventAccumulator(logger.log_dir).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}

    held_out = data.is_validation
    scores = module(data.transform(simulate(1, 400, random_state=0).X)[held_out]).detach()
    assert last["val/criterion"] == pytest.approx(
        float((data.z[held_out] * torch.where(scores >= 0, 1, -1)).mean()), abs=1e-5
    )
    assert last["val/loss"] == pytest.approx(-float((data.z[held_out] * scores).mean()), abs=1e-5)
    overlap = (torch.tensor(simulate(1, 400, random_state=0).treatment) - data.e_hat)[held_out] ** 2
    gain = 2 * data.z[held_out][scores >= 0].sum() / overlap.sum()
    assert last["val/gain"] == last["hp_metric"] == pytest.approx(float(gain), abs=1e-5)
    assert -1 not in [point.value for point in events.Scalars("hp_metric")]
    assert last["val/share_treated"] == pytest.approx(float((scores >= 0).float().mean()))
    direct = sum(int(parameter.count_nonzero()) for parameter in module.parameters())
    assert last["sparsity/nonzero"] == last["pruning/nonzero"] == direct <= 100
    assert last["nuisance/treatment_log_loss"] == pytest.approx(data.nuisances.losses["treatment_log_loss"])
    assert {"train/loss", "sparsity/inputs", "nuisance/share_limited"} <= last.keys()
    assert events.Histograms("nuisance/propensity")[0].histogram_value.num == 400
    assert events.Histograms("val/score")[-1].histogram_value.num == 80
    assert b"learning_rate" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "either n_features"),
        ({"net": nn.Linear(2, 1), "hidden": (4,)}, "either n_features"),
        ({"n_features": 2, "loss": "logistc"}, "Did you mean 'logistic'"),
        ({"n_features": 2, "members": 3, "held_out": [0, 1]}, "needs 3 values"),
    ],
)
def test_contradictory_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        ODRLModule(**settings)


def test_a_diverged_run_is_an_error_and_not_a_rule(make_trainer):
    rows = TensorDataset(torch.full((8, 2), torch.nan), torch.ones(8))
    with pytest.raises(InputError, match="diverged"):
        make_trainer(max_epochs=2).fit(
            ODRLModule(2, loss="robinson"), DataLoader(TensorDataset(*rows.tensors, *[torch.ones(8)] * 2))
        )
