"""Kaplan-Meier curves of survival and of follow-up."""

import numpy as np


def kaplan_meier(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray, *, of_censoring: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the curve just after each. An event wins a tie with censoring.

    Example:
        >>> kaplan_meier(np.array([1, 1, 2, 3]), np.array([True, False, True, False]), np.ones(4))[1]
        array([0.75 , 0.375, 0.375])
    """
    times, place = np.unique(time, return_inverse=True)
    events, censored = np.bincount(place, weight * event), np.bincount(place, weight * ~event)
    later = np.append((events + censored)[:0:-1].cumsum()[::-1], 0)
    staying, at_risk = (
        (later, later + censored) if of_censoring else (later + censored, later + censored + events)
    )
    return times, np.divide(staying, at_risk, out=np.ones(len(times)), where=at_risk > 0).cumprod()
