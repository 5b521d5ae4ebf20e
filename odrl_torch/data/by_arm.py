"""Known propensities and costs, as one value for each row and arm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.coding import Coding, find_label
from odrl_torch.data.frames import as_native, as_numbers
from odrl_torch.errors import InputError, warn

_ROUNDING = 0.015  # lets 0.33 stand for a third
_CLEAR_ERRORS, _LARGE_MISFIT = 5, 0.1  # a known propensity is doubted only if it is off by both


def as_propensity(values: object, arm: np.ndarray, coding: Coding) -> np.ndarray | None:
    """Each row's probability of each arm, from a number, a column, a table or a dict by label."""
    if values is None:
        return None
    n, n_arms = len(arm), len(coding.labels)
    table = _by_arm("propensity", values, n, coding)
    if table.ndim == 1 and n_arms == 2:
        # Between two numbers the larger is the treatment by convention; between two words nothing is.
        if (table != 0.5).any() and any(isinstance(label, str) for label in coding.labels):
            coding.require_control("The meaning of propensity")
        table = np.column_stack([1 - table, table])
    elif table.ndim == 1:
        if (np.abs(table * n_arms - 1) > _ROUNDING).any():
            raise InputError(
                f"With {n_arms} arms, propensity needs a value for each of {cell.listed(coding.labels)}, as "
                f"a dict by label. One number is enough only if each arm has the chance 1/{n_arms}."
            )
        table = np.full((n, n_arms), 1 / n_arms)
    omitted = np.isnan(table[0])
    if omitted.sum() > 1:
        names = cell.listed(coding.decode(np.flatnonzero(omitted)))
        raise InputError(f"propensity has no value for {names}. At most one arm may be left out.")
    table[:, omitted] = 1 - np.nansum(table, axis=1, keepdims=True)
    if (outside := (table.min(axis=1) < 0) | (table.max(axis=1) > 1)).any():
        raise InputError(
            f"propensity must lie from 0 to 1, but does not in {cell.located(outside, values)}. "
            "Write 50% as 0.5."
        )
    total = table.sum(axis=1)
    if (wrong := np.abs(total - 1) > _ROUNDING).any():
        raise InputError(
            f"propensity must sum to 1 over the arms, but does not in {cell.located(wrong, values)}."
        )
    if (impossible := table[np.arange(n), arm] == 0).any():
        raise InputError(
            f"propensity is 0 for the arm that was received in {cell.located(impossible, values)}. "
            f"A single number or column is the probability of {coding.labels[1]!r}."
        )
    return table if (np.abs(total - 1) < 1e-12).all() else table / total[:, None]


def warn_if_contradicted(
    propensity: np.ndarray, arm: np.ndarray, coding: Coding, groups: np.ndarray | None = None
) -> None:
    """Warn where the arms received are far from the stated propensities, as for the wrong arm's."""
    # Where each cluster has one arm, the clusters are what was randomised.
    by_cluster = groups is not None and len(pd.unique(groups * len(coding.labels) + arm)) == groups.max() + 1
    for k in range(1, len(coding.labels)):
        stated, received = propensity[:, k], arm == k
        for direction in (np.ones(len(arm)), stated - stated.mean()):  # the overall share, then the slope
            excess = np.sum(direction * (received - stated))
            spread = direction * np.sqrt(stated * (1 - stated))
            if groups is not None and by_cluster:
                spread = np.bincount(groups, spread)
            noise = float(np.linalg.norm(spread))
            if abs(excess) > max(_CLEAR_ERRORS * noise, _LARGE_MISFIT * np.abs(direction).sum()):
                warn(
                    f"The known propensity does not fit the data: it gives {coding.labels[k]!r} a mean "
                    f"probability of {stated[received].mean():.2f} in the {received.mean():.0%} of rows that "
                    f"received it, and {stated[~received].mean():.2f} in the rest. "
                    "Check that it is the probability of that arm."
                )
                return


def as_cost(values: object, n: int, coding: Coding) -> np.ndarray | None:
    """Each row's cost of each arm. A number or a column is the cost of every arm but the control."""
    if values is None:
        return None
    table = _by_arm("cost", values, n, coding)
    if table.ndim == 1:
        coding.require_control("A cost of treating")
        return table[:, None] * (np.arange(len(coding.labels)) > 0)
    omitted = np.isnan(table[0])
    if omitted.sum() > 1 or (coding.control_known and omitted[1:].any()):
        names = cell.listed(coding.decode(np.flatnonzero(omitted)))
        raise InputError(
            f"cost has no value for {names}. Give one for each arm but the control, 0 if it is free."
        )
    return np.nan_to_num(table)


def _by_arm(name: str, values: object, n: int, coding: Coding) -> np.ndarray:
    """Shape (n,) where no arm is named; else (n, arms), with NaN for an arm that is left out."""
    labels = coding.labels
    native: Any = values if isinstance(values, Mapping) else as_native(name, values)
    labelled = isinstance(native, pd.DataFrame) and native.shape[1] > 1
    if isinstance(native, Mapping) or (labelled and not isinstance(native.columns, pd.RangeIndex)):
        table = np.full((n, len(labels)), np.nan)
        for label, column in native.items():
            table[:, find_label(f"Each key of {name}", label, labels)] = _each_row(name, column, n)
        return table
    if native.shape not in ((len(labels),), (n, len(labels))) or native.shape == (n,):
        return _each_row(name, native, n)
    table = np.tile(np.asarray(native), (n, 1)) if native.ndim == 1 else native
    table = as_numbers(name, table, n, columns=True)
    if list(labels) != sorted(labels, key=cell.label_order) and (table != table[:, :1]).any():
        raise InputError(
            f"The arms of {name} could be in sorted order or have the control {labels[0]!r} first. "
            "Name them, with a dict or a data frame keyed by label."
        )
    return table


def _each_row(name: str, values: object, n: int) -> np.ndarray:
    native = as_native(name, values)
    if isinstance(values, str) and cell.as_number(values) is None:
        raise InputError(
            f"{name} must hold numbers, but got {values!r}. Pass the column itself, not its name."
        )
    if native.ndim == 0:
        return np.full(n, as_numbers(name, native.reshape(1), 1)[0])
    return as_numbers(name, native, n)
