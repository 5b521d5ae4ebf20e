"""Compare new rows with the training rows, to notice a change of units or a shifted column.

A profile holds, for each numeric column, the share of the training values below a few cuts that lie between
them, so it holds no row. It does the same for the sizes of the values that are not 0, which show a change of
units in a column that is centred on 0 or mostly 0. The test is Kolmogorov and Smirnov's, at those cuts.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from odrl_torch.data.cells import listed
from odrl_torch.data.design import Design
from odrl_torch.data.features import Features
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.data.text import TextColumn
from odrl_torch.errors import DataWarning, warn

Profile = dict[str, Any]  # JSON values and arrays, with the columns along the first axis

_FEWEST_ROWS = 20
SAMPLED_ROWS = 2000  # more would not bring the noise of a share any further below the smallest gap
_QUANTILES = np.linspace(0.05, 0.95, 10)
_SMALLEST_GAP = 0.25  # between shares; a normal column reaches it when it moves by two thirds of an SD
_FALSE_ALARMS = 1e-4  # the most that chance may give, for a whole table
_FAR = 4.0  # standard deviations. At most 1 in 17 values of any distribution lie that far out on one side


class DriftWarning(DataWarning):
    """New rows are unlike the training rows. One part of a sorted file may be so when the whole is not."""


def make_profile(covariates: Features, outcome: np.ndarray | None = None) -> Profile | None:
    """The profile of the numeric covariates and of the outcome, or None for too few rows."""
    if len(covariates) < _FEWEST_ROWS:
        return None
    rows, columns = _sampled(len(covariates)), {}
    if (table := covariates.table) is not None:
        values = table.values[rows]
        columns = {table.schema.columns[j].name: values[:, j] for j in _numeric(table.schema)}
    profile = _profile(columns)
    return profile if outcome is None else profile | {"outcome": _profile({"outcome": outcome[rows]})}


def profile_of_design(design: Design, schema: Schema) -> Profile:
    """A rough profile from means and standard deviations, for a model that was saved without one."""
    numeric = ~design.indicator & np.isin(design.source, _numeric(schema))
    mean, spread = (design.center * design.unit)[numeric], (design.scale * design.unit)[numeric]
    cuts = np.zeros((len(mean), 2, 2))
    cuts[:, 0] = mean[:, None] + np.outer(spread, [-_FAR, _FAR])
    return {
        "names": [schema.names[j] for j in design.source[numeric]],
        "cuts": cuts,
        "shares": np.broadcast_to([0.0, 1.0], cuts.shape),
        "counts": np.broadcast_to([SAMPLED_ROWS, 0], (len(mean), 2)),  # nothing is known of the sizes
        "moments": np.column_stack([mean, spread]),
    }


def warn_of_drift(
    profile: Profile | None, covariates: Features, positions: Iterable[int] | None = None
) -> None:
    """Warn if the covariates at ``positions``, or any, are unlike those of the training rows."""
    if profile is None or len(covariates) < _FEWEST_ROWS or not isinstance(covariates, Covariates):
        return
    place = {name: k for k, name in enumerate(profile["names"])}
    names = covariates.schema.names
    shared = [j for j in (range(len(names)) if positions is None else positions) if names[j] in place]
    if not shared:
        return
    values = covariates.values[_sampled(len(covariates))][:, shared]
    places = [place[names[j]] for j in shared]
    if not len(drifted := _drifted(profile, places, values)):
        return
    worst, *others = (names[shared[k]] for k in drifted)
    figures = _figures(values[:, drifted[0]], profile["moments"][place[worst]])
    warn(
        f"Column {worst!r} is unlike the same column of the training rows: {figures}. "
        + (f"Others that differ are {listed(others)}. " if others else "")
        + "Check its units and its coding. If those are the same, these people differ from the ones that the "
        "rule was learnt on, and it may not suit them.",
        DriftWarning,
        topic=f"drift in {worst}",
    )


def warn_of_outcome_drift(profile: Profile | None, outcome: np.ndarray, name: str) -> None:
    """Warn if an outcome, or a follow-up time, is unlike that of the training rows. NaN is missing."""
    if profile is None or "outcome" not in profile or len(outcome) < _FEWEST_ROWS:
        return
    own, values = profile["outcome"], outcome[_sampled(len(outcome))]
    if len(_drifted(own, [0], values[:, None])):
        warn(
            f"The outcome {name!r} is unlike that of the training rows: "
            f"{_figures(values, own['moments'][0])}. Check its units: a horizon and a cost are in those of "
            "the fit.",
            DriftWarning,
        )


def _numeric(schema: Schema) -> list[int]:
    """A category has no units, and its new levels draw a warning of their own."""
    return [j for j, c in enumerate(schema.columns) if c.levels is None and not isinstance(c, TextColumn)]


def _sampled(n_rows: int) -> np.ndarray | slice:
    if n_rows <= SAMPLED_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n_rows, SAMPLED_ROWS, replace=False))


def _with_sizes(values: np.ndarray) -> np.ndarray:
    """The values and their sizes, along a new last axis. The size of 0 is missing."""
    return np.stack([values, np.where(values == 0, np.nan, np.abs(values))], axis=-1, dtype=np.float64)


def _profile(columns: dict[str, np.ndarray]) -> Profile:
    cuts, shares = np.zeros((2, len(columns), 2, len(_QUANTILES)))
    counts, moments = np.zeros((2, len(columns), 2))
    for j, column in enumerate(columns.values()):
        for k, values in enumerate(_with_sizes(column).T):
            values = np.sort(values[~np.isnan(values)])
            if len(values) >= _FEWEST_ROWS:
                cuts[j, k], counts[j, k] = _cuts(values), len(values)
                shares[j, k] = np.searchsorted(values, cuts[j, k]) / len(values)
        if counts[j, 0]:
            moments[j] = _moments(column)
    return {"names": list(columns), "cuts": cuts, "shares": shares, "counts": counts, "moments": moments}


def _cuts(ordered: np.ndarray) -> np.ndarray:
    """Points halfway between distinct values, so that rounding cannot carry a tie across one."""
    distinct = np.unique(ordered)
    steps = np.diff(distinct)
    first, last = (steps[0], steps[-1]) if len(steps) else (abs(distinct[0]) or 1.0,) * 2
    edges = np.concatenate([distinct[:1] - first / 2, distinct[:-1] + steps / 2, distinct[-1:] + last / 2])
    above = _QUANTILES > 0.5
    if len(distinct) <= 2:  # a marker, of which only the coding is compared
        return np.where(above, edges[-1], edges[0])
    quantiles = ordered[(_QUANTILES * len(ordered)).astype(int)]
    return edges[np.searchsorted(distinct, quantiles) + above]


def _drifted(profile: Profile, places: Sequence[int], values: np.ndarray) -> np.ndarray:
    """Those columns of ``values`` that differ from the profile's at ``places``, the clearest first."""
    cuts, shares, old_counts = (np.asarray(profile[key])[places] for key in ("cuts", "shares", "counts"))
    both = _with_sizes(values)
    counts = np.count_nonzero(~np.isnan(both), axis=0)
    below = np.stack([np.count_nonzero(both < cuts[..., k], axis=0) for k in range(cuts.shape[-1])], axis=-1)
    gap = np.abs(below / np.maximum(counts, 1)[..., None] - shares).max(axis=-1)
    with np.errstate(divide="ignore"):  # without values, the noise is infinite
        variance = 1 / counts + 1 / old_counts
    # Dvoretzky, Kiefer and Wolfowitz's bound on the largest gap by chance, over all the comparisons.
    noise = np.sqrt(variance * np.log(2 * gap.size / _FALSE_ALARMS) / 2)
    excess = (gap - np.maximum(noise, _SMALLEST_GAP)).max(axis=1)
    return np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]


def _moments(values: np.ndarray) -> tuple[float, float]:
    present = values[~np.isnan(values)].astype(np.float64)
    unit = np.abs(present).max() or 1.0  # squares of extreme values would overflow
    return unit * (present / unit).mean(), unit * (present / unit).std()


def _figures(values: np.ndarray, old: Sequence[float]) -> str:
    mean, spread = _moments(values)
    return (
        f"its mean is {mean:,.4g} and its standard deviation {spread:,.4g}, where they were {old[0]:,.4g} "
        f"and {old[1]:,.4g}"
    )
