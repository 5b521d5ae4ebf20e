"""The sections on censored times, competing risks and missing outcomes."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from odrl_torch.errors import InputError
from odrl_torch.inference.basis import RULE
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.inference.outcomes import at_risk_table, trades
from odrl_torch.problems.nuisances import LIMITED_SHARE, RARELY_COMPLETE
from odrl_torch.problems.question import cause_name
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, keys
from odrl_torch.report.summary import counts
from odrl_torch.report.verdict import treatment_of
from odrl_torch.report.words import arm_names, cell_text, estimate_text, listed, percent, records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISFIT, _MISFIT_ERRORS = 0.1, 3  # a mean weight is reported if it is this far from 1, and as many errors


def plot_survival(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw survival under the rule, with pointwise 95% intervals, and under each arm."""
    canvas.check_report(report)
    if (curves := report.survival) is None:
        raise InputError("Survival curves need a time to an event. Evaluate with event= and a horizon.")
    ax = _plot_curves(report, curves, "survival", 1, "Survival, with the rule's pointwise 95% intervals", ax)
    ax.set_ylabel("Share free of the event")
    return ax


def _plot_incidence(report: ArmFindings, curves: pd.DataFrame, cause: str, ax: "Axes") -> None:
    _plot_curves(report, curves, "incidence", 0, canvas.words(f"Cumulative incidence of {cause}"), ax)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Share who have had it")


def _plot_curves(
    report: ArmFindings, curves: pd.DataFrame, column: str, start: float, title: str, ax: "Axes | None"
) -> "Axes":
    ax, lines = canvas.axes(ax), []
    colours = {RULE: "black"} | {name: canvas.colour(k) for k, name in enumerate(report.basis.constants)}
    for name, colour in colours.items():
        own = curves[curves["rule"] == name]
        time = np.append(0, own["time"])
        value, low, high = (np.append(start, own[part]) for part in (column, "low", "high"))
        if name == RULE:
            ax.fill_between(time, low, high, color=colour, alpha=0.1, linewidth=0)
        # The rule is dashed and on top, since it may coincide with an arm.
        style: dict[str, Any] = {"linestyle": "--", "linewidth": 2, "zorder": 3} if name == RULE else {}
        lines += ax.plot(time, value, color=colour, **style)
    canvas.legend(ax, lines, _rule_names(report))
    canvas.as_percent(ax.yaxis)
    name = report.basis.coding.outcome_name
    ax.set(xlim=(0, time[-1]), xlabel=canvas.words("Time" if name == "outcome" else name))
    canvas.entitle(ax, title, report.optimistic)
    return ax


def _rule_names(report: ArmFindings) -> list[str]:
    return ["This rule", *(f"Always {arm}" for arm in arm_names(report.basis.coding))]


def _curve_table(report: ArmFindings, curves: pd.DataFrame, column: str, title: str) -> Table:
    rows = [
        [f"{time:,.6g}", *(f"{r[column]:.3f} ({r['low']:.3f} to {r['high']:.3f})" for _, r in own.iterrows())]
        for time, own in curves.groupby("time")
    ]
    return Table(["Time", *_rule_names(report)], rows, folded_as=f"{title} as a table")


def _under_curves(report: ArmFindings) -> Iterator[Part]:
    at_risk, names = at_risk_table(report.basis.rows), arm_names(report.basis.coding)
    assert at_risk is not None
    by_arm = at_risk["at_risk"].to_numpy().reshape(len(names), -1)
    rows = [[name, *(f"{count:,}" for count in own)] for name, own in zip(names, by_arm, strict=True)]
    yield Table(["Number at risk at time", *(f"{time:,.6g}" for time in at_risk["time"].unique())], rows)
    yield Aside(
        "Those at risk were still being followed and had had no event. They are counted by the arm that they "
        "received. The curves are adjusted for the covariates and for censoring, and the band is the rule's "
        "95% interval. Each time is estimated alone, so a curve may turn back a little by chance."
    )


def _survival_facts(report: ArmFindings) -> dict[str, object]:
    return {"survival": report.survival, "at_risk": at_risk_table(report.basis.rows)}


@Section("Survival over time", ArmFindings, "result", diagnostics=_survival_facts)
def survival(report: ArmFindings) -> Iterator[Part]:
    if report.by_cause is None and (curves := report.survival) is not None:  # causes have their own curves
        yield Plot("Survival under the rule and under each arm", 3.8, [partial(plot_survival, report)])
        yield from _under_curves(report)
        yield _curve_table(report, curves, "survival", "Survival")


