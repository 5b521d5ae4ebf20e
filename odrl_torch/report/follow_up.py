"""Censored and missing outcomes in plain words. For a complete outcome, each function has nothing to say."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from odrl_torch.errors import InputError
from odrl_torch.inference.basis import RULE
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.inference.follow_up import follow_up_table
from odrl_torch.problems.nuisances import LIMITED_SHARE, RARELY_COMPLETE
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, attributes
from odrl_torch.report.words import (
    arm_name,
    arm_names,
    cell_text,
    listed,
    percent,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISFIT, _MISFIT_ERRORS = 0.1, 3  # a mean weight is reported if it is this far from 1, and as many errors
_COUNTS = {
    "events_by_arm": "Events by the horizon",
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


def method(rows: ScoredRows) -> str:
    """The same counts, for the evaluated rows."""
    coding = rows.study.coding
    return counts(rows.problem.facts(), [arm_name(coding, label) for label in coding.labels])


def notes(rows: ScoredRows) -> list[str]:
    """Reasons for caution about follow-up."""
    if (table := follow_up_table(rows)) is None:
        return []
    found, names = [], table["arm"].map(lambda label: arm_name(rows.study.coding, label))
    if (thin := table["share_rare"] > LIMITED_SHARE).any():
        shares = [
            f"{percent(s)} with {arm}" for s, arm in zip(table["share_rare"][thin], names[thin], strict=True)
        ]
        found.append(
            f"Limited follow-up: some rows had less than a {RARELY_COMPLETE:.0%} chance of being followed to "
            f"the end ({listed(shares)}). Values there lean on the outcome model."
        )
    off = (table["mean_weight"] - 1).abs() > (_MISFIT_ERRORS * table["std_error"]).clip(lower=_MISFIT)
    if off.any():
        found.append(
            f"The model of follow-up fits poorly with {listed(names[off])}: the weights of the known "
            "outcomes do not add up to the arm's size. Values there lean on the outcome model."
        )
    return found


def plot_survival(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw survival under the rule, with pointwise 95% intervals, and under each arm."""
    canvas.check_report(report)
    if (curves := report.survival) is None:
        raise InputError("Survival curves need a time to an event. Evaluate with event= and a horizon.")
    ax, lines = canvas.axes(ax), []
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
    canvas.legend(ax, lines, ["this rule", *(f"always {arm}" for arm in arm_names(report.basis.coding))])
    canvas.as_percent(ax.yaxis)
    name = report.basis.study.coding.outcome_name
    ax.set(xlim=(0, time[-1]), xlabel=canvas.words("Time" if name == "outcome" else name))
    ax.set_ylabel("Share free of the event")
    canvas.entitle(ax, "Survival, with the rule's pointwise 95% intervals", report.optimistic)
    return ax


def survival_section(report: ArmFindings) -> Iterator[Part]:
    """The curves, where the outcome is a time."""
    if (curves := report.survival) is None:
        return
    yield Plot("Survival under the rule and under each arm", 3.8, [partial(plot_survival, report)])
    yield Aside(
        "The curves are adjusted for the covariates and for censoring. Each time is estimated alone, so a "
        "curve may rise a little by chance.",
    )
    rows = [
        [f"{time:,.6g}", *(f"{r.survival:.3f} ({r.low:.3f} to {r.high:.3f})" for r in own.itertuples())]
        for time, own in curves.groupby("time")
    ]
    head = ["Time", "This rule", *(f"Always {arm}" for arm in arm_names(report.basis.coding))]
    yield Table(head, rows, folded_as="Survival as a table")


def follow_up_section(report: ArmFindings) -> Iterator[Part]:
    """The check, where some outcomes are unknown."""
    if (check := report.follow_up) is None:
        return
    timed = "events" in check
    yield method(report.basis.rows)
    followed = "staying uncensored to the horizon" if timed else "having an outcome"
    yield Aside(
        f"The chance of follow-up is that of {followed}, given the covariates and the arm. Each known "
        "outcome is weighted by the inverse of its chance of being known. If those chances are right, every "
        "arm's mean weight is near 1.",
    )
    counted = {"rows": "People"}
    counted |= {"events": "Events", "unknown": "Censored early"} if timed else {"unknown": "Missing"}
    rows = [
        [
            name,
            *(f"{r[column]:,}" for column in counted),
            *(percent(r[column]) for column in ("median_chance", "lowest_chance", "share_rare")),
            cell_text(r["mean_weight"], r["low"], r["high"], max(r["std_error"], 0.01), False),
        ]
        for name, r in zip(arm_names(report.basis.coding), check.to_dict("records"), strict=True)
    ]
    chances = ["Median chance", "Lowest chance", f"Chance below {RARELY_COMPLETE:.0%}"]
    yield Table(["Arm", *counted.values(), *chances, "Mean weight"], rows)


SURVIVAL = Section(
    "Survival over time", ArmFindings, survival_section, place="result", diagnostics=attributes("survival")
)
FOLLOW_UP = Section(
    "Were people followed to the end?",
    ArmFindings,
    follow_up_section,
    diagnostics=attributes("follow_up"),
    notes=lambda report: notes(report.basis.rows),
    assumptions=lambda report: report.basis.rows.problem.assumptions(),
)
