import copy
import pickle

import pytest
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from odrl_torch import ODRLModule
from odrl_torch.callbacks import InputSparsity, MagnitudePruning, WeightClipping
from odrl_torch.errors import InputError, ODRLWarning


class Regression(LightningModule):
    """An ordinary model, whose validation loss only gets worse."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.LayerNorm(16), nn.Linear(16, 1))

    def training_step(self, batch, _):
        return nn.functional.mse_loss(self.layers(batch[0])[:, 0], batch[1])

    def validation_step(self, batch, _):
        self.log("worsening", float(self.global_step))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


class Record(Callback):
    def __init__(self):
        self.zeros = []

    def on_train_batch_end(self, trainer, module, *_):
        self.zeros.append(torch.cat([parameter.flatten() == 0 for parameter in module.parameters()]))


def loader():
    x = torch.randn(400, 7, generator=torch.Generator().manual_seed(0))
    return DataLoader(TensorDataset(x[:, :6], 3 * x[:, 2] + x[:, 6]), batch_size=40)


def nonzero(tensors):
    return sum(int(tensor.count_nonzero()) for tensor in tensors)


def all_three():
    return [InputSparsity(), MagnitudePruning(max_nonzero=120), WeightClipping()]


@pytest.mark.slow
def test_together_they_put_every_member_in_the_papers_class(make_data, make_trainer):
    module = ODRLModule(10, members=3, learning_rate=0.1, random_state=0)
    make_trainer(max_epochs=20, limit_val_batches=0, callbacks=all_three()).fit(module, make_data(n=1000))
    assert module.net.count_nonzero().tolist() == [
        nonzero(p[k] for p in module.parameters()) for k in range(3)
    ]
    assert 0 < module.net.count_nonzero().min() <= module.net.count_nonzero().max() <= 120
    report = module.net.report()
    assert report.largest_weight <= 1
    assert report.inputs_in_use == (0, 1)


def test_they_work_on_an_ordinary_model(make_trainer):
    model = Regression()
    callbacks = [InputSparsity(1.5), MagnitudePruning(keep=0.5), WeightClipping(0.5)]
    make_trainer(max_epochs=15, limit_val_batches=0, callbacks=callbacks).fit(model, loader())
    assert nonzero(model.parameters()) <= 161 // 2
    assert model.layers[0].weight.any(dim=0).tolist() == [False, False, True, False, False, False]
    assert max(parameter.abs().max() for parameter in model.parameters()) == 0.5


def test_pruning_is_gradual_and_zeros_stay_zero(make_trainer):
    record = Record()
    make_trainer(max_epochs=5, limit_val_batches=0, callbacks=[MagnitudePruning(60), record]).fit(
        Regression(), loader()
    )
    zeros = torch.stack(record.zeros)
    assert not (zeros[:-1] & ~zeros[1:]).any()
    assert len(zeros.sum(dim=1).unique()) > 5
    assert (~zeros[-1]).sum() == 60


@pytest.mark.slow
@pytest.mark.parametrize("top", [1, 3])
def test_the_best_checkpoint_and_early_stopping_wait_for_the_target(make_trainer, tmp_path, top):
    best = ModelCheckpoint(tmp_path, monitor="worsening", save_top_k=top)
    trainer = make_trainer(
        max_epochs=12, callbacks=[EarlyStopping("worsening", patience=1), MagnitudePruning(60), best]
    )
    trainer.fit(Regression(), loader(), loader())
    assert trainer.current_epoch == 10  # the target is reached in the ninth
    assert nonzero(torch.load(best.best_model_path, weights_only=True)["state_dict"].values()) == 60
    assert len(list(tmp_path.glob("*.ckpt"))) == top


def test_without_pruning_any_epoch_can_be_the_best_and_the_last(make_data, make_trainer, tmp_path):
    first_is_best = ModelCheckpoint(tmp_path, monitor="step", mode="min")
    stopping = EarlyStopping("val/criterion", mode="max", min_delta=10, patience=2)
    trainer = make_trainer(max_epochs=40, callbacks=[first_is_best, stopping])
    trainer.fit(ODRLModule(10), make_data())
    assert "epoch=0" in first_is_best.best_model_path
    assert trainer.current_epoch == 3


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@pytest.mark.parametrize(
    "when", [{"every_n_epochs": 1}, {"every_n_train_steps": 7}, {"every_n_train_steps": 8}], ids=str
)
@pytest.mark.slow
def test_a_resumed_run_ends_exactly_as_an_unbroken_one(make_data, make_trainer, tmp_path, when):
    def run(folder, seed, checkpoint=None):
        module = ODRLModule(10, members=2, ramps=True, random_state=seed)
        saver = ModelCheckpoint(tmp_path / folder, "{step:03d}", save_top_k=-1, **when)
        data = make_data(random_state=None, outcome_mean=None, nuisance="linear")
        make_trainer(max_epochs=6, callbacks=[*all_three(), saver]).fit(
            module, data, ckpt_path=checkpoint, weights_only=True
        )
        return module

    unbroken = run("unbroken", 0)
    checkpoints = sorted((tmp_path / "unbroken").iterdir())
    for checkpoint in [*checkpoints[1:4], checkpoints[-1]]:
        resumed = run(checkpoint.stem, 1, checkpoint)
        torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_a_pruned_module_can_be_copied_and_pickled(make_data, make_trainer):
    module, data = ODRLModule(10, random_state=0), make_data()
    make_trainer(max_epochs=2, callbacks=all_three()).fit(module, data)
    x = next(iter(data.val_dataloader())).x
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(twin(x), module(x))
        assert twin.net.count_nonzero() == module.net.count_nonzero()


def test_impossible_settings_are_refused(make_data, make_trainer):
    with pytest.raises(InputError, match="one of max_nonzero and keep"):
        MagnitudePruning()
    with pytest.raises(InputError, match="integer"):
        MagnitudePruning(0.25)
    with pytest.raises(InputError, match="at least 36"):
        make_trainer(max_epochs=1, callbacks=[MagnitudePruning(10)]).fit(Regression(), loader())
    with pytest.raises(InputError, match="1 value or 2"):
        make_trainer(max_epochs=1, callbacks=[InputSparsity([1, 1, 1])]).fit(
            ODRLModule(10, members=2), make_data()
        )
    with pytest.raises(InputError, match="known length"):
        make_trainer(max_epochs=-1).fit(ODRLModule(10), make_data())


def test_a_data_module_can_be_pickled_after_a_fit(make_data, make_trainer):
    data = make_data()
    make_trainer(max_epochs=1).fit(ODRLModule(10, random_state=0), data)
    assert torch.equal(pickle.loads(pickle.dumps(data)).z, data.z)


def test_a_best_checkpoint_that_predates_the_target_draws_a_warning(make_trainer, tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="worsening")
    trainer = make_trainer(max_epochs=12, check_val_every_n_epoch=7, callbacks=[MagnitudePruning(60), best])
    with pytest.warns(ODRLWarning, match="best checkpoint"):
        trainer.fit(Regression(), loader(), loader())
    assert nonzero(torch.load(best.best_model_path, weights_only=True)["state_dict"].values()) > 60
