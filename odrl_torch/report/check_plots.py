"""Plots of the checks behind an evaluation: overlap, balance and calibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from odrl_torch.errors import check_choice, check_number
from odrl_torch.inference.findings import Findings
from odrl_torch.report import canvas

IMBALANCE = 0.1  # the usual limit on a standardised difference


def plot_overlap(report: Findings, ax: Axes | None = None) -> Axes:
    """Draw the propensities on ``ax`` or on a new figure.

    Two arms give the propensity of treatment, by the arm received. More give each arm's over all rows.
    """
    ax = canvas.axes(report, ax, 3.4)
    rows, names = report.basis.rows, canvas.arm_names(report)
    two, edges = len(names) == 2, np.linspace(0, 1, 41)
    handles = []
    for k in range(len(names)):
        weight = rows.sampling.weight * (rows.study.arm == k if two else 1)
        shares = np.histogram(rows.propensity[:, 1 if two else k], edges, weights=weight)[0]
        line, tint = canvas.colour(k), to_rgba(canvas.colour(k), 0.25)
        handles.append(ax.stairs(shares, edges, fill=True, edgecolor=line, facecolor=tint, linewidth=1.3))
    for edge in (rows.rare, 1 - rows.rare) if two else (rows.rare,):
        ax.axvline(edge, color=canvas.GREY, linestyle=":")
    subject = f"Propensity of {names[1]}" if two else "Propensity of each arm"
    ax.set(xlim=(0, 1), xlabel=canvas.words(subject), ylabel="Share of all rows")
    canvas.as_percent(ax.yaxis)
    canvas.legend(ax, handles, names, "Received" if two else "Arm")
    canvas.entitle(ax, "Overlap: beyond a dotted line, an arm is rarely given")
    return ax


def plot_balance(report: Findings, ax: Axes | None = None, *, top: int = 12) -> Axes:
    """Draw the ``top`` least balanced covariates: half as they came, the rest after overlap weighting."""
    check_number("top", top, 1, integer=True)
    table = canvas.needed(report, "balance")
    worst = [*table.nlargest(top // 2, "before").index, *table.index]
    table = table.loc[list(dict.fromkeys(worst))[:top]].sort_values("before", ascending=False)
    ax = canvas.axes(report, ax, canvas.rows_height(len(table)))
    rows = canvas.name_rows(ax, table["covariate"])
    ax.hlines(rows, table["before"], table["after"], color="#cccccc", zorder=1)
    before = ax.scatter(table["before"], rows, facecolor="white", edgecolor=canvas.GREY, clip_on=False)
    after = ax.scatter(table["after"], rows, color=canvas.INK, clip_on=False)
    ax.axvline(IMBALANCE, color=canvas.GREY, linestyle=":")
    ax.set(xlim=(0, None), xlabel="Standardised difference between arms")
    canvas.legend(ax, [before, after], ["As observed", "Overlap-weighted"])
    canvas.entitle(ax, "The least balanced covariates")
    return ax


def plot_calibration(report: Findings, ax: Axes | None = None, *, model: str = "propensity") -> Axes:
    """Draw observed against predicted means, with 95% intervals, for the "propensity" or "outcome" model."""
    check_choice("model", model, ("propensity", "outcome"))
    ax = canvas.axes(report, ax, 3.4)
    table, names = report.calibration, canvas.arm_names(report)
    parts = [part for _, part in table[table["model"].str.startswith(model)].groupby("model", sort=False)]
    handles = []
    for k, part in enumerate(parts):
        margin = (part["high"] - part["observed"]).fillna(0)
        points = part["predicted"], part["observed"]
        colour = canvas.colour(k) if len(parts) > 1 else canvas.INK
        handles.append(ax.errorbar(*points, margin, markersize=4, color=colour, fmt=canvas.marker(k)))
    middle = float(parts[0]["predicted"].mean())
    ax.axline((middle, middle), slope=1, color=canvas.GREY, linewidth=1)
    ax.set(xlabel="Predicted", ylabel="Observed")
    if len(parts) > 1:
        canvas.legend(ax, handles, names, "Arm")
    canvas.entitle(ax, f"Calibration of the {model}")
    return ax
