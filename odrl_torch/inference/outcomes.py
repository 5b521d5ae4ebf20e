"""What an evaluation adds where outcomes are times or are missing: curves, causes, and a check of follow-up.

Each table is None where the problem's nuisances lack the details that it needs. Costs are not counted.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.inference.basis import RULE, ArmBasis, Decisions
from odrl_torch.problems.competing import CompetingProblem
from odrl_torch.problems.nuisances import RARELY_COMPLETE
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.stats.estimate import Estimate

_AT_RISK_TIMES = 5
_OFFSET = 0.5  # of the gain; a rise in competing events beyond this is reported even if it may be chance


class Trade(NamedTuple):
    """Against giving everyone one ``arm``, a rule's ``gain``, and its ``rise`` in competing events."""

    arm: Any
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
        curve = _curve(
            basis, "incidence", details["happened"][:, k], details["incidence"][:, :, k], is_target
        )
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


def worst_trade(basis: ArmBasis, rule: Decisions) -> Trade | None:
    """The comparison in which a rule's gain comes with the largest rise in competing events."""
    if (problem := _competing(basis)) is None or problem.n_chosen == len(problem.codes):
        return None
    chosen, competing = basis.in_outcome_units, _of_causes(basis, slice(problem.n_chosen, None))
    trades = []
    for name, everyone in basis.constants.items():
        if basis.too_close(rule, everyone):
            continue
        better, worse = (rule, everyone) if basis.coding.higher_is_better else (everyone, rule)
        gain = chosen.gain(chosen.scores(better) - chosen.scores(worse))
        rise = competing.gain(competing.scores(rule) - competing.scores(everyone))
        if gain.value > 0 and (rise.ci[0] > 0 or rise.value > _OFFSET * gain.value):
            trades.append(Trade(basis.labels[name], gain, rise))
    return max(trades, key=lambda trade: trade.rise.value, default=None)


def at_risk_table(rows: ScoredRows) -> pd.DataFrame | None:
    """For a few times, the number in each arm who were still followed and free of every event."""
    if (times := rows.nuisances.details.get("curve_times")) is None:
        return None
    study, times = rows.problem.study, np.linspace(0, times[-1], _AT_RISK_TIMES)
    counts = np.transpose([study.count_by_arm(study.outcome >= time) for time in times])
    records = [
        (label, time, count)
        for label, own in zip(study.coding.labels, counts, strict=True)
        for time, count in zip(times, own, strict=True)
    ]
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
        mean = sampling.mean(weight)
        records.append(
            {
                "arm": label,
                "rows": int(given.sum()),
                "unknown": int((weight == 0).sum()),
                "lowest_chance": chance.min(),
                "median_chance": np.median(chance),
                "share_rare": sampling.weight @ (chance < RARELY_COMPLETE),
                "mean_weight": mean.value,
                "std_error": mean.std_error,
                "low": mean.ci[0],
                "high": mean.ci[1],
            }
        )
    table = pd.DataFrame(records)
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
    rules = {RULE: basis.rule} | basis.constants
    return {name: basis.value(basis.scores(rule)) for name, rule in rules.items()}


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
