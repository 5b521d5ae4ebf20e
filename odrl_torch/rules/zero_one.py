"""The linear rule with the least 0-1 loss: a local search, then a mixed-integer program in HiGHS."""

import time

import highspy
import numpy as np
from scipy import sparse
from scipy.optimize import minimize

_RESTARTS = 8
_SWEEPS = 30
# The program sees rules that clear the rows they get right by this much, with rows of L1 norm 1 and
# coefficients from -1 to 1. Its tolerances lie far below, so that a nearly integral row cannot pass as right.
_MARGIN = 1e-5
_TOLERANCE = 1e-9
_MAX_PROGRAM_CELLS = 50_000  # past this HiGHS proves nothing in reasonable time, and overruns its limit


def summed_loss(score: np.ndarray, gain: np.ndarray) -> float:
    """The sum of |gain| over the rows that are given the wrong arm."""
    return float(np.abs(gain[(score >= 0) != (gain >= 0)]).sum())


def local_search(
    x: np.ndarray, gain: np.ndarray, start: np.ndarray, deadline: float, rng: np.random.Generator
) -> np.ndarray:
    """The best of both constant rules, the start, and climbs from smoothed fits to reweighted rows."""
    constant = np.eye(len(start))[0]
    found = [constant, -constant, _climb(x, gain, start, deadline, rng)]
    for restart in range(_RESTARTS):
        coef = start + 0.1 * restart * np.abs(start).max() * rng.standard_normal(len(start))
        for width in (0.5, 0.2, 0.08, 0.03):
            if time.monotonic() < deadline and coef.any():
                jolt = rng.exponential(size=len(gain)) if restart and width == 0.5 else 1
                coef = _smoothed_fit(x, gain * jolt, coef, width)
        found.append(_climb(x, gain, coef, deadline, rng))
    return min(found, key=lambda coef: summed_loss(x @ coef, gain))


def _smoothed_fit(x: np.ndarray, gain: np.ndarray, start: np.ndarray, width: float) -> np.ndarray:
    """A local maximum of mean(gain * tanh(score / width)), for a score scaled to a spread near 1."""
    sharpness = np.sqrt(len(x) * x.shape[1] / np.vdot(x, x)) / width

    def objective(coef: np.ndarray) -> tuple[float, np.ndarray]:
        length = np.linalg.norm(coef)
        soft = np.tanh(x @ coef * (sharpness / length))
        gradient = (gain * (1 - soft**2)) @ x * (sharpness / length)
        return -(gain @ soft) / len(x), -(gradient - coef * (coef @ gradient) / length**2) / len(x)

    return minimize(
        objective, start / np.linalg.norm(start), jac=True, method="L-BFGS-B", options={"maxiter": 20}
    ).x


def _climb(
    x: np.ndarray, gain: np.ndarray, coef: np.ndarray, deadline: float, rng: np.random.Generator
) -> np.ndarray:
    """Exact line searches along the axes and along random directions, until two sweeps gain nothing."""
    losses = [summed_loss(x @ coef, gain)]
    while len(losses) <= _SWEEPS and (len(losses) < 3 or losses[-1] < losses[-3]):
        loss = losses[-1]
        for direction in (*np.eye(len(coef)), *rng.standard_normal((len(coef), len(coef)))):
            if time.monotonic() >= deadline:
                return coef
            trial = coef + _best_step(x @ coef, x @ direction, gain) * direction
            if trial.any() and (trial_loss := summed_loss(x @ trial, gain)) <= loss:
                coef, loss = trial / np.abs(trial).max(), trial_loss
        losses.append(loss)
    return coef


def _best_step(score: np.ndarray, slope: np.ndarray, gain: np.ndarray) -> float:
    """The t for which treating where score + t * slope >= 0 gains most, midway between two crossings."""
    moves = np.abs(slope) > 1e-12
    if not moves.any():
        return 0.0
    crossings = -score[moves] / slope[moves]
    order = np.argsort(crossings)
    edges = np.r_[crossings[order[0]] - 1, crossings[order], crossings[order[-1]] + 1]
    totals = np.r_[0, np.cumsum((gain * np.sign(slope))[moves][order])]
    best = np.argmax(np.where(np.diff(edges) > 1e-9, totals, -np.inf))
    return float(edges[best] + edges[best + 1]) / 2