def _trade_notes(report: ArmFindings) -> Iterator[str]:
    basis, asked = report.basis, report.basis.rows.problem.asked
    for trade in trades(basis):
        names = {RULE: "the rule"} | {
            one: f"giving everyone {treatment_of(basis, one)}" for one in basis.constants
        }
        moves = "raises" if basis.coding.higher_is_better else "lowers"
        measure = "the chance of" if asked.is_chance else "the time lost to"
        yield (
            f"One cause {'is' if trade.rise.ci[0] > 0 else 'may be'} traded for another: compared with "
            f"{names[trade.other]}, {names[trade.rule]} {moves} "
            f"{measure} {cause_name(asked.cause)} by {estimate_text(trade.gain)}, but raises {measure} "
            f"competing events by {estimate_text(trade.rise)}. Someone who has a competing event first can "
            "no longer have the event of interest, so a treatment can look good by doing other harm. Weigh "
            "every cause before you decide."
        )


@Section("Every cause", ArmFindings, "result", printed=True, facts=keys("by_cause"), notes=_trade_notes)
def causes(report: ArmFindings) -> Iterator[Part]:
    if (table := report.by_cause) is None:
        return
    asked, names, rows = report.basis.rows.problem.asked, _rule_names(report), []
    cells = [cell_text(r["value"], r["low"], r["high"], table["std_error"].median()) for r in records(table)]
    for k, r in enumerate(records(table)[:: len(names)]):
        name = "no event" if r["cause"] is None else cause_name([r["cause"]]) + " (of interest)" * r["chosen"]
        rows.append([name, *cells[k * len(names) : (k + 1) * len(names)]])
    horizon = f"{asked.horizon:,.10g}"
    if asked.is_chance:
        yield f"The chances of each kind of event by time {horizon}, and of none, add up to 1."
    else:
        yield f"The mean time lost to each kind of event, and the time free of any, add up to {horizon}."
    yield Table(["Cause", *names], rows)


@Section("Each cause over time", ArmFindings, "result", diagnostics=keys("incidence"))
def incidence(report: ArmFindings) -> Iterator[Part]:
    if (curves := report.incidence) is None:
        return
    by_cause = {cause_name([code]): own for code, own in curves.groupby("cause", sort=False)}
    for cause, own in by_cause.items():
        description = f"Cumulative incidence of {cause} under the rule and under each arm"
        yield Plot(description, 2.8, [partial(_plot_incidence, report, own, cause)])
    yield from _under_curves(report)
    for cause, own in by_cause.items():
        yield _curve_table(report, own, "incidence", f"The incidence of {cause}")


def _follow_up_notes(report: ArmFindings) -> Iterator[str]:
    arms = dict(zip(arm_names(report.basis.coding), records(report.follow_up), strict=False))
    thin = {arm: r["share_rare"] for arm, r in arms.items() if r["share_rare"] > LIMITED_SHARE}
    if people := listed(f"{percent(share)} of people on {arm}" for arm, share in thin.items()):
        yield (
            f"Limited follow-up: {people} had less than a {RARELY_COMPLETE:.0%} chance of being followed to "
            "the end. For them, the figures rest on a model of the outcome more than on evidence."
        )
    misfits = [
        arm
        for arm, r in arms.items()
        if abs(r["mean_weight"] - 1) > max(_MISFIT_ERRORS * r["std_error"], _MISFIT)
    ]
    if misfits:
        yield (
            f"The model of who was followed to the end fits poorly for people on {listed(misfits)}. Their "
            "figures are right only if the model of the outcome is."
        )


@Section(
    "Were people followed to the end?",
    ArmFindings,
    diagnostics=keys("follow_up"),
    notes=_follow_up_notes,
    assumptions=lambda report: report.basis.rows.problem.assumptions(),
)
def follow_up(report: ArmFindings) -> Iterator[Part]:
    if report.follow_up is None:
        return
    problem, names, rows = report.basis.rows.problem, arm_names(report.basis.coding), []
    yield counts(problem.facts(), names)
    yield Aside(
        f"A model estimates each person's chance of {problem.followed}. A known outcome is weighted by one "
        "over that chance, to stand in for the unknown ones. If the model is right, every arm's mean weight "
        "is near 1."
    )
    for name, r in zip(names, records(report.follow_up), strict=True):
        chances = (percent(r[column]) for column in ("median_chance", "lowest_chance", "share_rare"))
        weight = cell_text(r["mean_weight"], r["low"], r["high"], max(r["std_error"], 0.01))
        rows.append([name, f"{r['rows']:,}", f"{r['unknown']:,}", *chances, weight])
    head = ["Arm", "People", "Outcome unknown", "Median chance", "Lowest chance"]
    yield Table([*head, f"Chance below {RARELY_COMPLETE:.0%}", "Mean weight"], rows)
