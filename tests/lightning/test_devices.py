"""What the CPU can show of devices and precisions. ``tests/gpu`` has the rest."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from odrl_torch import Batch, ODRLModule
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.rules import NetRule
from odrl_torch.training.batches import Batches, Rows
from odrl_torch.training.devices import resolve_device
from odrl_torch.training.trainer import ResumableDataModule, trainer_options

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


@pytest.mark.slow
@pytest.mark.parametrize("warming_up", [True, False])
def test_the_step_compiles_without_a_graph_break(warming_up):
    module, rows = ODRLModule(10, **STACK), rows_of()
    module.net.scaler.fit_(rows.x)
    batch = Batch(rows.x, *rows.columns)
    compiled = torch.compile(module.batch_loss, fullgraph=True, backend="aot_eager")
    losses = [step(batch, warming_up) for step in (compiled, module.batch_loss)]
    torch.testing.assert_close(*(torch.autograd.grad(loss, list(module.parameters())) for loss in losses))


@pytest.mark.slow
def test_bfloat16_on_the_cpu_learns_the_rule():
    study, new = simulate(3, 1000, random_state=0), simulate(3, 4000, random_state=1)
    rule = NetRule(
        trainer={"max_steps": 100, "accelerator": "cpu", "precision": "bf16-mixed"}, random_state=0
    )
    assert new.regret(rule.fit(study.X + 100, study.tau).predict(new.X + 100)) < 0.03


def test_half_precision_that_would_round_the_covariates_is_refused(make_data, make_trainer):
    with pytest.raises(InputError, match="bf16-mixed"):
        make_trainer(max_steps=1, precision="bf16-true").fit(ODRLModule(10), make_data())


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


@pytest.mark.parametrize(("free", "cached", "largest"), [(10**6, 0, 640), (4000, 0, 160), (4000, 10**6, 640)])
def test_a_table_too_large_for_the_gpu_is_sent_a_batch_at_a_time(monkeypatch, free, cached, largest):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 10**6))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: cached + 500)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 500)
    cuda = torch.device("cuda")
    with Sent() as sent:
        for batch in Batches(rows_of().to(cuda), np.arange(64), 16, 0, None):
            ResumableDataModule().transfer_batch_to_device(batch, cuda, 0)
    assert max(size for _, size, _ in sent.copies) == largest
