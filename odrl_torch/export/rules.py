"""Each fitted rule's arithmetic as a graph. It mirrors ``odrl_torch.policy``, against which it is checked."""

import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import count, pairwise
from typing import TYPE_CHECKING, cast

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.errors import InputError
from odrl_torch.export.graph import Value, side_by_side
from odrl_torch.policy.choice import ChosenScorer
from odrl_torch.policy.dose import Amount, DoseScorer
from odrl_torch.policy.effects import Basis, Products, ScorerEffects, Waves
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.kernel import KernelScorer
from odrl_torch.policy.limited import LimitedScorer, Linear
from odrl_torch.policy.linear import LinearScorer, Term
from odrl_torch.policy.net import INPUT_LIMIT, NetScorer
from odrl_torch.policy.pairwise import PairwiseScorer, list_pairs
from odrl_torch.policy.released import BudgetScorer
from odrl_torch.policy.scorer import Scorer
from odrl_torch.policy.tree import Leaf, Node, TreeScorer

if TYPE_CHECKING:
    from odrl_torch.policy.module import ModuleScorer

_HUGE = 1e300  # stands for an overflow, whose logarithm is clipped all the same


def scores(rule: Scorer, x: Value, n_arms: int) -> Value:
    """``rule.scores`` of the covariates' values ``x``."""
    match rule:
        case ChosenScorer():
            return scores(rule.chosen, x, n_arms)
        case LimitedScorer(shift=None):
            return scores(rule.in_use, x, n_arms)
        case LimitedScorer(shift=Linear() as shift):
            return _ranking(rule.in_use, x) + _linear(shift, x, 1 if n_arms == 2 else slice(None))
        case BudgetScorer():
            return _under_cut(rule, x, n_arms) if rule.cut.is_moved else scores(rule.in_use, x, n_arms)
        case NetScorer() | KernelScorer(clipped=True) | Scorer(name="module") if n_arms == 2:
            return _ranking(rule, x).clip(1)
    return _ranking(rule, x)


def chosen_arms(score: Value, n_arms: int) -> Value:
    """Arm codes, with 0 for the control."""
    return (score >= 0.0).as_integer() if n_arms == 2 else score.argmax()


def effects(policy: FittedPolicy, x: Value) -> Value:
    """``policy.effect``."""
    model = policy.effects
    assert model is not None
    if isinstance(model, ScorerEffects):
        mean = side_by_side([_ranking(scorer, x) for scorer in model.scorers])
    else:
        inputs = standardised(encoded(model.design, x), model.statistics)
        parts = (
            _basis(fit.basis, inputs) @ (model.weights[name] * fit.coefficients)
            for name, fit in model.candidates.items()
        )
        mean = reduce(operator.add, parts)
    if (largest := policy.summary.get("largest_effect")) is not None:
        mean = mean.clip(largest)
    return (mean.columns(0) if len(policy.coding.labels) == 2 else mean) * float(policy.coding.sign)


def doses(rule: DoseScorer, x: Value) -> Value:
    """``rule.scores``."""
    midpoints = (rule.doses[1:] + rule.doses[:-1]) / 2

    def place(amount: Amount) -> Value:
        dose = _ranking(amount.scorer, x) * float(amount.scale) + float(amount.offset)
        return (~(dose.as_column() <= midpoints)).as_float().across("Sum")

    chosen = place(rule.rule)
    if rule.usual:
        one, other = map(place, rule.usual)
        chosen = chosen.op("Max", one.op("Min", other)).op("Min", one.op("Max", other))
    return x.graph.op("Gather", rule.doses.astype(float), chosen.as_integer())


def _basis(basis: Basis, x: Value) -> Value:
    """``basis.values``. Some runtimes have no float64 Cos."""
    if isinstance(basis, Products):
        product = x.full(1.0).as_column() * np.ones(len(basis.column))
        for column, slope, offset, low, high in zip(*(field.T for field in basis), strict=True):
            low, high = np.where(slope == 0, 1.0, [low, high])  # a term may have fewer factors
            product = product * (x.columns(column) * slope + offset).op("Max", low).op("Min", high)
        return product
    if isinstance(basis, Waves):
        waves = (x @ basis.frequency + basis.phase + np.pi / 2).op("Sin")
        return x.columns(basis.column).op("Concat", waves, axis=1)
    first = (x @ basis.first_weight.swapaxes(1, 2) + basis.first_bias[:, None]).op("Max", 0.0)
    second = (first @ basis.second_weight.swapaxes(1, 2) + basis.second_bias[:, None]).op("Max", 0.0)
    return second.op("Transpose", perm=[1, 0, 2]).op("Flatten")


