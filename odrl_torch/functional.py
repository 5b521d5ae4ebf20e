"""The double residual and its losses, as functions of tensors. This module needs torch alone.

Treatment is -1 or +1, a higher outcome is better, and a score of 0 or more means treat.

A loss for two arms takes a ``score`` of shape (n,), (n, 1) or (n, members). Its other tensors,
``weight`` included, have one value a row, as (n,) or (n, 1), or else the score's shape. ``reduction`` is
"mean" (weighted, over rows and members), "sum", or "none", which keeps the score's shape.
"""

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, softplus

from odrl_torch import _curves
from odrl_torch._tensors import as_column, check_tensor, decisions, like_score, reduce, require
from odrl_torch.errors import InputError, check_choice, check_number

__all__ = [
    "augmented_outcome",
    "bounded_hinge_loss",
    "censored_outcome",
    "dose_robinson_loss",
    "double_residual",
    "pairwise_loss",
    "psi_transform",
    "robinson_loss",
    "surrogate_loss",
    "zero_one_loss",
]

SURROGATES = ("hinge", "squared_hinge", "exponential", "logistic")
TRAINING_LOSSES = ("bounded_hinge", *SURROGATES, "robinson", "bounded_robinson")


def double_residual(
    treatment: Tensor, outcome: Tensor, e_hat: Tensor | float, m_hat: Tensor | float
) -> Tensor:
    """Each row's gain Z = (A - e)(Y - m), whose mean given x has the sign of the effect of treatment.

    A row's ``e_hat`` and ``m_hat`` must come from models that were fitted without that row.

    Args:
        treatment: A, as -1 for control and +1 for treated. 0/1 is an error.
        outcome: Y. Negate it and ``m_hat`` if lower is better.
        e_hat: E[A | x], which is ``2 * propensity - 1``, not the propensity. A number serves all rows.
        m_hat: E[Y | x].

    Returns:
        Z, with shape (n,) whether the inputs are (n,) or (n, 1).

    Example:
        >>> double_residual(torch.tensor([1, -1]), torch.tensor([3.0, 2.0]), 0.5, torch.tensor([1.0, 1.0]))
        tensor([ 1.0000, -1.5000])
    """
    check_tensor("treatment", treatment)
    n = treatment.shape[0]
    treatment, outcome = as_column("treatment", treatment, n), as_column("outcome", outcome, n)
    e = _nuisance("e_hat", e_hat, outcome)
    m = _nuisance("m_hat", m_hat, outcome)
    treatment = treatment.to(torch.promote_types(treatment.dtype, e.dtype))  # unsigned types have no -1
    require(treatment.abs() == 1, treatment, "treatment must be -1 or +1", "For 0/1, pass 2 * treatment - 1.")
    require(e.abs() <= 1, e, "e_hat must lie from -1 to 1", "It is E[A | x] = 2 * propensity - 1.")
    return (treatment - e) * (outcome.to(torch.promote_types(outcome.dtype, m.dtype)) - m)


def augmented_outcome(outcome: Tensor, observed: Tensor, mean: Tensor, chance: Tensor) -> Tensor:
    """What stands in for an outcome that is missing at random: mean + observed * (Y - mean) / chance.

    Given the covariates and the arm, its mean is that of Y if either ``mean`` or ``chance`` is right. Both
    must come from models that were fitted without the row.

    Args:
        outcome: Y. Where it was not observed it may be anything, NaN included.
        observed: 1 or True where Y was observed, and 0 or False elsewhere.
        mean: E[Y | x, arm], under the arm that the row received.
        chance: P(observed | x, arm).

    Example:
        >>> outcome, seen = torch.tensor([3.0, torch.nan]), torch.tensor([True, False])
        >>> augmented_outcome(outcome, seen, torch.tensor([2.0, 2.0]), torch.tensor([0.5, 0.5]))
        tensor([4., 2.])
    """
    check_tensor("outcome", outcome)
    outcome = as_column("outcome", outcome, outcome.shape[0])
    seen = _indicator("observed", observed, outcome.shape[0])
    mean, chance = _nuisance("mean", mean, outcome), _nuisance("chance", chance, outcome)
    possible = (chance <= 1) & ((chance > 0) | ~seen)
    require(possible, chance, "chance must be above 0 and at most 1", "Clip it, at 0.02 for example.")
    return mean + (torch.where(seen, outcome, mean) - mean) / torch.where(seen, chance, 1)


