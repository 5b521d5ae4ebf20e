"""Whether a study was followed for long enough to answer a question about its horizon."""

import math

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.errors import DataWarning, InputError, OverlapWarning, warn
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP, RARELY_COMPLETE
from odrl_torch.stats.kaplan_meier import kaplan_meier

_FEW = 10  # events, or rows at the horizon
_SUGGESTED_FOLLOW_UP = 0.5  # a suggested horizon lies within each arm's median follow-up
_SUGGESTED_AT_RISK = 0.1  # and leaves this share of each arm under observation
_MOSTLY_LOST = 0.5  # a chance of follow-up; above it, few reach the horizon because most have had the event
_ENDED = 0.05  # below this survival, little is left to learn from later times


def suggest_horizon(study: Study, event: np.ndarray) -> str:
    """A round time to which every arm is well followed, as a setting. The study's outcome is the time."""
    limits = []
    for rows in _arms(study).values():
        time = study.outcome[rows]
        times, followed = kaplan_meier(time, event[rows], study.weights[rows], of_censoring=True)
        limits += [np.quantile(time, 1 - _SUGGESTED_AT_RISK), *times[followed < _SUGGESTED_FOLLOW_UP][:1]]
    limit = float(min(limits) or study.outcome.max())
    if not limit:
        return "horizon=1"
    whole = limit >= 1 and (study.outcome == study.outcome.round()).all()
    step = max(10.0 ** (math.floor(math.log10(limit)) - 1), 1.0 if whole else 0.0)
    return f"horizon={math.floor(limit / step + 1e-9) * step:.10g}"


def check_horizon(study: Study, event: np.ndarray, horizon: float) -> None:
    """Refuse a horizon that the data say nothing about, and warn of one that they say little about."""
    _check_events(study, event, horizon)
    findings = []
    for label, rows in _arms(study).items():
        columns = study.outcome[rows], event[rows], study.weights[rows]
        times, curve = kaplan_meier(*columns, of_censoring=True)
        chance = curve[times < horizon].min(initial=1.0)
        surviving = kaplan_meier(*columns)[1][times < horizon].min(initial=1.0)
        reached = int((columns[0] >= horizon).sum())
        if surviving > _ENDED and (chance < RARELY_COMPLETE or (reached < _FEW and chance < _MOSTLY_LOST)):
            findings.append((chance, reached, len(columns[0]), label))
    if not findings:
        return
    chance, reached, size, label = min(findings, key=lambda finding: finding[:2])
    message = (
        f"Few rows are followed to the horizon of {horizon:g}: {reached:,} of the {size:,} in arm {label!r}, "
        f"where the chance of staying uncensored until then is {chance:.1%}. Choose an earlier one, such as "
        f"{suggest_horizon(study, event)}."
    )
    if chance < LEAST_FOLLOW_UP:
        raise InputError(message)
    warn(message, OverlapWarning)


def _check_events(study: Study, event: np.ndarray, horizon: float) -> None:
    time = study.outcome
    count = int((event & (time <= horizon) & (study.weights > 0)).sum())
    if not count:
        raise InputError(
            f"There are no events by the horizon of {horizon:g}: the first is at {time[event].min():g}. Give "
            f"the horizon in the units of {study.coding.outcome_name!r}, such as "
            f"{suggest_horizon(study, event)}."
        )
    if count < _FEW:
        warn(
            f"Only {count} of the {event.sum():,} events fall by the horizon of {horizon:g}, too few to "
            f"compare the arms. Check that the horizon is in the units of {study.coding.outcome_name!r}.",
            DataWarning,
        )


def _arms(study: Study) -> dict[object, np.ndarray]:
    """The rows of each arm that has any with weight."""
    arms = {label: (study.arm == k) & (study.weights > 0) for k, label in enumerate(study.coding.labels)}
    return {label: rows for label, rows in arms.items() if rows.any()}
