"""Whether a study's follow-up can answer a question about its horizon."""

import math

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.errors import DataWarning, InputError, OverlapWarning, ValidityWarning, warn
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP, RARELY_COMPLETE
from odrl_torch.stats.kaplan_meier import kaplan_meier

_FEW = 10  # events, or rows at the horizon
_SUGGESTED_FOLLOW_UP = 0.5  # a suggested horizon lies within each arm's median follow-up
_SUGGESTED_AT_RISK = 0.1  # and leaves this share of each arm under observation
_MOSTLY_LOST = 0.5  # a chance of follow-up; above it, few reach the horizon because most have had the event
_ENDED = 0.05  # below this survival, little is left to learn from later times
_COMPARED_ROWS = 4096
_PILED = 3  # times as many events at the last time as at any other late one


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


def check_horizon(study: Study, event: np.ndarray, horizon: float, chosen: np.ndarray) -> None:
    """Refuse a horizon that the data say nothing about, and warn of one that they say little about.

    Any ``event`` ends a row's follow-up, but only the ``chosen`` ones are asked about.
    """
    _check_events(study, chosen, horizon)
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


def find_cut(time: np.ndarray, event: np.ndarray) -> np.ndarray | None:
    """The events that pile up at the last time, as if later times had been cut to it; or None."""
    last, late = time == time.max(), time >= time.max() / 2
    most_before = np.unique(time[event & late & ~last], return_counts=True)[1].max(initial=0)
    return event & last if most_before and (event & last).sum() >= max(_FEW, _PILED * most_before) else None


def warn_of_delayed_entry(study: Study) -> None:
    """Warn of a covariate that no one's time is below, though by chance many would be."""
    if (table := study.covariates.table) is None:
        return
    time = study.outcome[:_COMPARED_ROWS]
    timed = time > 0
    ordered = np.sort(time[timed])
    for column, values in zip(table.schema.columns, table.values[:_COMPARED_ROWS][timed].T, strict=True):
        if (
            column.levels
            or (values < 0).any()
            or (values.astype(np.float32) > time[timed].astype(np.float32)).any()
        ):
            continue
        if np.searchsorted(ordered, values[~np.isnan(values)]).sum() >= 2 * _FEW * len(ordered):
            warn(
                f"No time is below the column {column.name!r}, which looks like the time at which each "
                "person entered the study. Such delayed entry is not modelled: no one could have had an "
                "event before entering, so survival would be overstated. If treatment was chosen at entry, "
                "subtract that column from the time. Otherwise keep only those who were followed from 0.",
                ValidityWarning,
            )
            return


def _check_events(study: Study, event: np.ndarray, horizon: float) -> None:
    time = study.outcome
    count = int((event & (time <= horizon) & (study.weights > 0)).sum())
    if not event.any():
        raise InputError("None of the rows that have a time had the event, so there is nothing to learn.")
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
