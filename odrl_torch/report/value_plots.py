"""Plots of what a rule gains."""

from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from odrl_torch.errors import InputError
from odrl_torch.inference.findings import Findings
from odrl_torch.report import canvas, wording


def plot_contrasts(report: Findings, ax: Axes | None = None) -> Axes:
    """Draw the rule's gain over each other rule, with 95% intervals, on ``ax`` or on a new figure.

    Example:
        >>> import numpy as np
        >>> from matplotlib.figure import Figure
        >>> from odrl_torch.datasets import simulate
        >>> from odrl_torch.evaluation import evaluate_decisions
        >>> data = simulate(3, 200, random_state=0)
        >>> rule = np.where(data.X["x1"] > 0.5, 1, -1)
        >>> report = evaluate_decisions(rule, data.X, data.y, treatment=data.treatment, nuisance="linear")
        >>> plot_contrasts(report, Figure().subplots()).get_yticklabels()[-1].get_text()
        'observed practice'
    """
    canvas.check_report(report)
    ax = canvas.axes(report, ax, canvas.rows_height(len(report.contrasts) + 1))
    names = wording.rule_names(report)
    for name, contrast in report.contrasts.items():
        names[name] += " (optimistic)" * (contrast.optimistic and not report.optimistic)
    canvas.gain_bars(ax, names.values(), report.contrasts.values())
    change = "Rise" if report.basis.study.coding.sign > 0 else "Fall"
    ax.set_xlabel(
        canvas.words(f"{change} in the {wording.measure(report)}", 60, 3) + "\nRight of 0 favours the rule"
    )
    canvas.entitle(ax, "The rule's gain over other rules, with 95% intervals", report.optimistic)
    return ax


def plot_toc(report: Findings, ax: Axes | None = None) -> Axes:
    """Draw the TOC curve, with pointwise 95% intervals, on ``ax`` or on a new figure."""
    curve = canvas.needed(report, "toc").curve
    ax = canvas.axes(report, ax)
    _band(ax, list(curve), *canvas.with_intervals(curve.values()))
    ax.set(xlabel="Share of rows, from the top of the ranking", ylabel="Gain beyond the average gain")
    canvas.entitle(ax, "TOC curve, with pointwise 95% intervals", report.optimistic)
    return ax


def plot_budget(report: Findings, ax: Axes | None = None) -> Axes:
    """Draw the gain over treating no one against budget, with pointwise 95% intervals."""
    canvas.check_report(report)
    if (table := report.by_budget) is None:
        raise InputError(
            "Value against budget needs a policy that was fitted with one, and this rule has none. Fit it "
            "with budget=; 1 sets no limit."
        )
    ax = canvas.axes(report, ax)
    _band(ax, table["budget"], table["gain"], table["low"], table["high"])
    own = table[table["budget"] == report.basis.budget]
    canvas.legend(
        ax, [ax.scatter(own["budget"], own["gain"], color=canvas.INK, clip_on=False)], ["The rule's budget"]
    )
    ax.set_xlabel("Budget: the largest share treated")
    ax.set_ylabel(canvas.words(f"Gain in the {wording.measure(report)}", 32, 3))
    canvas.entitle(ax, "Gain over treating no one, with pointwise 95% intervals", report.optimistic)
    return ax


def plot_effects(report: Findings, ax: Axes | None = None) -> Axes:
    """Draw each group's observed effect, with its 95% interval, against its mean estimated effect."""
    groups = canvas.needed(report, "effect_check").groups
    ax = canvas.axes(report, ax, 3.6)
    coding, handles = report.basis.study.coding, []
    for k, label in enumerate(coding.labels[1:], 1):
        part = groups[groups["arm"] == label]
        colour = canvas.colour(k) if len(coding.labels) > 2 else canvas.INK
        margin = part["high"] - part["observed"]
        handles.append(
            ax.errorbar(part["predicted"], part["observed"], margin, fmt=canvas.marker(k - 1), color=colour)
        )
    middle = float(groups["predicted"].mean()) if len(groups) else 0.0
    ax.axline((middle, middle), slope=1, color=canvas.GREY, linewidth=1)
    ax.set(xlabel="Estimated effect", ylabel="Observed effect")
    if len(handles) > 1:
        canvas.legend(ax, handles, canvas.arm_names(report)[1:], "Arm")
    canvas.entitle(
        ax, "Effects by group, with 95% intervals: good estimates lie near the line", report.optimistic
    )
    return ax


def _band(ax: Axes, shares: ArrayLike, value: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
    ax.axhline(0, color=canvas.GREY, linewidth=1)
    ax.fill_between(shares, low, high, color=canvas.INK, alpha=0.15, linewidth=0)
    ax.plot(shares, value, color=canvas.INK)
    ax.set_xlim(0, 1)
    canvas.as_percent(ax.xaxis)
