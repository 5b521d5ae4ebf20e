"""The effects of the treatments: on average, in subgroups, and whether the policy finds who gains most."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from odrl_torch.inference.basis import ArmBasis
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, keys
from odrl_torch.report.words import (
    arm_name,
    arm_names,
    direction,
    estimate_text,
    percent,
    record_text,
    records,
)
from odrl_torch.stats.estimate import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL = 0.05  # at which a test is called evidence
MOST_DRAWN = 90  # effects, beyond which a forest plot cannot be read


def plot_toc(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw the TOC curve, with pointwise 95% intervals, on ``ax`` or on a new figure."""
    curve, ax = canvas.needed(report, "toc").curve, canvas.axes(ax)
    canvas.band(ax, list(curve), canvas.estimate_table(curve.values()), "value")
    ax.set(
        xlim=(0, 1), xlabel="Share of people, from the top of the ranking", ylabel="Gain beyond the average"
    )
    canvas.as_percent(ax.xaxis)
    canvas.entitle(ax, "TOC curve, with pointwise 95% intervals", report.optimistic)
    return ax


def plot_effects(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw each group's observed effect, with its 95% interval, against its mean estimated effect."""
    groups, ax = canvas.needed(report, "effect_check").groups, canvas.axes(ax, 3.6)
    coding = report.basis.coding
    canvas.about_diagonal(
        ax, {k: groups[groups["arm"] == arm] for k, arm in enumerate(coding.labels) if k}, coding
    )
    ax.set(xlabel="Estimated effect", ylabel="Observed effect")
    canvas.entitle(
        ax, "Effects by group, with 95% intervals: good estimates lie near the line", report.optimistic
    )
    return ax


def plot_subgroups(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw a forest plot of the effects in the subgroups of ``by=``, under the average effects."""
    return _forest(report, canvas.needed(report, "subgroups"), ax)


def _forest(report: ArmFindings, table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    ax, coding = canvas.axes(ax, _height(table)), report.basis.coding
    groups = table[["column", "level"]].drop_duplicates()
    places = canvas.name_rows(ax, ["Everyone", *(groups["column"] + ": " + groups["level"])])
    for row in np.flatnonzero(groups["column"] != groups["column"].shift()):
        ax.axhline(row + 0.5, color="#dddddd", linewidth=0.8)
    ax.axvline(0, color=canvas.GREY, linewidth=1)
    (control, *treated), handles = arm_names(coding), []
    for k, average in enumerate(report.average_effects.values()):
        overall = canvas.estimate_table([average]).rename(columns={"value": "effect"})
        own = pd.concat([overall, table.iloc[k :: len(treated)][overall.columns]])
        colour, shift = (
            canvas.colour(k + 1) if treated[1:] else canvas.INK,
            0.7 * ((k + 0.5) / len(treated) - 0.5),
        )
        ax.axvline(average.value, color=colour, linewidth=1, linestyle=":")
        margins = canvas.margins(own, "effect")
        handles.append(
            ax.errorbar(own["effect"], places + shift, None, margins, canvas.marker(k), color=colour)
        )
    if treated[1:]:
        canvas.legend(ax, handles, treated)
    change = canvas.words(f"Change in the {report.basis.outcome_measure}, against {control}", 70, 3)
    ax.set_xlabel(f"{change}\n{'Right' if coding.higher_is_better else 'Left'} of 0 is better")
    canvas.entitle(ax, "Effects by subgroup, with simultaneous 95% intervals")
    return ax


def _height(table: pd.DataFrame) -> float:
    groups = len(table) // table["arm"].nunique() + 1
    return canvas.rows_height(groups) + 0.1 * (len(table) - groups)


def _p(value: float) -> str:
    if np.isnan(value):
        return "no test"
    return "p < 0.001" if value < 0.001 else f"p = {value:.{3 if value < 0.1 else 2}f}"


def _what_an_effect_is(basis: ArmBasis) -> str:
    return (
        f"An effect is how much a treatment changes the {basis.outcome_measure}, compared with the control "
        f"({arm_names(basis.coding)[0]}){' and before costs' * (basis.study.cost is not None)}. "
        f"{direction(basis.coding).capitalize()}."
    )


def _average_facts(report: ArmFindings) -> dict[str, object]:
    return {"average_effects": [{"arm": arm, **one.to_dict()} for arm, one in report.average_effects.items()]}


@Section("Average effects", ArmFindings, "result", printed=True, facts=_average_facts)
def averages(report: ArmFindings) -> Iterator[Part]:
    rows = [
        [arm_name(report.basis.coding, arm), estimate_text(one)]
        for arm, one in report.average_effects.items()
    ]
    yield Table(["Treatment", "Average effect"], rows)
    yield Aside(_what_an_effect_is(report.basis))


@Section(
    "Does the effect differ between people?", ArmFindings, "result", printed=True, facts=keys("heterogeneity")
)
def heterogeneity(report: ArmFindings) -> Iterator[Part]:
    if (test := report.heterogeneity) is None:
        return
    claim = f"that the effect differs between people ({_p(test.p_value)})."
    if test.p_value < LEVEL:
        clearest = f' It varies most clearly with "{test.covariate}".' if test.covariate else ""
        yield f"There is evidence {claim}{clearest} One treatment could still be best for everyone."
    else:
        yield f"The data do not show {claim} Small differences could have gone unseen."


def _by_group(report: ArmFindings, table: pd.DataFrame, heading: str) -> Iterator[Part]:
    """A forest plot of a table of groups, and that table."""
    (control, *treated), rows, previous = arm_names(report.basis.coding), [], None
    for (column, level), group in table.groupby(["column", "level"], sort=False):
        first, *_ = own = records(group)
        test, previous = _p(first["p_interaction"]) * (column != previous), column
        facts = f"{column}: {level}", f"{first['rows']:,}", rounded(first["control"], first["std_error"])
        rows.append([*facts, *(record_text(record, "effect") for record in own), test])
    if len(table) <= MOST_DRAWN:
        yield Plot("The effects in the table below", _height(table), [partial(_forest, report, table)])
    yield Table(
        [heading, "People", f"Under {control}", *(f"Effect of {arm}" for arm in treated), "Interaction"], rows
    )
    yield Aside(
        f"{_what_an_effect_is(report.basis)} The intervals are widened so that all of them hold at once, 95% "
        "of the time. A small p-value for interaction suggests that the effect differs between those groups. "
        "The more such tests there are, the likelier it is that one is small by chance."
    )


@Section("Subgroups", ArmFindings, "result", printed=True, facts=keys("subgroups"))
def subgroups(report: ArmFindings) -> Iterator[Part]:
    if (table := report.subgroups) is None:
        return
    yield from _by_group(report, table, "Subgroup")
    control, *treated = arm_names(report.basis.coding)
    rows = [
        [f"{column}: {level}", *map(percent, group["share"]), record_text(records(group)[0], "gain", "gain_")]
        for (column, level), group in table.groupby(["column", "level"], sort=False)
    ]
    yield Table(["Subgroup", *(f"The rule gives {arm} to" for arm in treated), "The rule's gain"], rows)
    yield Aside(
        f"This shows whom the rule treats, and how much each group gains from it, compared with {control} "
        "for everyone. A positive gain is better. These intervals also hold at once."
    )


@Section("Does the effect vary with baseline risk?", ArmFindings, diagnostics=keys("by_risk"))
def by_risk(report: ArmFindings) -> Iterator[Part]:
    if (table := report.by_risk) is not None:
        yield (
            "People are grouped by the outcome that a model expects for them under "
            f"{arm_names(report.basis.coding)[0]}. Those at the highest risk have the worst outlook."
        )
        yield from _by_group(report, table, "Group")


@Section("The effect as a straight line", ArmFindings, diagnostics=keys("projection"))
def projection(report: ArmFindings) -> Iterator[Part]:
    name = partial(arm_name, report.basis.coding)
    if rows := [[r["term"], name(r["arm"]), record_text(r, "slope")] for r in records(report.projection)]:
        yield (
            "A slope is how much the effect changes with one more unit of a number, or with being in a "
            "category, while the other columns stay the same. This is the best linear projection."
        )
        yield Table(["Column", "Treatment", "Slope"], rows, 2)
        yield Aside("Each of these 95% intervals holds alone, so one in twenty may miss by chance.")


def _toc_facts(report: ArmFindings) -> dict[str, object]:
    if (toc := report.toc) is None:
        return {"toc": None}
    curve = [{"share": share, **point.to_dict()} for share, point in toc.curve.items()]
    return {"toc": {"autoc": toc.autoc, "qini": toc.qini, "curve": curve}}


@Section("Does it rank first those who gain most?", ArmFindings, diagnostics=_toc_facts)
def ranking(report: ArmFindings) -> Iterator[Part]:
    if (toc := report.toc) is not None:
        control, treated = arm_names(report.basis.coding)
        yield (
            f"People are ranked by how much they are expected to gain from {treated} in place of "
            f"{control}. The curve shows how much more those at the top gain than the average person, so a "
            f"random ranking stays at 0. The area under it (AUTOC) is {toc.autoc}. The Qini coefficient, "
            f"which gives more weight to the larger shares, is {toc.qini}."
        )
        yield Plot("The TOC curve", 3.4, [partial(plot_toc, report)])


@Section("Do its estimated effects hold?", ArmFindings, diagnostics=keys("effect_check"))
def effect_check(report: ArmFindings) -> Iterator[Part]:
    if (check := report.effect_check) is None or check.groups.empty:
        return
    basis, groups, rows = report.basis, check.groups, []
    held = int(groups["predicted"].between(groups["low"], groups["high"]).sum())
    net = ", net of costs," * (basis.study.cost is not None)
    yield (
        f"People are grouped by their estimated effect. In {held} of {len(groups)} groups, that estimate "
        f"lies within the 95% interval of the observed effect. For {percent(check.disagreement)} of people, "
        f"the estimated effects{net} favour another treatment than the rule gives."
    ) + " That includes those whom its limits leave untreated." * bool(basis.limits)
    yield Plot("Observed against estimated effects", 3.6, [partial(plot_effects, report)])
    for r in records(groups):
        effects = rounded(r["predicted"], r["std_error"]), record_text(r, "observed")
        rows.append([arm_name(basis.coding, r["arm"]), f"{r['rows']:,}", *effects])
    yield Table(
        ["Treatment", "People", "Estimated effect", "Observed effect"], rows, folded_as="Effects as a table"
    )
