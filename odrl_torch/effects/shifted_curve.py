"""A candidate for a dose: one curve for everyone, which each person's covariates move along the dose.

    Y = c(x) + g(A - D(x)) + noise

c and D are sums of a slope and a free shape in each covariate. Each such block of columns has a prior
variance of its own, and enters only on evidence. Gauss-Newton steps fit all three functions together.
"""

from typing import NamedTuple

import numpy as np

from odrl_torch.policy.dose import Additive, ShiftedCurve, curve_terms

N_KNOTS = 25  # at quantiles of each covariate
ROUNDS = 10
EVIDENCE = 3.0  # the log Bayes factor at which a block enters
_ENTERING = 4  # blocks in one round, since each is judged as if it were the only one
_TRIED_VARIANCES = 4.0 ** np.arange(-1, 8)[:, None]  # in squared standard errors
_SPARSITY, _FADED = 0.2, 0.3  # parameters' worth: added to a block's count, and below which it leaves
_LEAST_VARIANCE = 1e-4  # of the noise, and of a part of the curve
_NUDGE = 0.01  # of the range, for the curve's slope
# The columns of ``curve_terms`` that share a variance, with its first value: line, parabola, kink and bumps.
_CURVE = [(slice(0, 1), 1.0), (slice(1, 2), 100.0), (slice(2, 3), 1.0), (slice(3, None), 0.1)]


class _Block(NamedTuple):
    """Piecewise linear functions of one column: their values at its knots, and at each row."""

    column: int
    knots: np.ndarray
    shapes: np.ndarray
    values: np.ndarray


def fit_shifted_curve(
    adjusted: np.ndarray, tailored: np.ndarray, position: np.ndarray, outcome: np.ndarray, weight: np.ndarray
) -> tuple[Additive, ShiftedCurve]:
    """The baseline c of the ``adjusted`` columns, and the curve with its shift D of the ``tailored`` ones."""
    weight = weight / weight.mean()
    centre = np.average(outcome, weights=weight)
    unit = np.sqrt(np.average((outcome - centre) ** 2, weights=weight)) or 1.0
    root, outcome = np.sqrt(weight), (outcome - centre) / unit
    blocks = {"baseline": _blocks(adjusted), "shift": _blocks(tailored)}
    # Each part's first block is its constant.
    variances = {("curve", k): first for k, (_, first) in enumerate(_CURVE)}
    variances |= {("baseline", 0): 100.0, ("shift", 0): 0.01}
    shift, curve = np.zeros(len(outcome)), np.zeros(curve_terms(position[:1]).shape[1])
    residual, noise = root * outcome, 1.0

    def columns(part: str, k: int) -> np.ndarray:
        if part == "curve":
            return root[:, None] * terms[:, _CURVE[k][0]]
        return (root if part == "baseline" else -root * slope)[:, None] * blocks[part][k].values

    for step in range(ROUNDS):
        gap = position - shift
        terms = curve_terms(gap)
        slope = (curve_terms(gap + _NUDGE) - curve_terms(gap - _NUDGE)) @ curve / (2 * _NUDGE)
        if 0 < step < ROUNDS - 2:
            waiting = [
                (part, k) for part in blocks for k in range(len(blocks[part])) if (part, k) not in variances
            ]
            found = sorted(
                ((*_evidence(columns(*key), residual, noise), key) for key in waiting), reverse=True
            )
            variances |= {key: size for evidence, size, key in found[:_ENTERING] if evidence > EVIDENCE}
        parts = [columns(*key) for key in variances]
        owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        regressors, prior = np.hstack(parts), np.array(list(variances.values()))[owner]
        target = root * (outcome - slope * shift)  # the curve's tangent stands in for it
        covariance = np.linalg.inv(regressors.T @ regressors / noise + np.diag(1 / prior))
        fitted = covariance @ (target @ regressors) / noise
        residual, counts = target - regressors @ fitted, np.bincount(owner, 1 - np.diag(covariance) / prior)
        noise = max(residual @ residual / max(len(outcome) - counts.sum(), 1), _LEAST_VARIANCE)
        coefficients = {key: fitted[owner == j] for j, key in enumerate(variances)}
        curve = np.concatenate([coefficients["curve", k] for k in range(len(_CURVE))])
        shifts = [blocks[part][k].values @ own for (part, k), own in coefficients.items() if part == "shift"]
        shift = np.sum(shifts, axis=0)
        for ((part, k), own), count in zip(coefficients.items(), counts, strict=True):
            if part == "curve":  # MacKay's update
                variances[part, k] = max(own @ own / (count + _SPARSITY), _LEAST_VARIANCE)
            elif k and (count < _FADED or not own.any()):
                del variances[part, k]
            elif k:
                variances[part, k] = own @ own / (count + _SPARSITY)

    def additive(wanted: str, scale: float, offset: float) -> Additive:
        own = [(blocks[part][k], values) for (part, k), values in coefficients.items() if part == wanted]
        pieces = [(block.column, block.knots, scale * block.shapes @ values) for block, values in own[1:]]
        return Additive(float(offset + scale * own[0][1][0]), pieces)

    return additive("baseline", unit, centre), ShiftedCurve(additive("shift", 1.0, 0.0), unit * curve)


def _blocks(x: np.ndarray) -> list[_Block]:
    """A constant, and for each column a slope and, if it has enough values, a step between each two knots."""
    blocks = [_Block(0, np.zeros(1), np.ones((1, 1)), np.ones((len(x), 1)))]
    for j, column in enumerate(x.T):
        knots = np.unique(np.quantile(column, np.linspace(0, 1, N_KNOTS)))
        options = [knots[:, None]] if len(knots) > 1 else []
        if len(knots) > 3:
            options.append(np.tri(len(knots), len(knots) - 1, -1))
        for shapes in options:
            shapes = (shapes - shapes.mean(axis=0)) / np.sqrt(shapes.var(axis=0).sum())
            values = np.column_stack([np.interp(column, knots, shape) for shape in shapes.T])
            blocks.append(_Block(j, knots, shapes, values))
    return blocks


def _evidence(columns: np.ndarray, residual: np.ndarray, noise: float) -> tuple[float, float]:
    """The log Bayes factor for adding some columns, at the best prior variance, and that variance."""
    information, axes = np.linalg.eigh(columns.T @ columns / noise)
    scores, variances = residual @ columns @ axes / noise, _TRIED_VARIANCES / max(information[-1], 1e-9)
    spread = variances * information.clip(0)
    evidence = 0.5 * (scores**2 * variances / (1 + spread) - np.log1p(spread)).sum(axis=1)
    return float(evidence.max()), float(variances[evidence.argmax(), 0])