def censored_outcome(
    time: Tensor,
    event: Tensor,
    grid: Tensor,
    survival: Tensor,
    censoring: Tensor,
    *,
    horizon: float,
    target: str = "restricted_mean",
) -> Tensor:
    """What stands in for min(T, horizon), or for 1[T > horizon], where the time T may be censored at C.

    Given the covariates and the arm, its mean is that of the uncensored outcome if either curve is right.
    The curves are steps, which are 1 before the grid begins. They must come from models that were fitted
    without the row. An event wins a tie with censoring.

    Args:
        time: min(T, C). It need not lie on the grid.
        event: 1 or True where T was seen, and 0 or False where it was censored.
        grid: The rising times at which the curves may fall.
        survival: P(T > t | x, arm), with a row for each person and a column for each time of the grid.
        censoring: P(C > t | x, arm), likewise. It must stay above 0 before the horizon.
        horizon: The end of the period of interest.
        target: "restricted_mean" for min(T, horizon), or "survival" for 1[T > horizon].

    Example:
        >>> time, event, grid = torch.tensor([1.0, 2.0]), torch.tensor([0, 1]), torch.tensor([1.0, 2.0])
        >>> survival, censoring = torch.tensor([[1.0, 0.5]] * 2), torch.tensor([[0.5, 0.5]] * 2)
        >>> censored_outcome(time, event, grid, survival, censoring, horizon=3)
        tensor([2.5000, 1.5000])
    """
    check_choice("target", target, _curves.TARGETS)
    check_number("horizon", horizon, 0)
    check_tensor("time", time)
    n = time.shape[0]
    _curves.check_curves(n, grid, survival=survival, censoring=censoring)
    time, event = as_column("time", time, n), _indicator("event", event, n)
    require(time >= 0, time, "time must be 0 or more", "Measure it from the start of treatment.")
    followed = (censoring > 0) | (grid >= horizon)
    require(followed, censoring, "censoring must be above 0", "Clip it, or shorten the horizon.")
    return _curves.pseudo_outcome(time, event, grid, survival, censoring, float(horizon), target)[0]


def _indicator(name: str, values: Tensor, n: int) -> Tensor:
    values = as_column(name, values, n)
    require(
        (values == 0) | (values == 1),
        values,
        f"{name} must be 0 or 1",
        "Pass a comparison, as in status == 1.",
    )
    return values.bool()


def _nuisance(name: str, values: Tensor | float, outcome: Tensor) -> Tensor:
    """A floating prediction for each row."""
    dtype = outcome.dtype if outcome.is_floating_point() else torch.get_default_dtype()
    if isinstance(values, (int, float)):
        return torch.full_like(outcome, values, dtype=dtype)
    if isinstance(values, Tensor) and values.ndim == 0:
        values = values.expand_as(outcome)
    values = as_column(name, values, outcome.shape[0])
    return values if values.is_floating_point() else values.to(dtype)