def _linear(line: Linear, x: Value, functions: int | slice) -> Value | np.ndarray:
    coefficients = line.coefficients[:, functions]
    if line.design is None or not len(line.terms):
        return coefficients[0]
    return encoded(line.design, x).columns(line.terms) @ coefficients[1 + line.terms] + coefficients[0]


def _ranking(rule: Scorer, x: Value) -> Value:
    match rule:
        case Scorer(name="module"):
            from odrl_torch.export.modules import module_score  # only this needs torch

            return module_score(cast("ModuleScorer", rule), x)
        case NetScorer():
            return _net_score(rule, x)
        case TreeScorer():
            return x.graph.op("Gather", rule.leaf_scores, _leaf(rule.root, x, count()), axis=0)
        case LinearScorer():
            return _linear_score(rule, x)
        case KernelScorer():
            return _kernel_score(rule, x)
        case ChosenScorer():
            return _ranking(rule.chosen, x)
        case PairwiseScorer():
            return _standings(_margins(rule, x), rule.n_arms)
    raise InputError(
        f"A rule of the kind {type(rule).__name__} cannot be exported. Nets, trees, linear and kernel rules "
        "can. Save this policy with save(), and serve it from Python."
    )


def _margins(rule: PairwiseScorer, x: Value) -> list[Value]:
    return [_ranking(pair, x) / float(rule.unit if pair.in_outcome_units else 1) for pair in rule.rules]


def _standings(margins: Sequence[Value], n_arms: int) -> Value:
    leads: list[list[Value]] = [[] for _ in range(n_arms)]
    for (earlier, later), margin in zip(list_pairs(n_arms), margins, strict=True):
        leads[earlier].append(-margin)
        leads[later].append(margin)
    return side_by_side([reduce(lambda a, b: a.op("Min", b), own) for own in leads])


def _lead(rule: Scorer, x: Value, n_arms: int) -> tuple[Value, Value, Value]:
    """``released.lead_of``."""
    if isinstance(rule, PairwiseScorer):
        margins = _margins(rule, x)
        standings = _standings(margins, n_arms)
        over_control = side_by_side(margins[: n_arms - 1])
        among_treatments = _standings(margins[n_arms - 1 :], n_arms - 1)
        widest = over_control.across("Max").as_column()
        margin = ((over_control + widest) / 2.0).op("Min", among_treatments + widest).across("Max")
        winner = standings.argmax()
        return standings, margin, (winner >= 1).where(winner, among_treatments.argmax() + 1)
    ranking = _ranking(rule, x)
    if n_arms == 2:
        return ranking, ranking, ranking.full(1)
    treatments = ranking.columns(np.arange(1, n_arms))
    return ranking, treatments.across("Max") - ranking.columns(0), treatments.argmax() + 1


def _under_cut(rule: BudgetScorer, x: Value, n_arms: int) -> Value:
    cut = rule.cut
    standings, margin, treatment = _lead(rule.in_use, x, n_arms)
    if cut.tie_rule is not None:
        margin = margin + float(cut.tie_weight) * _lead(cut.tie_rule, x, n_arms)[1]
    margin = margin - float(cut.level)
    if n_arms == 2:
        return margin
    # The treatment that an admitted row gets changes places with the one that stands highest.
    arms, treatments = np.arange(n_arms), standings.columns(np.arange(1, n_arms))
    highest, best = treatments.argmax() + 1, treatments.across("Max")
    leader = (margin >= 0.0).where(treatment, highest).as_column()
    moved = highest.as_column().equals(arms).where(standings.op("GatherElements", leader, axis=1), standings)
    moved = leader.equals(arms).where(best.as_column(), moved)
    return x.graph.op("Where", arms == 0, (best - margin).as_column(), moved)


def encoded(design: Design, x: Value) -> Value:
    """``design.transform``."""
    values = x.columns(design.source)
    missing = values.is_nan()
    numbers = missing.where(design.fill, values) / design.unit
    marks = (missing & (design.level < 0)) | values.equals(design.level.astype(float))
    return x.graph.op("Where", design.indicator, marks.as_float(), numbers)


