"""The page's survival curves and its check of censoring or of missing outcomes."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from odrl_torch.errors import InputError
from odrl_torch.inference.decisions import RULE
from odrl_torch.inference.findings import Findings
from odrl_torch.problems.nuisances import RARELY_COMPLETE
from odrl_torch.report import canvas
from odrl_torch.report.markup import folded, picture, table, tag
from odrl_torch.report.words import cell_text, percent


def plot_survival(report: Findings, ax: Axes | None = None) -> Axes:
    """Draw survival under the rule, with pointwise 95% intervals, and under each arm."""
    canvas.check_report(report)
    if (curves := report.survival) is None:
        raise InputError("Survival curves need a time to an event. Evaluate with event= and a horizon.")
    ax, lines = canvas.axes(report, ax), []
    colours = {RULE: "black"} | {name: canvas.colour(k) for k, name in enumerate(report.basis.constants)}
    for name, colour in colours.items():
        own = curves[curves["rule"] == name]
        time = np.append(0, own["time"])
        value, low, high = (np.append(1, own[column]) for column in ("survival", "low", "high"))
        if name == RULE:
            ax.fill_between(time, low, high, color=colour, alpha=0.1, linewidth=0)
        # The rule is dashed and on top, since it may coincide with an arm.
        style = {"linestyle": "--", "linewidth": 2, "zorder": 3} if name == RULE else {}
        lines += ax.plot(time, value, color=colour, **style)  # type: ignore[arg-type]
    canvas.legend(ax, lines, ["this rule", *(f"always {arm}" for arm in canvas.arm_names(report))])
    canvas.as_percent(ax.yaxis)
    name = report.basis.study.coding.outcome_name
    ax.set(xlim=(0, time[-1]), xlabel=canvas.words("Time" if name == "outcome" else name))
    ax.set_ylabel("Share free of the event")
    canvas.entitle(ax, "Survival, with the rule's pointwise 95% intervals", report.optimistic)
    return ax


def survival_section(report: Findings) -> Iterator[str]:
    """The curves, where the outcome is a time."""
    if (curves := report.survival) is None:
        return
    yield tag("h3", "Survival over time")
    yield picture("Survival under the rule and under each arm", 3.8, partial(plot_survival, report))
    yield tag(
        "p",
        "The curves are adjusted for the covariates and for censoring. Each time is estimated alone, so a "
        "curve may rise a little by chance.",
        "aside",
    )
    rows = [
        [f"{time:,.6g}", *(f"{r.survival:.3f} ({r.low:.3f} to {r.high:.3f})" for r in own.itertuples())]
        for time, own in curves.groupby("time")
    ]
    head = ["Time", "This rule", *(f"Always {arm}" for arm in canvas.arm_names(report))]
    yield folded("Survival as a table", table(head, rows))


def follow_up_section(report: Findings) -> Iterator[str]:
    """The check, where some outcomes are unknown."""
    if (check := report.follow_up) is None:
        return
    timed = "events" in check
    yield tag("h3", "Censoring" if timed else "Missing outcomes")
    followed = "staying uncensored to the horizon" if timed else "having an outcome"
    yield tag(
        "p",
        f"The chance of follow-up is that of {followed}, given the covariates and the arm. Each known "
        "outcome is weighted by the inverse of its chance of being known. If those chances are right, every "
        "arm's mean weight is near 1.",
    )
    counted = {"rows": "Rows"}
    counted |= {"events": "Events", "unknown": "Censored early"} if timed else {"unknown": "Missing"}
    rows = [
        [
            name,
            *(f"{r[column]:,}" for column in counted),
            *(percent(r[column]) for column in ("median_chance", "lowest_chance", "share_rare")),
            cell_text(r["mean_weight"], r["low"], r["high"], max(r["std_error"], 0.01), False),
        ]
        for name, r in zip(canvas.arm_names(report), check.to_dict("records"), strict=True)
    ]
    chances = ["Median chance", "Lowest chance", f"Chance below {RARELY_COMPLETE:.0%}"]
    yield table(["Arm", *counted.values(), *chances, "Mean weight"], rows)
