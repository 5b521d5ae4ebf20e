"""The effects of the treatments: on average, and whether the policy finds those who gain most."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from odrl_torch.errors import InputError
from odrl_torch.inference.basis import RANDOM
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, attributes
from odrl_torch.report.verdict import direction
from odrl_torch.report.words import arm_name, arm_names, estimate_text, percent, record_text
from odrl_torch.stats.estimate import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_toc(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw the TOC curve, with pointwise 95% intervals, on ``ax`` or on a new figure."""
    curve = canvas.needed(report, "toc").curve
    ax = canvas.axes(ax)
    canvas.band(ax, list(curve), *canvas.with_intervals(curve.values()))
    ax.set(xlabel="Share of people, from the top of the ranking", ylabel="Gain beyond the average gain")
    canvas.entitle(ax, "TOC curve, with pointwise 95% intervals", report.optimistic)
    return ax


def plot_budget(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw the gain over treating no one against budget, with pointwise 95% intervals."""
    canvas.check_report(report)
    if (table := report.by_budget) is None:
        raise InputError(
            "Value against budget needs a policy that was fitted with one, and this rule has none. Fit it "
            "with budget=; 1 sets no limit."
        )
    ax = canvas.axes(ax)
    canvas.band(ax, table["budget"], table["gain"], table["low"], table["high"])
    own = table[table["budget"] == report.basis.budget]
    canvas.legend(
        ax, [ax.scatter(own["budget"], own["gain"], color=canvas.INK, clip_on=False)], ["The rule's budget"]
    )
    ax.set_xlabel("Budget: the largest share treated")
    ax.set_ylabel(canvas.words(f"Gain in the {report.basis.measure}", 32, 3))
    canvas.entitle(ax, "Gain over treating no one, with pointwise 95% intervals", report.optimistic)
    return ax


def plot_effects(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw each group's observed effect, with its 95% interval, against its mean estimated effect."""
    groups = canvas.needed(report, "effect_check").groups
    ax = canvas.axes(ax, 3.6)
    coding, handles = report.basis.study.coding, []
    for k, label in enumerate(coding.labels[1:], 1):
        part = groups[groups["arm"] == label]
        colour = canvas.colour(k) if len(coding.labels) > 2 else canvas.INK
        margin = canvas.margins(part, "observed")
        handles.append(
            ax.errorbar(part["predicted"], part["observed"], margin, fmt=canvas.marker(k - 1), color=colour)
        )
    middle = float(groups["predicted"].mean()) if len(groups) else 0.0
    ax.axline((middle, middle), slope=1, color=canvas.GREY, linewidth=1)
    ax.set(xlabel="Estimated effect", ylabel="Observed effect")
    if len(handles) > 1:
        canvas.legend(ax, handles, arm_names(report.basis.coding)[1:], "Arm")
    canvas.entitle(
        ax, "Effects by group, with 95% intervals: good estimates lie near the line", report.optimistic
    )
    return ax


def effect_words(report: ArmFindings) -> str:
    """What an effect is, in a report's tables."""
    basis = report.basis
    costs = ", before costs" * (basis.study.cost is not None)
    control = arm_names(basis.coding)[0]
    return (
        f"An effect is the change in the {basis.outcome_measure}, against {control}{costs}; "
        f"{direction(report)}."
    )


def _averages(report: ArmFindings) -> Iterator[Part]:
    coding = report.basis.coding
    rows = [
        [arm_name(coding, label), estimate_text(effect)] for label, effect in report.average_effects.items()
    ]
    yield Table(["Treatment", "Average effect"], rows)
    yield Aside(effect_words(report))


def _average_facts(report: ArmFindings) -> dict[str, Any]:
    return {"average_effects": [{"arm": arm, **one.to_dict()} for arm, one in report.average_effects.items()]}


def _budgets(report: ArmFindings) -> Iterator[Part]:
    if report.by_budget is None:
        return
    yield (
        "Each budget is spent on these people in the rule's order of priority, and none of it where treating "
        f"is expected to harm. Gains are over {arm_names(report.basis.coding)[0]} for everyone."
    )
    yield Plot("Gain against budget", 3.4, [partial(plot_budget, report)])
    records = report.by_budget.to_dict("records")
    rows = [[percent(r["budget"]), percent(r["share_treated"]), record_text(r, "gain")] for r in records]
    yield Table(["Budget", "Treated", "Gain"], rows, folded_as="Budgets as a table")


def _ranking(report: ArmFindings) -> Iterator[Part]:
    if report.toc is None:
        return
    control, treated = arm_names(report.basis.coding)
    yield (
        f"The curve shows how much more the people that it ranks highest gain from {treated}, against "
        f"{control}, than the average person does. A random ranking stays at 0. The area under it (AUTOC) "
        f"is {report.toc.autoc}, and the Qini coefficient is {report.toc.qini}."
    )
    yield Plot("The TOC curve", 3.4, [partial(plot_toc, report)])


def _ranking_facts(report: ArmFindings) -> dict[str, Any]:
    if (toc := report.toc) is None:
        return {"toc": None}
    curve = [{"share": share, **point.to_dict()} for share, point in toc.curve.items()]
    return {"toc": {"autoc": toc.autoc, "qini": toc.qini, "curve": curve}}


def _check(report: ArmFindings) -> Iterator[Part]:
    if (check := report.effect_check) is None or check.groups.empty:
        return
    basis, groups = report.basis, check.groups
    held = int(groups["predicted"].between(groups["low"], groups["high"]).sum())
    net = ", net of costs," * (basis.study.cost is not None)
    limited = ", those that a budget or a limit leaves untreated included" * (RANDOM in report.contrasts)
    yield (
        "With people grouped by their estimated effect, the estimate lies within the 95% interval of the "
        f"observed effect in {held} of {len(groups)} groups. The estimated effects{net} favour another "
        f"treatment than the rule does for {percent(check.disagreement)} of people{limited}."
    )
    yield Plot("Observed against estimated effects", 3.6, [partial(plot_effects, report)])
    rows = [
        [
            arm_name(basis.coding, r["arm"]),
            f"{r['rows']:,}",
            rounded(r["predicted"], r["std_error"]),
            record_text(r, "observed"),
        ]
        for r in groups.to_dict("records")
    ]
    yield Table(
        ["Treatment", "People", "Estimated effect", "Observed effect"], rows, folded_as="Effects as a table"
    )


AVERAGES = Section(
    "Average effects", ArmFindings, _averages, place="result", printed=True, facts=_average_facts
)
BUDGETS = Section(
    "What other budgets would gain",
    ArmFindings,
    _budgets,
    place="result",
    diagnostics=attributes("by_budget"),
)
RANKING = Section(
    "Does it rank first those who gain most?", ArmFindings, _ranking, diagnostics=_ranking_facts
)
CHECK = Section(
    "Do its estimated effects hold?",
    ArmFindings,
    _check,
    diagnostics=lambda report: {"effect_check": report.effect_check and vars(report.effect_check)},
)