def _net_score(rule: NetScorer, x: Value) -> Value:
    """Units have shape (members, rows, units), the transpose of the policy's."""
    used = rule.inputs_in_use if len(rule.inputs_in_use) else np.array([0])  # runtimes refuse empty products
    network = rule.network(used)
    units = standardised(encoded(rule.design, x).columns(used), network.statistics)
    if network.ramps is not None:
        slope, offset, height = (part.swapaxes(1, 2) for part in network.ramps)
        units = (offset + slope * units).clip(1) * height
    for weight, bias in network.hidden:
        units = (units @ weight.swapaxes(1, 2) + bias.swapaxes(1, 2)).op("Max", 0.0)
    outputs = units @ network.output.swapaxes(1, 2) * network.mix[:, None, None]
    blended = outputs.op("ReduceSum", [0], keepdims=0)
    return blended.columns(0) if rule.n_arms == 2 else blended


def standardised(x: Value, statistics: np.ndarray) -> Value:
    """What ``Standardize`` computes."""
    coarse, fine, rate, mean, gain = statistics
    centred = ((x - coarse - fine) * rate).clip(_HUGE)
    return ((centred.op("Sign") * _log1p(centred.op("Abs")) - mean) * gain).clip(INPUT_LIMIT)


def _linear_score(rule: LinearScorer, x: Value) -> Value:
    """Summed in the rule's own order, so that a score of exactly 0 stays so."""
    design, score = encoded(rule.design, x), x.full(float(rule.intercept))
    for k in np.flatnonzero(rule.coef):
        score = score + rule.coef[k] * _term(rule.terms[k], design)
    return score


def _kernel_score(rule: KernelScorer, x: Value) -> Value:
    """The weighted sum of each landmark's kernel, or of the projected columns."""
    design, score = rule.design, rule.score
    points = (encoded(design, x) - design.center) / np.where(design.indicator, 0.5**0.5, design.scale)
    points = points if rule.reach is None else points.clip(rule.reach)
    points = points * score.projection if score.projection.ndim == 1 else points @ score.projection
    if score.landmarks is not None:
        lengths = (points * points).across("Sum").as_column() + (score.landmarks**2).sum(axis=1)
        points = (points @ score.landmarks.T - lengths / 2.0).op("Exp")
    return (points * score.weights).across("Sum") + float(score.intercept)


def _log1p(x: Value) -> Value:
    """ONNX has none, and log(1 + x) loses a small x. The quotient undoes the rounding of the sum."""
    rounded = x + 1.0
    return rounded.equals(1.0).where(x, rounded.op("Log") * (x / (rounded - 1.0)))


def _leaf(node: Node, x: Value, numbers: Iterator[int]) -> Value:
    if isinstance(node, Leaf):
        return x.full(next(numbers))
    values = x.columns(node.column)
    if node.kind == "missing":
        left = ~values.is_nan()
    elif node.kind == "threshold":
        left = values <= np.asarray(node.value, float)
    else:
        levels = np.atleast_1d(np.asarray(node.value, float))
        left = values.as_column().equals(levels).as_float().across("Max") >= 1.0
    left = left | values.is_nan() if node.gaps_left else left
    return left.where(_leaf(node.left, x, numbers), _leaf(node.right, x, numbers))


def _term(term: Term, design: Value) -> Value:
    x, numbers = design.columns(term.columns[0]), [float(number) for number in term.numbers]
    if term.kind == "column":
        return x
    if term.kind == "product":
        product = x - numbers[0]
        for column, centre in zip(term.columns[1:], numbers[1:], strict=True):
            product = product * (design.columns(column) - centre)
        return product
    if term.kind == "bspline":
        at_end = term.values(np.full((1, term.columns[0] + 1), numbers[-1]))[0]
        return x.equals(numbers[-1]).where(at_end, _bspline(x, numbers))
    if term.kind == "haar":
        low, middle, high = ((x >= edge).as_float() for edge in numbers)
        return 2.0 * middle - low - high
    origin, period, harmonic = numbers
    angle = 2 * np.pi * harmonic * (x - origin) / period
    return (angle if term.kind == "sin" else angle + np.pi / 2).op("Sin")  # some runtimes have no float64 Cos


def _bspline(x: Value, knots: list[float]) -> Value:
    """The Cox-de Boor recursion, in which the parts over repeated knots vanish."""
    basis = [((x >= low) & ~(x >= high)).as_float() for low, high in pairwise(knots)]
    x = x.op("Clip", knots[0], knots[-1])
    for degree in range(1, len(knots) - 1):
        spans = [(knots[k + degree] - knots[k]) or 1.0 for k in range(len(basis))]
        rising = [(x - knots[k]) / spans[k] * part for k, part in enumerate(basis)]
        basis = [rising[k] + (basis[k + 1] - rising[k + 1]) for k in range(len(basis) - 1)]
    return basis[0]
