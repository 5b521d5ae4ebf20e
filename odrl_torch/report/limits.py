"""What a report says of budgets and limits: how much of each is used, and what more of it would buy."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from odrl_torch.errors import InputError
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.inference.limits import limit_findings
from odrl_torch.limits.kinds import Budget, Harm
from odrl_torch.policy.allocation import excess
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, keys
from odrl_torch.report.words import arm_names, estimate_text, percent, record_text, records

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_budget(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw the gain over treating no one against budget, with pointwise 95% intervals."""
    canvas.check_report(report)
    if (table := report.by_budget) is None:
        raise InputError(
            "A curve by budget needs a policy that was fitted with one, but this rule has none. Fit it with "
            "budget=, where 1 sets no limit."
        )
    ax, own = canvas.axes(ax), table[table["budget"] == report.basis.fits[0].budget]
    canvas.band(ax, table["budget"], table, "gain")
    canvas.legend(
        ax, [ax.scatter(own["budget"], own["gain"], c=canvas.INK, clip_on=False)], ["The rule's budget"]
    )
    ax.set_xlim(0, 1)
    canvas.as_percent(ax.xaxis)
    return _label(report, ax, "Budget: the largest share treated", "Gain over treating no one")


def _plot_spend(report: ArmFindings, table: pd.DataFrame, ax: "Axes") -> None:
    limit, handles = limit_findings(report.basis).spend, canvas.band(ax, table["spend"], table, "gain")
    assert limit is not None
    handles += ax.plot(table["spend"], table["random_gain"], color=canvas.GREY, linestyle="--")
    handles.append(ax.axvline(limit.bound, color=canvas.colour(1), linestyle=":"))
    canvas.legend(ax, handles, ["By expected gain", "The same money at random", "The limit"])
    _label(report, ax, "Spend for each person, treated or not", "Gain against spend")


def _plot_harm(report: ArmFindings, table: pd.DataFrame, ax: "Axes") -> None:
    margins = canvas.margins(table, "gain"), canvas.margins(table, "harm", "harm_")
    ax.axhline(0, color=canvas.GREY, linewidth=1)
    ax.errorbar(
        table["harm"], table["gain"], *margins, "o-", color=canvas.INK, ecolor=canvas.GREY, markersize=4
    )
    _label(report, ax, f"Increase in {table['column'].iloc[0]}", "Benefit against harm")


def _label(report: ArmFindings, ax: "Axes", across: str, title: str) -> "Axes":
    ax.set(xlabel=canvas.words(across), ylabel=canvas.words(f"Gain in the {report.basis.measure}", 32, 3))
    canvas.entitle(ax, f"{title}, with pointwise 95% intervals", report.optimistic)
    return ax


def _notes(report: ArmFindings) -> Iterator[str]:
    basis = report.basis
    facts = basis.fits[0].scorer.limit_facts if basis.limits else []
    for limit, fitted, use in zip(basis.limits, facts, limit_findings(basis).uses, strict=True):
        if note := excess(limit, fitted, use.value, use.std_error):
            yield note
        elif isinstance(limit, Harm) and use.ci[0] > limit.bound:
            yield (
                f"The rule does more harm than its limit allows: the {limit.name} is {use}, against a limit "
                f"of {limit.shown(limit.bound)}."
            )


@Section(
    "Does the rule keep its limits?", ArmFindings, "result", printed=True, facts=keys("limits"), notes=_notes
)
def uses(report: ArmFindings) -> Iterator[Part]:
    if all(isinstance(limit, Budget) for limit in report.basis.limits):
        return
    rows = []
    for limit, use in zip(report.basis.limits, limit_findings(report.basis).uses, strict=True):
        low, high = map(limit.shown, use.ci)
        used = f"{limit.shown(use.value)} ({low} to {high})" if limit.is_share else estimate_text(use)
        kept = "yes" if use.ci[1] <= limit.bound else "no" if use.ci[0] > limit.bound else "cannot tell"
        rows.append([limit.name, limit.shown(limit.bound), used, kept])
    yield Table(["Limit", "At most", "Used", "Kept"], rows)
    yield Aside("A rule is fitted to use all that it may, so on new people it can be a little over or under.")


def _how_allocated(report: ArmFindings, noun: str) -> str:
    return (
        f"At each {noun}, treatment goes to those of these people who are expected to gain most for it, with "
        f"no other limit. The gains are over giving everyone {arm_names(report.basis.coding)[0]}."
    )


@Section("What other budgets would gain", ArmFindings, "result", diagnostics=keys("by_budget"))
def by_budget(report: ArmFindings) -> Iterator[Part]:
    if (table := report.by_budget) is not None:
        yield _how_allocated(report, "budget") + " No one is treated who is expected to be harmed."
        yield Plot("Gain against budget", 3.4, [partial(plot_budget, report)])
        rows = [
            [percent(r["budget"]), percent(r["share_treated"]), record_text(r, "gain")]
            for r in records(table)
        ]
        yield Table(["Budget", "Treated", "Gain"], rows, folded_as="Budgets as a table")


@Section("What other sums would gain", ArmFindings, "result", diagnostics=keys("by_spend"))
def by_spend(report: ArmFindings) -> Iterator[Part]:
    if (table := report.by_spend) is not None:
        yield _how_allocated(report, "level of spending")
        yield Plot("Gain against spend", 3.4, [partial(_plot_spend, report, table)])
        rows = [
            [
                f"{r['spend']:.3g}",
                percent(r["share_treated"]),
                record_text(r, "gain"),
                f"{r['random_gain']:z.3g}",
            ]
            for r in records(table)
        ]
        yield Table(
            ["Spend a person", "Treated", "Gain", "Gain at random"], rows, folded_as="Spends as a table"
        )


@Section("Benefit against harm", ArmFindings, "result", diagnostics=keys("by_harm"))
def by_harm(report: ArmFindings) -> Iterator[Part]:
    if report.by_harm is None:
        return
    yield _how_allocated(report, "level of harm")
    for column, table in report.by_harm.groupby("column", sort=False):
        yield Plot(f"Gain against the increase in {column}", 3.4, [partial(_plot_harm, report, table)])
        harm = "{harm:z.3g} ({harm_low:z.3g} to {harm_high:z.3g})".format_map
        rows = [[harm(r), record_text(r, "gain")] for r in records(table)]
        yield Table([f"Increase in {column}", "Gain"], rows, 0, "Harms as a table")
