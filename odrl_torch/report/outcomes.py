"""The sections on censored times, competing risks and missing outcomes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from odrl_torch.errors import InputError
from odrl_torch.inference.basis import RULE
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.inference.outcomes import Trade, at_risk_table, worst_trade
from odrl_torch.problems.nuisances import LIMITED_SHARE, RARELY_COMPLETE
from odrl_torch.problems.question import cause_name
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, attributes
from odrl_torch.report.words import arm_name, arm_names, cell_text, estimate_text, listed, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISFIT, _MISFIT_ERRORS = 0.1, 3  # a mean weight is reported if it is this far from 1, and as many errors
_COUNTS = {
    "events_by_arm": "Events by the horizon",
    "competing_by_arm": "Competing events by then",
    "censored_by_arm": "Censored before it, and corrected for",
    "missing_by_arm": "Outcome missing, and corrected for",
    "dropped_by_arm": "Left out for a missing outcome",
}


def counts(facts: Mapping[str, Any], arms: Sequence[str]) -> str:
    """The events and the unknown outcomes among a problem's ``facts``, by arm."""
    sentences = []
    for key, title in _COUNTS.items():
        if key in facts:
            by_arm = ", ".join(f"{n:,} with {arm}" for n, arm in zip(facts[key], arms, strict=True))
            sentences.append(
                f"{title}: {sum(facts[key]):,} ({by_arm})." if any(facts[key]) else f"{title}: 0."
            )
    return " ".join(sentences)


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
        "Those at risk are still followed and free of any event, by the arm that they received. The curves "
        "are adjusted for the covariates and for censoring, and the band is the rule's 95% interval at each "
        "time. Each time is estimated alone, so a curve may turn back a little by chance."
    )


def _survival_parts(report: ArmFindings) -> Iterator[Part]:
    """With causes, their own section has the curves."""
    if report.by_cause is None and (curves := report.survival) is not None:
        yield Plot("Survival under the rule and under each arm", 3.8, [partial(plot_survival, report)])
        yield from _under_curves(report)
        yield _curve_table(report, curves, "survival", "Survival")


def _cause_parts(report: ArmFindings) -> Iterator[Part]:
    if (table := report.by_cause) is None:
        return
    asked, width = report.basis.rows.problem.asked, len(_rule_names(report))
    precision = table["std_error"].median()
    cells = [cell_text(r["value"], r["low"], r["high"], precision, False) for _, r in table.iterrows()]
    rows = []
    for first in range(0, len(table), width):
        cause, chosen = table.loc[first, ["cause", "chosen"]]
        name = "no event" if cause is None else cause_name([cause]) + " (asked about)" * bool(chosen)
        rows.append([name, *cells[first : first + width]])
    if asked.is_chance:
        yield f"The chance of each kind of event by {asked.horizon:,.10g}, and of none. They add up to 1."
    else:
        yield (
            "The mean time lost to each kind of event, and the time that is free of any. They add up to the "
            f"horizon, {asked.horizon:,.10g}."
        )
    yield Table(["Cause", *_rule_names(report)], rows)


def _incidence_parts(report: ArmFindings) -> Iterator[Part]:
    if (curves := report.incidence) is None:
        return
    by_cause = {cause_name([code]): own for code, own in curves.groupby("cause", sort=False)}
    for cause, own in by_cause.items():
        description = f"Cumulative incidence of {cause} under the rule and under each arm"
        yield Plot(description, 2.8, [partial(_plot_incidence, report, own, cause)])
    yield from _under_curves(report)
    for cause, own in by_cause.items():
        yield _curve_table(report, own, "incidence", f"The incidence of {cause}")


def _trade_notes(report: ArmFindings) -> Iterator[str]:
    """For the rule, and for the one treatment that is advised in its place."""
    basis = report.basis
    if trade := worst_trade(basis, basis.rule):
        yield _trade_text(report, trade, "the rule")
    if report.by_cause is None or report.beats_allowed:
        return
    instead = basis.constants[report.fallback]
    if not basis.too_close(basis.rule, instead) and (trade := worst_trade(basis, instead)):
        yield _trade_text(report, trade, f"always {arm_name(basis.coding, report.recommendation)}")


