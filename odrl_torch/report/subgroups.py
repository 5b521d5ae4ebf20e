"""Whether the effect differs between people: one test, subgroups, and quarters of baseline risk."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from odrl_torch.inference.findings import ArmFindings
from odrl_torch.report import canvas
from odrl_torch.report.effects import effect_words
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, attributes
from odrl_torch.report.words import arm_name, arm_names, cell_text, percent, record_text
from odrl_torch.stats.estimate import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL = 0.05  # at which a test is called evidence
MOST_DRAWN = 90  # effects, beyond which a forest plot cannot be read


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
    count, handles = len(report.average_effects), []
    for k, (label, average) in enumerate(report.average_effects.items()):
        overall = pd.DataFrame([(average.value, *average.ci)], columns=["effect", "low", "high"])
        own = pd.concat([overall, table.iloc[k::count][["effect", "low", "high"]]])
        colour, shift = canvas.colour(k + 1) if count > 1 else canvas.INK, 0.7 * ((k + 0.5) / count - 0.5)
        ax.axvline(average.value, color=colour, linewidth=1, linestyle=":")
        style: dict[str, Any] = {"fmt": canvas.marker(k), "color": colour, "label": str(label)}
        handles.append(
            ax.errorbar(own["effect"], places + shift, xerr=canvas.margins(own, "effect"), **style)
        )
    control, *treated = arm_names(coding)
    if count > 1:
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


def _test(report: ArmFindings) -> Iterator[Part]:
    if (test := report.heterogeneity) is None:
        return
    if test.p_value < LEVEL:
        clearest = f' The clearest sign is in "{test.covariate}".' if test.covariate else ""
        yield (
            f"There is evidence that the effect differs between people ({_p(test.p_value)}).{clearest} That "
            "alone does not show that the best treatment differs between them."
        )
    else:
        yield (
            f"The data do not show that the effect differs between people ({_p(test.p_value)}). Small "
            "differences could have gone unseen."
        )


def _effects(report: ArmFindings, table: pd.DataFrame, first: str) -> Table:
    coding, rows = report.basis.coding, []
    for _, column in table.groupby("column", sort=False):
        for j, (_, group) in enumerate(column.groupby("level", sort=False)):
            records = group.to_dict("records")
            own = records[0]
            control = rounded(own["control"], own["std_error"])
            effects = [record_text(record, "effect") for record in records]
            test = "" if j else _p(own["p_interaction"])
            rows.append([f"{own['column']}: {own['level']}", f"{own['rows']:,}", control, *effects, test])
    control, *treated = arm_names(coding)
    return Table(
        [first, "People", f"Under {control}", *(f"Effect of {arm}" for arm in treated), "Interaction"], rows
    )


def _subgroups(report: ArmFindings) -> Iterator[Part]:
    if (table := report.subgroups) is None:
        return
    if len(table) <= MOST_DRAWN:
        yield Plot("The effects in the table below", _height(table), [partial(plot_subgroups, report)])
    yield _effects(report, table, "Subgroup")
    yield Aside(
        f"{effect_words(report)} The intervals allow for their number: all hold at once, 95% of the time. A "
        "small p-value for interaction says that the effect differs between that column's groups. Those "
        "p-values do not allow for looking at several columns."
    )
    control, *treated = arm_names(report.basis.coding)
    rows = []
    for _, group in table.groupby(["column", "level"], sort=False):
        own = group.to_dict("records")[0]
        gain = cell_text(
            *(own[key] for key in ("gain", "gain_low", "gain_high", "gain_std_error", "gain_optimistic"))
        )
        rows.append([f"{own['column']}: {own['level']}", *map(percent, group["share"]), gain])
    yield Table(["Subgroup", *(f"The rule gives {arm} to" for arm in treated), "The rule's gain"], rows)
    yield Aside(
        f"This shows whom the rule treats, and who gains from it, compared with {control} for everyone. A "
        "positive gain is better. These intervals also hold at once."
    )


def _risk(report: ArmFindings) -> Iterator[Part]:
    if (table := report.by_risk) is None:
        return
    yield (
        "People are ranked by the outcome that a model expects for them under "
        f"{arm_names(report.basis.coding)[0]}. Those at the highest risk have the worst outlook."
    )
    yield Plot("The effects in the table below", _height(table), [partial(_forest, report, table)])
    yield _effects(report, table, "Group")
    yield Aside(effect_words(report))


def _projection(report: ArmFindings) -> Iterator[Part]:
    if (table := report.projection) is None or table.empty:
        return
    yield (
        "This is the best linear projection of the effect on the subgroups' columns. A slope is how much the "
        "effect changes with one more unit of a number, or with a level, while the other columns stay the "
        "same."
    )
    name = partial(arm_name, report.basis.coding)
    rows = [[r["term"], name(r["arm"]), record_text(r, "slope")] for r in table.to_dict("records")]
    yield Table(["Column", "Treatment", "Slope"], rows, 2)
    yield Aside("These 95% intervals do not allow for their number.")


TEST = Section(
    "Does the effect differ between people?",
    ArmFindings,
    _test,
    place="result",
    printed=True,
    facts=lambda report: {"heterogeneity": report.heterogeneity and vars(report.heterogeneity)},
)
SUBGROUPS = Section(
    "Subgroups", ArmFindings, _subgroups, place="result", printed=True, facts=attributes("subgroups")
)
RISK = Section(
    "Does the effect vary with baseline risk?", ArmFindings, _risk, diagnostics=attributes("by_risk")
)
PROJECTION = Section(
    "The effect as a straight line", ArmFindings, _projection, diagnostics=attributes("projection")
)