def fit_exact(
    features: np.ndarray, gain: np.ndarray, start: np.ndarray, deadline: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The best coefficients found by the deadline, and a lower bound on any rule's summed loss.

    ``features`` are standardised terms after a column of ones, and ``deadline`` is on ``time.monotonic``.
    """
    x, row = np.unique(features, axis=0, return_inverse=True)
    net = np.bincount(row.ravel(), gain)
    unavoidable = float(np.abs(gain).sum() - np.abs(net).sum()) / 2  # equal rows get one decision
    x, net = x[net != 0], net[net != 0]
    if (net > 0).all() or (net < 0).all():
        return np.eye(features.shape[1])[0] * (1 if (net > 0).all() else -1), unavoidable
    # A mean and a standard deviation let one outlier squeeze all other rows to within the margin.
    centre, spread, resolved = np.transpose([(0, 1, True), *map(_resolution, x.T[1:])])
    x = (x - centre) / spread
    x /= np.abs(x).sum(axis=1, keepdims=True)
    start = np.r_[start[0] + start @ centre, (start * spread)[1:]]

    coef = local_search(x, net, start, (time.monotonic() + deadline) / 2, rng)
    coef, bound = _centred(x, net, coef, deadline), 0.0
    tractable = resolved.all() and x.size <= _MAX_PROGRAM_CELLS and time.monotonic() < deadline
    if tractable and summed_loss(x @ coef, net) > 0:
        coef, bound = _prove_or_improve(x, net, coef, deadline)
    coef = coef / spread
    return np.r_[coef[0] - coef @ centre, coef[1:]], unavoidable + bound


def _resolution(column: np.ndarray) -> tuple[float, float, bool]:
    """A robust centre and spread, and whether the program can tell the bulk of the values apart."""
    values = np.unique(column)
    centre = float(np.median(values))
    spread = float(np.median(np.abs(values - centre))) or 1.0
    sizes = np.maximum(np.abs(values[1:] - centre), spread)
    return centre, spread, bool(np.sum(np.diff(values) < 2 * _MARGIN * sizes) <= 0.1 * len(sizes))


def _prove_or_improve(
    x: np.ndarray, gain: np.ndarray, coef: np.ndarray, deadline: float
) -> tuple[np.ndarray, float]:
    """Coefficients at least as good as these, and a lower bound on the loss."""
    conflicts, packed = _conflicts(x, gain, coef, (time.monotonic() + deadline) / 2)
    found, bound = _branch_and_bound(x, gain, coef, conflicts, deadline)
    # The solver's rule is judged afresh, not by its word.
    if found is not None and summed_loss(x @ found, gain) < summed_loss(x @ coef, gain):
        coef = _centred(x, gain, found, deadline)
    # A rule below a bound has a thinner margin than the program can see, so that bound is void.
    ceiling = summed_loss(x @ coef, gain) + 1e-7 * np.abs(gain).sum()
    return coef, max(value for value in (0.0, packed, bound) if value <= ceiling)


def _centred(x: np.ndarray, gain: np.ndarray, coef: np.ndarray, deadline: float) -> np.ndarray:
    """The rule that is right on the same rows by the widest margin, so that rounding changes no decision."""
    if x.size > _MAX_PROGRAM_CELLS:
        return coef
    right = (x @ coef >= 0) == (gain > 0)
    rows = np.c_[x[right] * np.sign(gain[right, None]), -np.ones(right.sum())]
    solver = _program(sparse.csr_array(rows), 0.0, np.array([-1.0]), max(deadline - time.monotonic(), 0.2))
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return coef
    centred = np.array(solver.getSolution().col_value[: len(coef)])
    return centred if summed_loss(x @ centred, gain) <= summed_loss(x @ coef, gain) else coef


def _conflicts(
    x: np.ndarray, gain: np.ndarray, coef: np.ndarray, deadline: float
) -> tuple[list[np.ndarray], float]:
    """Small sets of rows that no linear rule gets all right, and the lower bound that follows from them.

    A set conflicts if a positive combination of its signed rows is zero. Every rule pays for a row of each
    set, so sharing out each row's |gain| among its sets bounds the loss. Without them the program's own bound
    stays near 0.
    """
    n, width = x.shape
    signed = x * np.sign(gain[:, None])
    wrong = (x @ coef >= 0) != (gain > 0)
    unspent = np.abs(gain)
    solver = _program(sparse.csr_array(signed.T), 0.0, np.ones(n), max(deadline - time.monotonic(), 0))
    solver.setOptionValue("presolve", "off")
    solver.changeColsBounds(n, np.arange(n, dtype=np.int32), np.zeros(n), np.where(wrong, 0, np.inf))
    conflicts, bound = [], 0.0
    for row in np.flatnonzero(wrong)[np.argsort(signed[wrong] @ coef)]:
        for column in range(width):
            solver.changeRowBounds(column, -signed[row, column], -signed[row, column])
        while unspent[row] > 0 and time.monotonic() < deadline:
            solver.run()
            if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            members = np.r_[row, np.flatnonzero(np.array(solver.getSolution().col_value) > 0)]
            share = unspent[members].min()
            conflicts.append(members)
            bound += share
            unspent[members] -= share
            for spent in members[unspent[members] <= 0]:
                solver.changeColBounds(spent, 0, 0)
    return conflicts, bound


def _branch_and_bound(
    x: np.ndarray, gain: np.ndarray, start: np.ndarray, conflicts: list[np.ndarray], deadline: float
) -> tuple[np.ndarray | None, float]:
    """Minimise the cost of the rows given up, where each other row must be right by the margin."""
    n, width = x.shape
    signed = x * np.sign(gain[:, None])
    rows = sparse.hstack([sparse.csr_array(signed), (1 + _MARGIN) * sparse.eye_array(n)], format="csr")
    # HiGHS looks at the clock only between steps, so it is told to stop a little early.
    solver = _program(rows, _MARGIN, np.abs(gain), max(0.9 * (deadline - time.monotonic()), 0))
    binary = np.arange(width, width + n, dtype=np.int32)
    solver.changeColsIntegrality(n, binary, np.full(n, highspy.HighsVarType.kInteger))
    for members in conflicts:
        solver.addRow(1, np.inf, len(members), binary[members], np.ones(len(members)))
    for option in ("mip_feasibility_tolerance", "mip_rel_gap", "mip_abs_gap"):
        solver.setOptionValue(option, _TOLERANCE)
    start = start / np.abs(start).max()
    incumbent = highspy.HighsSolution()
    incumbent.col_value = np.r_[start, signed @ start < _MARGIN].tolist()
    solver.setSolution(incumbent)
    solver.run()
    finished = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)
    if solver.getModelStatus() not in finished:
        return None, 0.0
    solution = solver.getSolution()
    found = np.array(solution.col_value[:width]) if solution.value_valid else None
    return found, solver.getInfo().mip_dual_bound


def _program(rows: sparse.csr_array, floor: float, costs: np.ndarray, seconds: float) -> highspy.Highs:
    """Minimise costs'u subject to rows @ (b, u) >= floor, with b from -1 to 1 and u from 0 to 1."""
    n, total = rows.shape
    width = total - len(costs)
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("primal_feasibility_tolerance", _TOLERANCE)
    solver.setOptionValue("time_limit", float(seconds))
    solver.addVars(total, np.r_[-np.ones(width), np.zeros(len(costs))], np.ones(total))
    solver.changeColsCost(len(costs), np.arange(width, total, dtype=np.int32), costs)
    solver.addRows(
        n, np.full(n, floor), np.full(n, np.inf), rows.nnz, rows.indptr[:-1], rows.indices, rows.data
    )
    return solver