def _trade_text(report: ArmFindings, trade: Trade, subject: str) -> str:
    basis, asked = report.basis, report.basis.rows.problem.asked
    gain, rise = estimate_text(trade.gain), estimate_text(trade.rise)
    traded = "is traded" if trade.rise.ci[0] > 0 else "may be traded"
    measure = "the chance of" if asked.is_chance else "the time lost to"
    return (
        f"One cause {traded} for another: against always {arm_name(basis.coding, trade.arm)}, {subject} "
        f"{'raises' if basis.coding.higher_is_better else 'lowers'} {measure} {cause_name(asked.cause)} by "
        f"{gain}, but raises {measure} competing events by {rise}. Whoever has a competing event first "
        "cannot have the one asked about, so a rule can gain by doing other harm. Weigh every cause."
    )


def _follow_up_parts(report: ArmFindings) -> Iterator[Part]:
    if (check := report.follow_up) is None:
        return
    problem, names = report.basis.rows.problem, arm_names(report.basis.coding)
    yield counts(problem.facts(), names)
    yield Aside(
        f"The chance of follow-up is that of {problem.followed}, given the covariates and the arm. Each "
        "known outcome is weighted by the inverse of its chance of being known. If those chances are right, "
        "every arm's mean weight is near 1.",
    )
    rows = [
        [
            name,
            *(f"{r[column]:,}" for column in ("rows", "unknown")),
            *(percent(r[column]) for column in ("median_chance", "lowest_chance", "share_rare")),
            cell_text(r["mean_weight"], r["low"], r["high"], max(r["std_error"], 0.01), False),
        ]
        for name, r in zip(names, check.to_dict("records"), strict=True)
    ]
    chances = ["Median chance", "Lowest chance", f"Chance below {RARELY_COMPLETE:.0%}"]
    yield Table(["Arm", "People", "Outcome unknown", *chances, "Mean weight"], rows)


def _follow_up_notes(report: ArmFindings) -> list[str]:
    if (table := report.follow_up) is None:
        return []
    found, names = [], pd.Series(arm_names(report.basis.coding))
    if (thin := table["share_rare"] > LIMITED_SHARE).any():
        shares = [
            f"{percent(s)} with {arm}" for s, arm in zip(table["share_rare"][thin], names[thin], strict=True)
        ]
        found.append(
            f"Limited follow-up: some people had less than a {RARELY_COMPLETE:.0%} chance of being "
            f"followed to the end ({listed(shares)}). Values there lean on the outcome model."
        )
    off = (table["mean_weight"] - 1).abs() > (_MISFIT_ERRORS * table["std_error"]).clip(lower=_MISFIT)
    if off.any():
        found.append(
            f"The model of follow-up fits poorly with {listed(names[off])}: the weights of the known "
            "outcomes do not add up to the arm's size. Values there lean on the outcome model."
        )
    return found


SURVIVAL = Section(
    "Survival over time",
    ArmFindings,
    _survival_parts,
    place="result",
    diagnostics=lambda report: {"survival": report.survival, "at_risk": at_risk_table(report.basis.rows)},
)
CAUSES = Section(
    "Every cause",
    ArmFindings,
    _cause_parts,
    place="result",
    printed=True,
    facts=attributes("by_cause"),
    notes=_trade_notes,
)
INCIDENCE = Section(
    "Each cause over time", ArmFindings, _incidence_parts, place="result", diagnostics=attributes("incidence")
)
FOLLOW_UP = Section(
    "Were people followed to the end?",
    ArmFindings,
    _follow_up_parts,
    diagnostics=attributes("follow_up"),
    notes=_follow_up_notes,
    assumptions=lambda report: report.basis.rows.problem.assumptions(),
)
