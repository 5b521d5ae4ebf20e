"""Plots of what a rule gains."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from odrl_torch.errors import InputError, check_number
from odrl_torch.evaluation import Estimate, Evaluation, wording
from odrl_torch.report import canvas


def plot_contrasts(report: Evaluation, ax: Axes | None = None) -> Axes:
    """Draw the rule's gain over each other rule, with 95% intervals, on ``ax`` or on a new figure.

    Example:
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
    value, low, high = _columns(list(report.contrasts.values()))
    rows = canvas.name_rows(ax, names.values())
    ax.axvline(0, color=canvas.GREY, linewidth=1)
    ax.errorbar(value, rows, xerr=[value - low, high - value], fmt="o", color=canvas.INK, capsize=3)
    change = "Rise" if report._rows.sign > 0 else "Fall"
    ax.set_xlabel(
        canvas.words(f"{change} in the {wording.measure(report)}", 60, 3) + "\nRight of 0 favours the rule"
    )
    canvas.entitle(ax, "The rule's gain over other rules, with 95% intervals", report.optimistic)
    return ax


def plot_toc(report: Evaluation, ax: Axes | None = None) -> Axes:
    """Draw the TOC curve, with pointwise 95% intervals, on ``ax`` or on a new figure."""
    canvas.check_report(report)
    if report.toc is None:
        raise InputError(report.omitted["toc"])
    ax = canvas.axes(report, ax)
    shares = list(report.toc.curve)
    value, low, high = _columns(list(report.toc.curve.values()))
    ax.axhline(0, color=canvas.GREY, linewidth=1)
    ax.fill_between(shares, low, high, color=canvas.INK, alpha=0.15, linewidth=0)
    ax.plot(shares, value, color=canvas.INK)
    ax.set(
        xlim=(0, 1),
        xlabel="Share of rows, from the highest score down",
        ylabel="Gain beyond the average gain",
    )
    canvas.as_percent(ax.xaxis)
    canvas.entitle(ax, "TOC curve, with pointwise 95% intervals", report.optimistic)
    return ax


def plot_budget(reports: Mapping[float, Evaluation], ax: Axes | None = None) -> Axes:
    """Draw value against budget, as the gain over treating no one, with pointwise 95% intervals.

    Args:
        reports: For each budget from 0 to 1, the evaluation of a policy fitted under it.
        ax: Where to draw. None makes a new figure.
    """
    if not isinstance(reports, Mapping) or not reports:
        raise InputError("reports must map at least one budget to an Evaluation, such as {0.2: report}.")
    for budget, report in reports.items():
        check_number("Each budget", budget, 0, 1)
        canvas.check_report(report)
    budgets = sorted(reports)
    first = reports[budgets[0]]
    control = next(iter(first.contrasts))
    if any(
        (next(iter(r.contrasts)), wording.measure(r)) != (control, wording.measure(first))
        for r in reports.values()
    ):
        raise InputError("The evaluations must share one outcome and one control arm, but they differ.")
    ax = canvas.axes(first, ax)
    value, low, high = _columns([reports[budget].contrasts[control] for budget in budgets])
    ax.axhline(0, color=canvas.GREY, linewidth=1)
    ax.errorbar(budgets, value, yerr=[value - low, high - value], fmt="o-", color=canvas.INK, capsize=3)
    ax.set_xlim(left=-0.02)
    canvas.as_percent(ax.xaxis)
    ax.set_xlabel("Budget: the largest share treated")
    ax.set_ylabel(canvas.words(f"Gain in the {wording.measure(first)}", 40))
    title = canvas.words(f'Gain over "{wording.rule_names(first)[control]}", with 95% intervals')
    canvas.entitle(ax, title, any(report.optimistic for report in reports.values()))
    return ax


def _columns(estimates: Sequence[Estimate]) -> np.ndarray:
    return np.array([(estimate.value, *estimate.ci) for estimate in estimates]).T
