"""What can be shown about GPUs without one, and the tests that need one."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch.overrides import TorchFunctionMode

from odrl_torch import ODRL, ODRLModule
from odrl_torch.callbacks import InputSparsity, MagnitudePruning, WeightClipping
from odrl_torch.datasets import simulate
from odrl_torch.errors import DataWarning, InputError
from odrl_torch.nn.calling import to_device
from odrl_torch.nn.scaling import ScaledRows, Standardize
from odrl_torch.nuisance.nets import Job, train_stack
from odrl_torch.nuisance.plan import Target
from odrl_torch.rules import NetRule
from odrl_torch.training.batches import Batch, Batches, Rows
from odrl_torch.training.devices import resolve_device
from odrl_torch.training.trainer import ResumableDataModule, trainer_options

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
STACK = {
    "members": 2,
    "ramps": [False, True],
    "warmup_loss": ["bounded_robinson", "hinge"],
    "held_out": [0, 1],
    "prices": [0, 0.1],
    "random_state": 0,
}


def rows_of(n=64):
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.random((n, 10)), dtype=torch.float32)
    return Rows.pack(x, rng.normal(size=n), None, rng.random(n), np.arange(n) % 5)


class StubTrainer:
    """The part of a Trainer that a step reads. A real one refuses the meta device."""

    estimated_stepping_batches, accumulate_grad_batches, global_step = 20, 1, 0
    callbacks, gradient_clip_val = (), None


def test_a_whole_run_of_the_second_stage_needs_no_value_and_no_cpu_tensor():
    """Meta tensors have no values to read, and refuse to mix with CPU tensors."""
    module, rows, trainer = ODRLModule(10, **STACK), rows_of(), StubTrainer()
    module.net.scaler.fit_(rows.x)
    module.to("meta").trainer = trainer
    trainer.train_dataloader = Batches(rows.to(torch.device("meta")), np.arange(64), 16, 0, None)
    configured = module.configure_optimizers()
    trainer.optimizers = [optimizer] = [configured["optimizer"]]
    callbacks = [InputSparsity([0.5, 1]), MagnitudePruning(keep=0.3), WeightClipping()]
    for callback in callbacks:
        callback.on_train_start(trainer, module)
    for batch in (batch for _ in range(5) for batch in trainer.train_dataloader):
        module.training_step(batch).backward()
        callbacks[0].on_before_optimizer_step(trainer, module, optimizer)
        optimizer.step()
        configured["lr_scheduler"]["scheduler"].step()
        trainer.global_step += 1
        for callback in callbacks:
            callback.on_train_batch_end(trainer, module)
    assert all(parameter.grad.is_meta for parameter in module.parameters())
    assert callbacks[0].state_dict()["kept"].is_meta
    assert callbacks[1].state_dict()["masks"][0].is_meta


def test_the_nuisance_stack_trains_on_the_meta_device(monkeypatch):
    monkeypatch.setattr("odrl_torch.nuisance.nets.steps_for", lambda n: 3)
    targets = [Target(name, np.arange(50.0) % size, np.ones(50)) for name, size in (("a", 2), ("y", 7))]
    jobs = [Job.make(target, np.arange(30)) for target in targets]
    _, snapshots = train_stack(
        ScaledRows(torch.zeros(50, 4), Standardize(), torch.device("meta")), jobs, seed=0
    )
    assert all(tensor.is_meta for tensor in snapshots.values())


class Reads(TorchFunctionMode, Callback):
    """Counts the calls that would wait for a GPU, from the start of each step to the start of the next."""

    WAITING = frozenset(["item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__int__", "__float__"])

    def __init__(self):
        super().__init__()
        self.by_step = [[]]

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in self.WAITING:
            self.by_step[-1].append(function.__name__)
        return function(*args, **(kwargs or {}))

    def on_train_batch_start(self, *_):
        self.by_step.append([])


def test_no_step_under_a_real_trainer_reads_a_value(make_data, make_trainer):
    reads = Reads()
    trainer = make_trainer(
        max_steps=20, limit_val_batches=0, callbacks=[reads, MagnitudePruning(300), WeightClipping()]
    )
    with reads:
        trainer.fit(ODRLModule(10, **STACK), make_data(batch_size=8))
    assert reads.by_step[-1]  # the check for divergence at the end does read
    assert reads.by_step[1:-1] == [[]] * 19


@pytest.mark.parametrize("warming_up", [True, False])
def test_the_step_compiles_without_a_graph_break(warming_up):
    module, rows = ODRLModule(10, **STACK), rows_of()
    module.net.scaler.fit_(rows.x)
    batch = Batch(rows.x, *rows.columns.unbind(1))
    compiled = torch.compile(module.batch_loss, fullgraph=True, backend="aot_eager")
    losses = [step(batch, warming_up) for step in (compiled, module.batch_loss)]
    torch.testing.assert_close(*(torch.autograd.grad(loss, list(module.parameters())) for loss in losses))


def regret_under(**trainer):
    study, new = simulate(3, 1000, random_state=0), simulate(3, 4000, random_state=1)
    policy = ODRL(NetRule(penalty=1.2, trainer={"max_steps": 100, **trainer}), random_state=0)
    return new.regret(policy.fit(study.X + 100, study.y, treatment=study.treatment).predict(new.X + 100))


def test_bfloat16_on_the_cpu_learns_the_rule():
    assert regret_under(accelerator="cpu", precision="bf16-mixed") < 0.03


def test_half_precision_that_would_round_the_covariates_is_refused(make_data, make_trainer):
    with pytest.raises(InputError, match="bf16-mixed"):
        make_trainer(max_steps=1, precision="bf16-true").fit(ODRLModule(10), make_data())


@needs_cuda
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
def test_cuda_learns_the_rule(precision):
    torch.cuda.reset_peak_memory_stats()
    assert regret_under(precision=precision) < 0.03
    assert torch.cuda.max_memory_allocated() > 0


@needs_cuda
def test_a_cuda_step_does_not_synchronise(make_data, make_trainer):
    class Strict(Callback):
        def on_train_batch_start(self, trainer, *_):
            torch.cuda.set_sync_debug_mode("error" if 2 <= trainer.global_step < 18 else "default")

    data = make_data(batch_size=8)
    trainer = make_trainer(
        accelerator="cuda",
        devices=1,
        max_steps=20,
        limit_val_batches=0,
        callbacks=[Strict(), MagnitudePruning(300)],
    )
    try:
        trainer.fit(ODRLModule(10, **STACK), data)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert next(iter(data.train_dataloader())).x.is_cuda


def test_auto_passes_over_mps_which_can_still_be_asked_for(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert trainer_options(None, "auto")["accelerator"] == resolve_device("auto").type == "cpu"
    assert resolve_device("mps").type == "mps"


class Sent(TorchFunctionMode):
    """Stands in for a device that is not here: records what is sent to it, and leaves that on the CPU."""

    def __init__(self):
        super().__init__()
        self.copies = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.to and isinstance(args[-1], torch.device) and args[-1].type != "cpu":
            self.copies.append((args[0].dtype, args[0].numel(), kwargs.get("non_blocking")))
            return args[0]
        return function(*args, **(kwargs or {}))


def test_mps_is_sent_no_float64_and_no_unfinished_copy():
    rows, mps = rows_of(), torch.device("mps")
    with Sent() as sent:
        with pytest.warns(DataWarning, match="Subtract a constant"):
            Rows(rows.x.double(), rows.columns).to(mps)
        to_device(Batch({"scan": rows.x.double()}, rows.columns[:, 0]), mps)
    assert {(dtype, unfinished) for dtype, _, unfinished in sent.copies} == {(torch.float32, False)}


@pytest.mark.parametrize(("free", "largest"), [(10**6, 640), (4000, 160)])
def test_a_table_too_large_for_the_gpu_is_sent_a_batch_at_a_time(monkeypatch, free, largest):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 10**6))
    cuda = torch.device("cuda")
    with Sent() as sent:
        for batch in Batches(rows_of().to(cuda), np.arange(64), 16, 0, None):
            ResumableDataModule().transfer_batch_to_device(batch, cuda, 0)
    assert max(size for _, size, _ in sent.copies) == largest
