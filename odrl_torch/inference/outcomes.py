"""What an evaluation adds where outcomes are times or are missing: curves, causes, and a check of follow-up.

Each table is None where the problem's nuisances lack the details that it needs. Costs are not counted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.inference.basis import RULE, ArmBasis, once
from odrl_torch.inference.comparison import comparison
from odrl_torch.problems.competing import CompetingProblem
from odrl_torch.problems.nuisances import RARELY_COMPLETE
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.stats.estimate import Estimate

_AT_RISK_TIMES = 5
_OFFSET = 0.5  # of a gain that the data show: so large a rise is reported even if it may be chance


class Trade(NamedTuple):
    """The ``gain`` of one ``rule`` over a constant ``other``, and the ``rise`` in competing events."""

    rule: str
    other: str
    gain: Estimate
    rise: Estimate


def survival_table(basis: ArmBasis) -> pd.DataFrame | None:
    """The chance of being free of every event over time, under the rule and under each arm."""
    details = basis.rows.nuisances.details
    if "survived" not in details:
        return None
    is_target = basis.rows.problem.asked.target == "survival"
    return _curve(basis, "survival", details["survived"], details["survival"], is_target)


def incidence_table(basis: ArmBasis) -> pd.DataFrame | None:
    """Each cause's cumulative incidence over time, under the rule and under each arm."""
    if (problem := _competing(basis)) is None:
        return None
    details, curves = basis.rows.nuisances.details, []
    for k, code in enumerate(problem.codes):
        is_target = problem.asked.target == "incidence" and k == 0 and problem.n_chosen == 1
        columns = details["happened"][:, k], details["incidence"][:, :, k]
        curve = _curve(basis, "incidence", *columns, is_target)
        curve.insert(0, "cause", pd.Series([code] * len(curve), dtype=object))
        curves.append(curve)
    return pd.concat(curves, ignore_index=True)


def cause_table(basis: ArmBasis) -> pd.DataFrame | None:
    """The target for each cause, under the rule and under each arm. The cause None has what they leave."""
    if (problem := _competing(basis)) is None:
        return None
    by_cause = [_of_causes(basis, slice(k, k + 1)) for k in range(len(problem.codes))]
    if problem.n_chosen == 1:
        by_cause[0] = basis.in_outcome_units
    details, whole = basis.rows.nuisances.details, problem.bounds[1]
    free, expected = (whole - details[name].sum(axis=-1) for name in ("by_cause", "expected_by_cause"))
    by_cause.append(basis.for_outcome(free, expected, problem.bounds))
    records = [
        (code, k < problem.n_chosen, name, value.value, value.std_error, *value.ci)
        for k, (code, own) in enumerate(zip([*problem.codes, None], by_cause, strict=True))
        for name, value in _values(own).items()
    ]
    table = pd.DataFrame(records, columns=["cause", "chosen", "rule", "value", "std_error", "low", "high"])
    return table.assign(cause=pd.Series([record[0] for record in records], dtype=object))


@once
def trades(basis: ArmBasis) -> list[Trade]:
    """For the rule, and any one treatment that is advised in its place: the gain that costs most."""
    if (problem := _competing(basis)) is None or problem.n_chosen == len(problem.codes):
        return []
    chosen, competing = basis.in_outcome_units, _of_causes(basis, slice(problem.n_chosen, None))
    found, rules = comparison(basis), {RULE: basis.rule} | basis.constants

    def traded(name: str) -> Iterator[Trade]:
        for other, everyone in basis.constants.items():
            better, worse = (name, other) if basis.coding.higher_is_better else (other, name)
            gain = chosen.gain(chosen.scored[better] - chosen.scored[worse])
            rise = competing.gain(competing.scored[name] - competing.scored[other])
            # One of the two must be clear, or noise alone would often look like a trade.
            clear = rise.ci[0] > 0 or (gain.ci[0] > 0 and rise.value > _OFFSET * gain.value)
            if gain.value > 0 and clear and not basis.too_close(rules[name], everyone):
                yield Trade(name, other, gain, rise)

    names = [RULE] if found.beats_allowed or found.fallback in found.too_close else [RULE, found.fallback]
    return [max(own, key=lambda trade: trade.rise.value) for name in names if (own := list(traded(name)))]


def at_risk_table(rows: ScoredRows) -> pd.DataFrame | None:
    """For a few times, the number in each arm who were still followed and free of every event."""
    if (times := rows.nuisances.details.get("curve_times")) is None:
        return None
    study, times = rows.problem.study, np.linspace(0, times[-1], _AT_RISK_TIMES)
    counts, labels = [study.count_by_arm(study.outcome >= time) for time in times], study.coding.labels
    records = [(label, time, counts[j][k]) for k, label in enumerate(labels) for j, time in enumerate(times)]
    return pd.DataFrame(records, columns=["arm", "time", "at_risk"])


def follow_up_table(rows: ScoredRows) -> pd.DataFrame | None:
    """By arm, how many outcomes are unknown and how well that is modelled; or None if all are known.

    A known outcome is weighted by the inverse of its chance of being known, and an unknown one by 0. If the
    model of that chance is right, the ``mean_weight`` is 1 in every arm.
    """
    details = rows.nuisances.details
    if "completion_weight" not in details or details["completion_weight"].all():
        return None
    records = []
    for k, label in enumerate(rows.study.coding.labels):
        given = rows.study.arm == k
        sampling = rows.sampling.take(given)
        chance, weight = details["chance_complete"][given], details["completion_weight"][given]
        counts, mean = (int(given.sum()), int(np.sum(weight == 0))), sampling.mean(weight)
        chances = chance.min(), np.median(chance), sampling.weight @ (chance < RARELY_COMPLETE)
        records.append((label, *counts, *chances, mean.value, mean.std_error, *mean.ci))
    columns = ["arm", "rows", "unknown", "lowest_chance", "median_chance", "share_rare", "mean_weight"]
    table = pd.DataFrame(records, columns=[*columns, "std_error", "low", "high"])
    if (events := rows.problem.facts().get("events_by_arm")) is not None:
        table.insert(2, "events", events)
    return table


def _competing(basis: ArmBasis) -> CompetingProblem | None:
    problem = basis.rows.problem
    return problem if isinstance(problem, CompetingProblem) and len(problem.curve_times) else None


def _of_causes(basis: ArmBasis, causes: slice) -> ArmBasis:
    """The same evaluation, of the target for some causes together."""
    details = basis.rows.nuisances.details
    outcome, means = (details[name][..., causes].sum(axis=-1) for name in ("by_cause", "expected_by_cause"))
    return basis.for_outcome(outcome, means, basis.rows.problem.bounds)


def _values(basis: ArmBasis) -> dict[str, Estimate]:
    return {name: basis.value(scores) for name, scores in basis.scored.items()}


def _curve(
    basis: ArmBasis, name: str, outcomes: np.ndarray, means: np.ndarray, is_target: bool
) -> pd.DataFrame:
    """Each time is estimated alone. Where the last is the target, it is the report's own estimate."""
    times, records = basis.rows.nuisances.details["curve_times"], []
    for j, time in enumerate(times):
        if is_target and time == times[-1]:
            then = basis.in_outcome_units
        else:
            then = basis.for_outcome(outcomes[:, j].astype(np.float64), means[..., j], (0.0, 1.0))
        for rule, value in _values(then).items():
            records.append((rule, time, value.value, *np.clip(value.ci, 0, 1)))
    return pd.DataFrame(records, columns=["rule", "time", name, "low", "high"])
