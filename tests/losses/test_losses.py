"""The losses as software: values, shapes, weights, devices and refusals."""

import math
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from odrl_torch import functional as F
from odrl_torch.errors import InputError
from odrl_torch.nn.losses import BoundedHingeLoss, RobinsonLoss, SurrogateLoss, ZeroOneLoss

PHI = {
    "hinge": lambda u: max(1 - u, 0),
    "squared_hinge": lambda u: max(1 - u, 0) ** 2,
    "exponential": lambda u: math.exp(-u),
    "logistic": lambda u: math.log1p(math.exp(-u)),
}
BY_ROW = {
    "bounded_hinge": lambda f, z: -z * min(max(f, -1), 1),
    "zero_one": lambda f, z: abs(z) * ((f >= 0) != (z >= 0)),
    "robinson": lambda f, z: (1 + z - z * f) ** 2,
    **{kind: lambda f, z, phi=phi: abs(z) * phi(f if z >= 0 else -f) for kind, phi in PHI.items()},
}
LOSSES = {
    "bounded_hinge": F.bounded_hinge_loss,
    "zero_one": F.zero_one_loss,
    "robinson": lambda score, z, **options: F.robinson_loss(score, z, 1 + z, **options),
    **{kind: partial(F.surrogate_loss, kind=kind) for kind in PHI},
}
each_loss = pytest.mark.parametrize("name", LOSSES)


