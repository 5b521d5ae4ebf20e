"""What a summary and a report say of limits: how much of each is used, and what more of it would buy."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from odrl_torch.inference.findings import ArmFindings
from odrl_torch.limits.kinds import Budget, Harm
from odrl_torch.policy.allocation import excess
from odrl_torch.policy.limited import limits_of
from odrl_torch.policy.scorer import Scorer
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, attributes
from odrl_torch.report.words import arm_names, estimate_text, percent, record_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def summary_lines(scorer: Scorer, units: str) -> str:
    """For each limit but the budget, its use in the fit, and what one more unit would gain if it binds."""
    lines = []
    for limit, facts in zip(limits_of(scorer), scorer.limit_facts, strict=True):
        if isinstance(limit, Budget):
            continue
        step, words = (0.01, "one more percentage point") if limit.is_share else (1, "each further unit")
        effect = f"It binds: {words} would gain about {step * facts['price']:.3g}, in {units}."
        lines.append(
            f"The {limit.name} is {limit.shown(facts['use'])}, under a limit of {limit.shown(limit.bound)}. "
            + (effect if facts["price"] else "It does not bind.")
        )
    return "\n".join(lines)


def _uses(report: ArmFindings) -> Iterator[Part]:
    found = report.limit_findings
    if all(isinstance(limit, Budget) for limit in found.limits):
        return
    rows = []
    for limit, use in zip(found.limits, found.uses, strict=True):
        low, high = map(limit.shown, use.ci)
        used = f"{limit.shown(use.value)} ({low} to {high})" if limit.is_share else estimate_text(use)
        kept = "yes" if use.ci[1] <= limit.bound else "no" if use.ci[0] > limit.bound else "cannot tell"
        rows.append([limit.name, limit.shown(limit.bound), used, kept])
    yield Table(["Limit", "At most", "Used", "Kept"], rows)
    yield Aside(
        "A rule is fitted to use a binding limit in full, so among new people its use can be a little above "
        "or below the limit."
    )


def _notes(report: ArmFindings) -> Iterator[str]:
    found = report.limit_findings
    facts = report.basis.fits[0].scorer.limit_facts if found.limits else []
    for limit, fitted, use in zip(found.limits, facts, found.uses, strict=True):
        if note := excess(limit, fitted, use.value, use.std_error):
            yield note
        elif isinstance(limit, Harm) and use.ci[0] > limit.bound:
            yield (
                f"The rule does more harm than its limit allows: the {limit.name} is {use}, against a limit "
                f"of {limit.shown(limit.bound)}."
            )


def _spend(report: ArmFindings) -> Iterator[Part]:
    if (table := report.by_spend) is None:
        return
    yield _how_allocated(report, "Each sum is spent")
    yield Plot("Gain against spend", 3.4, [partial(_plot_spend, report, table)])
    rows = [
        [
            f"{row['spend']:.3g}",
            percent(row["share_treated"]),
            record_text(row, "gain"),
            f"{row['random_gain']:z.3g}",
        ]
        for row in table.to_dict("records")
    ]
    yield Table(
        ["Spend for each person", "Treated", "Gain", "At random"], rows, folded_as="Spends as a table"
    )


def _harm(report: ArmFindings) -> Iterator[Part]:
    if report.by_harm is None:
        return
    yield _how_allocated(report, "Each amount of harm is allowed")
    for column, table in report.by_harm.groupby("column", sort=False):
        yield Plot(f"Gain against the increase in {column}", 3.4, [partial(_plot_harm, report, table)])
        rows = [
            [
                f"{row['harm']:z.3g} ({row['harm_low']:z.3g} to {row['harm_high']:z.3g})",
                record_text(row, "gain"),
            ]
            for row in table.to_dict("records")
        ]
        yield Table([f"Increase in {column}", "Gain"], rows, 0, folded_as="Harms as a table")


def _how_allocated(report: ArmFindings, start: str) -> str:
    return (
        f"{start} where it is expected to gain most among these people, with no other limit. Gains are over "
        f"{arm_names(report.basis.coding)[0]} for everyone."
    )


def _plot_spend(report: ArmFindings, table: pd.DataFrame, ax: "Axes") -> None:
    limit = report.limit_findings.spend
    assert limit is not None
    ax.fill_between(table["spend"], table["low"], table["high"], color=canvas.INK, alpha=0.15, linewidth=0)
    handles = [
        *ax.plot(table["spend"], table["gain"], color=canvas.INK),
        *ax.plot(table["spend"], table["random_gain"], color=canvas.GREY, linestyle="--"),
        ax.axvline(limit.bound, color=canvas.colour(1), linestyle=":"),
    ]
    canvas.legend(ax, handles, ["By expected gain", "The same money at random", "The limit"])
    ax.set_xlabel("Spend for each person, treated or not")
    _finish(report, ax, "Gain against spend, with 95% intervals")


def _plot_harm(report: ArmFindings, table: pd.DataFrame, ax: "Axes") -> None:
    across = canvas.margins(table.assign(low=table["harm_low"], high=table["harm_high"]), "harm")
    points, upright = (table["harm"], table["gain"]), canvas.margins(table, "gain")
    ax.errorbar(*points, upright, across, "o-", color=canvas.INK, ecolor=canvas.GREY, markersize=4)
    ax.set_xlabel(canvas.words(f"Increase in {table['column'].iloc[0]}"))
    _finish(report, ax, "Benefit against harm, with 95% intervals")


def _finish(report: ArmFindings, ax: "Axes", title: str) -> None:
    ax.axhline(0, color=canvas.GREY, linewidth=1)
    ax.set_ylabel(canvas.words(f"Gain in the {report.basis.measure}", 32, 3))
    canvas.entitle(ax, title, report.optimistic)


USES = Section(
    "Does the rule keep its limits?",
    ArmFindings,
    _uses,
    place="result",
    printed=True,
    facts=attributes("limits"),
    notes=_notes,
)
SPEND = Section(
    "What other sums would gain", ArmFindings, _spend, place="result", diagnostics=attributes("by_spend")
)
HARM = Section("Benefit against harm", ArmFindings, _harm, place="result", diagnostics=attributes("by_harm"))
