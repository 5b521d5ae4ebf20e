"""What Lightning's users expect of any module: its loaders, callbacks, precisions and exports work."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from odrl_torch import ODRLModule
from odrl_torch.callbacks import InputSparsity, MagnitudePruning, WeightClipping
from odrl_torch.errors import DataWarning, InputError
from odrl_torch.training.batches import Batch


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def everyday(n=400):
    """Age and income, of which age decides."""
    x = torch.randn(n, 2)
    return x * torch.tensor([15, 2e4]) + torch.tensor([55, 5e4]), 1000 * x[:, 0]


def wrong(module, x, z):
    return float(((module(x) >= 0) != (z > 0)).float().mean())


def nonzero(tensors):
    return sum(int(tensor.count_nonzero()) for tensor in tensors)


@pytest.mark.parametrize("kind", ["sorted loader", "ready batches", "stream"])
def test_the_built_in_net_measures_a_users_own_batches(make_trainer, kind):
    x, z = everyday()
    batches = list(zip(x.split(100), z.split(100), strict=True))
    loader = {
        "sorted loader": DataLoader(TensorDataset(x[z.argsort()], z.sort().values), 100, shuffle=True),
        "ready batches": DataLoader(batches, None),
        "stream": (batch for batch in batches * 10),
    }[kind]
    module = ODRLModule(2, random_state=0)
    make_trainer(max_steps=40).fit(module, loader)
    assert wrong(module, *everyday()) < 0.05
    assert module.scales[0] == pytest.approx(800, rel=0.2)


def test_a_scaling_from_one_small_batch_draws_a_warning(make_trainer):
    with pytest.warns(DataWarning, match="first 8 rows"):
        make_trainer(max_steps=1).fit(ODRLModule(2), iter([everyday(8)]))


def test_a_checkpoint_that_was_trained_unscaled_is_not_scaled_later(make_trainer):
    module = ODRLModule(2)
    module.on_load_checkpoint({})
    make_trainer(max_steps=1).fit(module, DataLoader(TensorDataset(*everyday()), 100))
    assert not module.standardize.fitted


@pytest.mark.parametrize("algorithm", ["value", "norm"])
def test_gradients_are_clipped_under_mixed_precision(make_data, make_trainer, algorithm):
    module = ODRLModule(10, random_state=0)
    options = {"precision": "bf16-mixed", "gradient_clip_val": 1e-4, "gradient_clip_algorithm": algorithm}
    make_trainer(max_steps=2, limit_val_batches=0, **options).fit(module, make_data())
    assert module.trainer.global_step == 2
    moments = [state["exp_avg"].abs().max() for state in module.trainer.optimizers[0].state.values()]
    assert 0 < max(moments) <= 1e-4


class Validated(Callback):
    def on_validation_batch_end(self, trainer, module, *_):
        self.nonzero = int(module.net.count_nonzero().max())


@pytest.mark.filterwarnings("ignore:SWA is currently")
@pytest.mark.parametrize("first", [True, False], ids=["listed first", "listed last"])
@pytest.mark.parametrize(
    "averaging", [partial(EMAWeightAveraging, decay=0.9), partial(StochasticWeightAveraging, 0.01, 0.5)]
)
@pytest.mark.slow
def test_averaged_weights_keep_the_constraints(make_data, make_trainer, tmp_path, averaging, first):
    module, plain = (ODRLModule(10, members=4, held_out=[0, 1, 2, 3], random_state=0) for _ in range(2))
    saver, validated, sparsity = ModelCheckpoint(tmp_path), Validated(), InputSparsity(1.3)
    constraints = [sparsity, MagnitudePruning(300), WeightClipping(0.3)]
    callbacks = [averaging(), *constraints] if first else [*constraints, averaging()]
    make_trainer(max_epochs=6, callbacks=[*callbacks, saver, validated]).fit(module, make_data())
    make_trainer(max_steps=1).fit(plain, make_data())
    assert validated.nonzero <= 300
    for result in (module, ODRLModule.load_from_checkpoint(saver.best_model_path, weights_only=True)):
        assert 0 < result.net.count_nonzero().max() <= 300
        assert result.net.report().largest_weight <= 0.3 + 1e-7
        assert not (result.net.mlp.weights[0] * (1 - sparsity.state_dict()["kept"])).any()
        assert torch.equal(result.standardize.statistics, plain.standardize.statistics)
        assert result.held_out.tolist() == [0, 1, 2, 3]


def test_a_users_net_and_a_users_loader_can_be_averaged(make_data, make_trainer):
    x, z = everyday()
    own_net, own_loader = ODRLModule(net=nn.Linear(10, 1)), ODRLModule(2, random_state=0)
    make_trainer(max_steps=5, callbacks=[EMAWeightAveraging(decay=0.5)]).fit(own_net, make_data())
    assert own_net.standardize.statistics[0].min() > 0.4  # the centres of uniform columns
    loader = DataLoader(TensorDataset(x, z), 100)
    make_trainer(max_steps=40, callbacks=[EMAWeightAveraging(decay=0.5)]).fit(own_loader, loader)
    assert wrong(own_loader, x, z) < 0.05


@pytest.mark.slow
def test_each_phase_of_a_compiled_module_is_compiled_once(make_data, make_trainer):
    graphs = []

    def count(graph, _):
        graphs.append(graph)
        return graph.forward

    module = torch.compile(ODRLModule(net=nn.Linear(10, 1), warmup=0.5), backend=count)
    make_trainer(max_epochs=3, num_sanity_val_steps=0).fit(module, make_data(batch_size=80))
    assert 0 < len(graphs) <= 3  # the warm-up, the bounded hinge and validation


@pytest.mark.slow
def test_export_leaves_the_batch_size_free():
    module = ODRLModule(net=nn.Linear(10, 1))
    program = torch.export.export(module, (torch.randn(8, 10),), dynamic_shapes=({0: torch.export.Dim("n")},))
    x = torch.randn(3, 10)
    torch.testing.assert_close(program.module()(x), module(x))


def test_the_test_step_logs_the_criterion(make_trainer):
    x, z = torch.randn(50, 3), torch.randn(50)
    module = ODRLModule(3, random_state=0)
    (figures,) = make_trainer().test(module, DataLoader(TensorDataset(x, z), 16), verbose=False)
    assert figures["test/criterion"] == pytest.approx(
        float(torch.where(module(x) >= 0, z, -z).mean()), abs=1e-6
    )
    assert figures.keys() == {"test/criterion", "test/loss", "test/share_treated"}


class Modes(Callback):
    def on_train_batch_start(self, trainer, module, *_):
        self.modes = [layer.training for layer in module.net]


@pytest.mark.slow
def test_dropout_and_batch_norm_are_on_for_training_only(make_data, make_trainer, tmp_path):
    def net():
        frozen = nn.BatchNorm1d(10).requires_grad_(False)
        return nn.Sequential(frozen, nn.Dropout(), nn.Dropout().eval(), nn.BatchNorm1d(10), nn.Linear(10, 1))

    module, saver, modes, x = ODRLModule(net=net()), ModelCheckpoint(tmp_path), Modes(), torch.rand(50, 10)
    make_trainer(max_epochs=1, callbacks=[saver]).fit(module, make_data())
    loaded = ODRLModule.load_from_checkpoint(saver.best_model_path, net=net(), weights_only=True)
    assert torch.equal(module(x), loaded(x))
    torch.testing.assert_close(loaded(x[:1]), loaded(x)[:1])
    assert not module.net[0].running_mean.any()
    for again in (module, loaded):
        make_trainer(max_steps=1, callbacks=[modes]).fit(again, make_data())
        assert modes.modes == [False, True, False, True, True]


def test_a_larger_net_gets_a_lower_rate_and_frozen_weights_do_not_count():
    large = nn.Sequential(nn.Linear(1000, 1000), nn.Linear(1000, 1))
    assert ODRLModule(10).hparams["learning_rate"] == 0.04
    assert ODRLModule(net=large).hparams["learning_rate"] == pytest.approx(4e-4, rel=0.01)
    assert ODRLModule(net=large, learning_rate=0.04).hparams["learning_rate"] == 0.04
    large[0].requires_grad_(False)
    assert ODRLModule(net=large).hparams["learning_rate"] > 0.01


def test_the_optimiser_can_be_replaced_and_the_warm_up_stays(make_data, make_trainer, tmp_path):
    class Own(ODRLModule):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    for module in (
        Own(10, warmup=0.5),
        ODRLModule(10, warmup=0.5, optimizer=partial(torch.optim.SGD, lr=0.1)),
    ):
        trainer = make_trainer(max_steps=4)
        trainer.fit(module, make_data())
        assert (type(trainer.optimizers[0]), module.warmup_steps) == (torch.optim.SGD, 2)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert "optimizer" not in torch.load(tmp_path / "a.ckpt", weights_only=True)["hyper_parameters"]
    with pytest.raises(InputError, match="partial"):
        ODRLModule(10, optimizer=trainer.optimizers[0])


def test_the_logged_loss_does_not_depend_on_accumulation(make_trainer):
    x, z = torch.randn(80, 3), torch.randn(80)
    module = ODRLModule(net=nn.Linear(3, 1), learning_rate=0, loss="hinge")
    trainer = make_trainer(max_epochs=1, accumulate_grad_batches=2)
    trainer.fit(module, DataLoader(TensorDataset(x, z), 20))
    torch.testing.assert_close(
        trainer.callback_metrics["train/loss"], module.batch_loss(Batch(x, z)).detach()
    )


def test_the_callbacks_prune_convolutions_and_drop_channels(make_trainer):
    x = torch.randn(600, 3, 4, 4)
    z = 4 * x[:, 1].mean(dim=(1, 2)) + 0.5 * torch.randn(600)
    net = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 2), nn.Flatten(), nn.Linear(8, 1))
    module = ODRLModule(net=net.to(memory_format=torch.channels_last))
    callbacks = [InputSparsity(1.3), MagnitudePruning(150)]
    make_trainer(max_epochs=8, callbacks=callbacks).fit(module, DataLoader(TensorDataset(x, z), 60))
    assert nonzero(net.parameters()) <= 150
    assert np.flatnonzero(net[0].weight.any(dim=(0, 2, 3))).tolist() == [1]
    assert wrong(module, x, z) < 0.25