def draw(n=9):
    score, z, weight = torch.randn(3, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return 2 * score, z, weight.abs()


def all_losses(score, treatment, outcome, e_hat, weight):
    z = F.double_residual(treatment, outcome, e_hat, 0.25)
    return sum(loss(score, z, weight=weight) for loss in LOSSES.values())


def batch(device="cpu"):
    rows = torch.arange(6.0, device=device)
    return (rows[:, None] - 2.5) / 2, rows % 2 * 2 - 1, rows, rows / 10, rows + 1


@each_loss
def test_values_and_reductions_match_a_loop_over_rows(name):
    score, z, weight = draw()
    score[0], z[1] = 0, 0
    rows = torch.tensor(list(map(BY_ROW[name], score.tolist(), z.tolist())), dtype=torch.float64)
    loss = partial(LOSSES[name], score, z)
    torch.testing.assert_close(loss(reduction="none"), rows)
    torch.testing.assert_close(loss(), rows.mean())
    torch.testing.assert_close(loss(weight=weight, reduction="none"), weight * rows)
    torch.testing.assert_close(loss(weight=weight, reduction="sum"), weight @ rows)
    torch.testing.assert_close(loss(weight=7 * weight), weight @ rows / weight.sum())


@each_loss
@pytest.mark.parametrize("score_shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("other_shape", [(-1,), (-1, 1)])
def test_a_column_never_broadcasts_into_a_square(name, score_shape, other_shape):
    score, z, weight = draw()
    shaped = score.view(score_shape)
    got = LOSSES[name](shaped, z.view(other_shape), weight=weight.view(other_shape), reduction="none")
    assert torch.equal(got, LOSSES[name](score, z, weight=weight, reduction="none").view(score_shape))


@each_loss
def test_members_match_z_by_row_even_when_there_are_as_many_as_rows(name):
    score, z, weight = draw(3)
    members = torch.stack([score, -score, score / 3], dim=1)
    singly = torch.stack([LOSSES[name](member, z, weight=weight) for member in members.T])
    torch.testing.assert_close(LOSSES[name](members, z, weight=weight), singly.mean())


@each_loss
def test_integer_weights_repeat_rows_and_no_weight_gives_zero(name):
    score, z, _ = draw(3)
    counts = torch.tensor([2, 0, 3])
    repeated = LOSSES[name](score.repeat_interleave(counts), z.repeat_interleave(counts))
    torch.testing.assert_close(LOSSES[name](score, z, weight=counts), repeated)
    assert LOSSES[name](score, z, weight=torch.zeros(3, dtype=torch.bool)) == 0


@each_loss
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_low_precision_keeps_its_type_and_does_not_overflow(name, dtype):
    score, z, weight = (values.repeat(12_000) for values in draw())
    got = LOSSES[name](score.to(dtype), z.to(dtype), weight=(1 + weight).to(dtype))
    assert got.dtype == dtype
    assert got.item() == pytest.approx(LOSSES[name](score, z, weight=1 + weight).item(), rel=0.03)


@each_loss
def test_a_nan_score_is_not_hidden(name):
    assert LOSSES[name](torch.tensor([math.nan, 1.0]), torch.tensor([-1.0, 1.0])).isnan()


@pytest.mark.parametrize("name", [name for name in LOSSES if name != "zero_one"])
def test_gradients_match_finite_differences(name):
    score, z, weight = draw()
    assert torch.autograd.gradcheck(lambda f: LOSSES[name](f, z, weight=weight), score.requires_grad_())


def test_robinson_by_name_differs_by_the_squared_outcome_residual():
    score, a, y = draw()
    by_name = F.loss_by_name("robinson", score, a * y, a**2)
    torch.testing.assert_close(by_name + y**2, F.robinson_loss(score, a, y, reduction="none"))


def test_bounded_robinson_has_robinsons_gradient_for_tanh_faded_by_sech():
    score, z, overlap = draw()
    F.loss_by_name("bounded_robinson", score.requires_grad_(), z, overlap).sum().backward()
    torch.testing.assert_close(score.grad, (overlap * score.tanh() - z) / score.cosh())


def test_modules_give_what_the_functions_give():
    score, z, weight = draw()
    modules = {
        "bounded_hinge": BoundedHingeLoss(reduction="sum"),
        "zero_one": ZeroOneLoss(reduction="sum"),
        "logistic": SurrogateLoss("logistic", reduction="sum"),
    }
    for name, module in modules.items():
        assert module(score, z, weight) == LOSSES[name](score, z, weight=weight, reduction="sum")
    assert RobinsonLoss()(score, z, 1 + z, weight) == LOSSES["robinson"](score, z, weight=weight)


def test_autocast_gives_a_full_precision_loss_and_gradients():
    x, *rest = batch()
    slope = torch.ones(1, 1, requires_grad=True)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        loss = all_losses(x @ slope, *rest)
    loss.backward()
    assert loss.dtype == torch.float32
    assert loss.item() == pytest.approx(all_losses(x, *rest).item(), rel=0.02)
    assert slope.grad.abs().item() > 0


def test_losses_compile_to_one_graph_that_still_refuses_zero_one_treatment():
    compiled = torch.compile(all_losses, fullgraph=True, backend="aot_eager")
    score, treatment, *rest = batch()
    torch.testing.assert_close(compiled(score, treatment, *rest), all_losses(score, treatment, *rest))
    with pytest.raises(RuntimeError, match="treatment must be -1 or"):
        compiled(score, treatment.relu(), *rest)


def test_losses_read_no_values_on_meta_or_fake_tensors():
    assert all_losses(*batch("meta")).is_meta
    with FakeTensorMode():
        assert all_losses(*batch()).shape == ()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_losses_do_not_wait_for_a_gpu():
    inputs = batch("cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        loss = all_losses(*inputs)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(loss.cpu(), all_losses(*batch()))


def test_double_residual_takes_columns_numbers_and_yes_or_no_outcomes():
    treatment, outcome = torch.tensor([[1], [-1]]), torch.tensor([True, False])
    for e_hat in (0.5, torch.tensor(0.5), torch.full((2, 1), 0.5)):
        assert F.double_residual(treatment, outcome, e_hat, torch.tensor([0.5, 0.25])).tolist() == [
            0.25,
            0.375,
        ]


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.float32])
def test_zero_one_treatment_is_an_error(dtype):
    with pytest.raises(InputError, match=r"but got 0\. For 0/1, pass 2 \* treatment - 1"):
        F.double_residual(torch.tensor([1, 0]).to(dtype), torch.ones(2), 0, 0)


ONES = torch.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.double_residual(ONES, ONES, 1.5 * ONES, ONES), "e_hat must lie from -1 to 1, but got 1.5"),
        (lambda: F.double_residual(ONES, ONES, math.nan, ONES), "e_hat must lie"),
        (lambda: F.double_residual(ONES, ONES[:1], 0, 0), r"outcome must have shape \(3,\)"),
        (lambda: F.bounded_hinge_loss(ONES, ONES, weight=-ONES), "not negative, but got -1"),
        (lambda: F.bounded_hinge_loss(ONES, ONES, weight=math.inf * ONES), "must be finite"),
        (lambda: F.bounded_hinge_loss(ONES[None], ONES), "z must have shape"),
        (lambda: F.bounded_hinge_loss(ONES, torch.ones(3, 2)), "z must have shape"),
        (lambda: F.bounded_hinge_loss(ONES.view(3, 1, 1), ONES), "score must have 1 or 2 dimensions"),
        (lambda: F.bounded_hinge_loss(ONES, ONES.numpy()), "z must be a tensor, but got ndarray"),
        (lambda: F.bounded_hinge_loss(ONES, ONES, reduction="average"), "reduction must be one of"),
        (lambda: F.surrogate_loss(ONES, ONES, "logit"), "Did you mean 'logistic'"),
        (lambda: F.psi_transform(2 * ONES, "hinge"), "t must lie from 0 to 1"),
        (lambda: F.loss_by_name("robinson", ONES, ONES), "needs overlap"),
        (lambda: F.loss_by_name("huber", ONES, ONES), "loss must be one of"),
        (lambda: SurrogateLoss("robinson"), "kind must be one of"),
        (lambda: BoundedHingeLoss(reduction="all"), "reduction must be one of"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
