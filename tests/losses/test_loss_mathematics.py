"""The paper's claims, on a population small enough that every expectation is an exact sum."""

import itertools

import pytest
import torch

from odrl_torch import functional as F

EXACT = {"dtype": torch.float64}
PI = torch.tensor([0.05, 0.3, 0.5, 0.9], **EXACT)
TAU = torch.tensor([2.0, -0.7, 0.4, -1.5], **EXACT)
MEAN = torch.tensor([1.0, -2.0, 0.0, 5.0], **EXACT)
NOISE = {-3.0: 0.2, -0.1: 0.5, 13 / 6: 0.3}  # skewed, with mean 0

ROWS = list(itertools.product(range(4), (-1, 1), NOISE))
X, A, EPSILON = (torch.tensor(column, **EXACT) for column in zip(*ROWS, strict=True))
X = X.long()
CHANCE = torch.where(A > 0, PI[X], 1 - PI[X]) * torch.tensor([NOISE[row[2]] for row in ROWS], **EXACT) / 4
E, M = 2 * PI[X] - 1, MEAN[X]
Y = M + (A - E) * TAU[X] / 2 + EPSILON
Z = F.double_residual(A, Y, E, M)
GRID = torch.linspace(-4, 4, 8001, **EXACT)


def risk(name, score, error=0.0, reduction="sum"):
    """The expected loss when both nuisances are wrong by a multiple of ``error``."""
    e, m, options = E + error, M - 2 * error, {"weight": CHANCE, "reduction": reduction}
    z = F.double_residual(A, Y, e, m)
    if name == "robinson":
        return F.robinson_loss(score, A - e, Y - m, **options)
    if name == "bounded_robinson":
        rows = (-1,) + (1,) * (score.ndim - 1)
        losses = CHANCE.view(rows) * F.loss_by_name(name, score, z.view(rows), (A - e).view(rows) ** 2)
        return losses.sum() if reduction == "sum" else losses
    if name in F.SURROGATES:
        return F.surrogate_loss(score, z, name, **options)
    return {"bounded_hinge": F.bounded_hinge_loss, "zero_one": F.zero_one_loss}[name](score, z, **options)


def best_scores(name):
    losses = risk(name, GRID.expand(len(X), -1), reduction="none")
    return GRID[losses.view(4, -1, len(GRID)).sum(dim=1).argmin(dim=1)]


def test_the_mean_double_residual_is_the_effect_times_the_overlap():
    torch.testing.assert_close(4 * (CHANCE * Z).view(4, -1).sum(dim=1), 2 * PI * (1 - PI) * TAU)


@pytest.mark.parametrize("name", [*F.TRAINING_LOSSES, "zero_one"])
def test_every_loss_is_fisher_consistent(name):
    assert torch.equal(best_scores(name) >= 0, TAU >= 0)


def test_robinsons_best_score_is_half_the_effect():
    torch.testing.assert_close(best_scores("robinson"), TAU / 2)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("bounded_hinge", 2),
        ("zero_one", 2),
        ("robinson", 2),
        ("bounded_robinson", 2),
        ("hinge", 2),  # since these scores lie within -1 and 1
        ("logistic", 1),
        ("exponential", 1),
        ("squared_hinge", 1),
    ],
)
def test_order_of_the_error_from_wrong_nuisances(name, order):
    def advantage(error):
        """Only differences between scores matter, so terms without the score cancel."""
        first = torch.tensor([0.9, -0.5, 0.3, 0.8], **EXACT)[X]
        return risk(name, first, error) - risk(name, torch.full_like(first, -0.2), error)

    large, small = ((advantage(error) - advantage(0.0)).abs() for error in (1e-3, 1e-4))
    assert (large / small).log10().item() == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("kind", F.SURROGATES)
def test_psi_is_the_gap_in_its_definition(kind):
    """psi(t) is what a score of 0 loses against the best score, when z is +1 with chance (1 + t) / 2."""
    for t in torch.linspace(0, 0.95, 6, **EXACT):
        chance, z = torch.stack([1 + t, 1 - t]) / 2, torch.tensor([1.0, -1.0], **EXACT)
        risks = F.surrogate_loss(GRID.expand(2, -1), z, kind, weight=chance, reduction="none").sum(dim=0)
        gap = risks[GRID <= 1e-12].min() - risks.min()
        assert F.psi_transform(t, kind).item() == pytest.approx(gap.item(), abs=1e-6)
    assert F.psi_transform(torch.ones(1), kind).isfinite()


@pytest.mark.parametrize("kind", F.SURROGATES)
def test_excess_surrogate_risk_bounds_excess_zero_one_risk(kind):
    size = (CHANCE * Z.abs()).sum()
    floor, surrogate_floor = risk("zero_one", TAU[X]), risk(kind, best_scores(kind)[X])
    for signs in itertools.product((-0.01, 0.01), repeat=4):
        score = torch.tensor(signs, **EXACT)[X]
        excess = (risk("zero_one", score) - floor).clamp(min=0) / size
        assert F.psi_transform(excess, kind) <= (risk(kind, score) - surrogate_floor) / size