def bounded_hinge_loss(
    score: Tensor, z: Tensor, *, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The bounded hinge, -z * hardtanh(score). It is Neyman orthogonal.

    It has no gradient beyond -1 and 1, even on the wrong side, so train first under the "hinge" surrogate.

    Example:
        >>> bounded_hinge_loss(torch.tensor([[5.0], [0.5]]), torch.tensor([2.0, -1.0]))
        tensor(-0.7500)
    """
    return reduce(loss_by_name("bounded_hinge", score, like_score("z", z, score)), weight, reduction)


def zero_one_loss(
    score: Tensor, z: Tensor, *, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The double residual loss itself: |z| where the decision and z differ in sign. It has no gradient.

    Example:
        >>> zero_one_loss(torch.tensor([0.0, 0.0, -1.0]), torch.tensor([2.0, -1.0, 3.0]), reduction="sum")
        tensor(4.)
    """
    z = like_score("z", z, score)
    losses = (-z * decisions(score)).relu()
    return reduce(losses if losses.is_floating_point() else losses.float(), weight, reduction)


def surrogate_loss(
    score: Tensor, z: Tensor, kind: str, *, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """A convex surrogate, |z| * phi(sign(z) * score).

    All four are Fisher consistent. None is Neyman orthogonal, but for the hinge on scores from -1 to 1.

    Args:
        score: The model's output, unclipped.
        z: The double residual.
        kind: phi(u) is max(1 - u, 0) for "hinge", its square for "squared_hinge", exp(-u) for "exponential"
            and log(1 + exp(-u)) for "logistic".
        weight: Non-negative sample weights.
        reduction: "mean", "sum" or "none".

    Example:
        >>> surrogate_loss(torch.tensor([5.0, 0.5]), torch.tensor([2.0, -1.0]), "hinge", reduction="none")
        tensor([0.0000, 1.5000])
    """
    check_choice("kind", kind, SURROGATES)
    return reduce(loss_by_name(kind, score, like_score("z", z, score)), weight, reduction)


def pairwise_loss(
    score: Tensor,
    z: Tensor,
    kind: str = "bounded_hinge",
    *,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """For any number of arms: the sum over pairs j < k of -(z_k - z_j) * hardtanh(score_k - score_j).

    It is least where the scores put the arms in the order of their mean gains, so give each row the arm with
    the highest. For two arms it is ``bounded_hinge_loss`` of the differences.

    Args:
        score: A score for each arm, of shape (n, arms).
        z: Each arm's gain, in the same shape, such as a ``CrossFitDataModule`` serves.
        kind: "bounded_hinge", or a kind of ``surrogate_loss``, such as "hinge" for a warm-up.
        weight: Non-negative sample weights, one a row.
        reduction: "mean", "sum", or "none" for one loss a row.

    Example:
        >>> pairwise_loss(torch.tensor([[0.0, 2.0, 0.5]]), torch.tensor([[0.0, 3.0, 1.0]]))
        tensor(-5.5000)
    """
    check_choice("kind", kind, ("bounded_hinge", *SURROGATES))
    check_tensor("score", score)
    check_tensor("z", z)
    if score.ndim != 2 or score.shape[1] < 2 or z.shape != score.shape:
        raise InputError(
            f"score and z must both have shape (rows, arms), but got {tuple(score.shape)} and "
            f"{tuple(z.shape)}. For two arms and one score, use bounded_hinge_loss."
        )
    losses = loss_by_name(kind, pair_differences(score), pair_differences(z))
    return reduce(losses.sum(dim=1), weight, reduction)


def pair_differences(values: Tensor) -> Tensor:
    """Along the last axis, each later arm's value less each earlier one's. The control's pairs come first."""
    arms = values.shape[-1]
    return torch.cat([values[..., j + 1 :] - values[..., j : j + 1] for j in range(arms - 1)], dim=-1)


def robinson_loss(
    score: Tensor,
    treatment_residual: Tensor,
    outcome_residual: Tensor,
    *,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """Robinson's loss, ((Y - m) - (A - e) * score)^2. It is Neyman orthogonal.

    With A as -1 or +1, the best score is half the effect of treatment.

    Example:
        >>> robinson_loss(torch.tensor([1.0, 1.0]), torch.tensor([0.5, -1.5]), torch.tensor([0.5, 0.5]))
        tensor(2.)
    """
    a = like_score("treatment_residual", treatment_residual, score)
    y = like_score("outcome_residual", outcome_residual, score)
    return reduce((y - a * score).square(), weight, reduction)


def dose_robinson_loss(
    effects: Tensor,
    basis_residual: Tensor,
    outcome_residual: Tensor,
    *,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """Robinson's loss for a dose, ((Y - m) - effects . (b(A) - E[b(A) | x]))^2. It is Neyman orthogonal.

    b is any basis of the dose, such as B-splines or (a, a^2). At the minimum, effects . (b(a) - b(a0)) is the
    effect of dose a against a0. Both residuals must come from models that were fitted without the row.

    Args:
        effects: The model's coefficients for each row, of shape (n, d).
        basis_residual: b(A) - E[b(A) | x], in the same shape.
        outcome_residual: Y - m.
        weight: Non-negative sample weights, one a row.
        reduction: "mean", "sum", or "none" for one loss a row.

    Example:
        >>> dose_robinson_loss(torch.tensor([[1.0, 2.0]]), torch.tensor([[1.0, 0.5]]), torch.tensor([3.0]))
        tensor(1.)
    """
    check_tensor("effects", effects)
    check_tensor("basis_residual", basis_residual)
    if effects.ndim != 2 or effects.shape != basis_residual.shape:
        raise InputError(
            "effects and basis_residual must both have shape (rows, functions of the dose), but got "
            f"{tuple(effects.shape)} and {tuple(basis_residual.shape)}."
        )
    fitted = (effects * basis_residual).sum(dim=1)
    return reduce(
        (like_score("outcome_residual", outcome_residual, fitted) - fitted).square(), weight, reduction
    )


def psi_transform(t: Tensor, kind: str) -> Tensor:
    """The psi-transform of a surrogate, which turns its excess risk into a bound on the rule's.

    With both risks divided by E|Z|, psi(excess 0-1 risk) is at most the excess surrogate risk.

    Args:
        t: Values from 0 to 1, of any shape.
        kind: As in ``surrogate_loss``.

    Example:
        >>> psi_transform(torch.tensor([0.0, 0.6, 1.0]), "exponential")
        tensor([0.0000, 0.2000, 1.0000])
    """
    check_choice("kind", kind, SURROGATES)
    t = torch.as_tensor(t)
    require((t >= 0) & (t <= 1), t, "t must lie from 0 to 1", "Divide the excess risk by the mean of |z|.")
    if kind == "hinge":
        return t.clone()
    if kind == "squared_hinge":
        return t.square()
    if kind == "exponential":
        return t.square() / (1 + (1 - t.square()).sqrt())  # 1 - sqrt(1 - t^2), without the cancellation
    return (torch.special.xlog1py(1 + t, t) + torch.special.xlog1py(1 - t, -t)) / 2


def loss_by_name(name: str, score: Tensor, z: Tensor, overlap: Tensor | None = None) -> Tensor:
    """The unreduced loss, for a training step: the caller has matched the shapes, and nothing is checked.

    "robinson" is ``overlap * score^2 - 2 * z * score``, where ``overlap`` is (A - e)^2. It differs from
    ``robinson_loss`` by (Y - m)^2, which no score changes.

    "bounded_robinson" has Robinson's gradient for tanh(score), faded by sech(score). So it uses the size of z
    near the boundary, as Robinson's loss does, and spends little effort on rows that are clearly decided.
    """
    if name == "bounded_hinge":
        return -z * hardtanh(score)
    if name == "hinge":
        return torch.addcmul(z.abs(), z, score, value=-1).relu()
    if name in ("robinson", "bounded_robinson"):
        if overlap is None:
            raise InputError(
                "Robinson's loss needs overlap, each row's (A - e)^2, but there is none. Give it as overlap= "
                "or as the fourth part of each batch, or choose another loss."
            )
        if name == "robinson":
            return torch.add(overlap * score, z, alpha=-2) * score
        angle = 2 * (score / 2).tanh().atan()  # its sine is tanh(score) and its cosine is sech(score)
        return -torch.addcmul(z * angle, overlap, angle.cos())
    check_choice("loss", name, TRAINING_LOSSES)
    error = -z.sign() * score
    if name == "squared_hinge":
        return z.abs() * (1 + error).relu().square()
    return z.abs() * (error.exp() if name == "exponential" else softplus(error))
