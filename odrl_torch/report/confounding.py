"""What a confounder that was not measured could do to the gains."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from odrl_torch.errors import check_choice
from odrl_torch.inference.basis import RANDOM
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.inference.sensitivity import strength
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table
from odrl_torch.report.verdict import rule_names
from odrl_torch.report.words import percent
from odrl_torch.stats.estimate import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BENCHMARKS, _GRID = 3, 120


def leading_gain(report: ArmFindings) -> str:
    """The gain that the verdict turns on: over the best constant rule that the rule departs from enough."""
    basis = report.basis
    apart = [name for name, other in basis.constants.items() if not basis.too_close(basis.rule, other)]
    if RANDOM in report.contrasts and apart == list(basis.constants):
        return RANDOM
    furthest = max(basis.constants, key=lambda name: basis.differences(basis.rule, basis.constants[name]))
    return min(apart or [furthest], key=lambda name: report.contrasts[name].value)


def strongest(report: ArmFindings, gain: str, count: int = 1) -> list[dict[Any, Any]]:
    """The covariates whose like, as a hidden confounder, could move this gain most."""
    table = report.benchmarks
    return [] if table is None else table[table["gain"] == gain].head(count).to_dict("records")


def summary(report: ArmFindings) -> str:
    """How much confounding the leading gain survives, and what one like the strongest covariate would do."""
    if report.sensitivity is None:
        return ""
    name = leading_gain(report)
    found = report.sensitivity[name]
    gain = found.gain
    subject = f'the {"gain over" if gain.value >= 0 else "loss against"} "{rule_names(report)[name]}"'
    text = (
        f"To explain away {subject}, a hidden confounder would have to account for "
        f"{percent(found.robustness_value)} of the unexplained variation in both the outcome and the "
        "treatment"
    )
    if found.interval_robustness_value:
        text += f"; {percent(found.interval_robustness_value)} would bring its interval to 0."
    else:
        text += "; its interval holds 0 even without one."
    for record in strongest(report, name):
        lowest, highest, low, high = (
            rounded(record[key], gain.std_error) for key in ("lowest", "highest", "low", "high")
        )
        effect = "could not explain it away"
        if record["lowest"] <= 0 <= record["highest"]:
            effect = "could explain it away"
        elif record["low"] <= 0 <= record["high"]:
            effect = "would leave it in doubt"
        text += (
            f' The strongest measured confounder is "{record["covariate"]}", for which those shares are '
            f"{percent(record['outcome_share'])} for the outcome and {percent(record['treatment_share'])} "
            f"for the treatment. A hidden confounder as strong as that {effect}: the gain would lie between "
            f"{lowest} and {highest} (95% interval {low} to {high})."
        )
    return text


def _bounds(report: ArmFindings) -> Iterator[Part]:
    if report.sensitivity is None:
        return
    yield summary(report)
    cells = [["Gain over", "Robustness value", "For its interval", "As strong as", "Bounds on the gain"]]
    for name, words in rule_names(report).items():
        found = report.sensitivity[name]
        if not found.scale:
            continue
        benchmark = ["", ""]
        for record in strongest(report, name):
            ends = (rounded(record[key], found.gain.std_error) for key in ("lowest", "highest"))
            benchmark = [record["covariate"], " to ".join(ends)]
        cells.append(
            [words, percent(found.robustness_value), percent(found.interval_robustness_value), *benchmark]
        )
    head, *rows = cells if report.benchmarks is not None else [row[:3] for row in cells]
    yield Table(head, rows)
    yield Aside(
        "A robustness value is the share of the unexplained variation, in both the outcome and the "
        "treatment, that a hidden confounder must explain to bring a gain, or its interval, to 0. The "
        "bounds are for the worst case. A covariate's strength is what it adds to the others."
    )
    yield Plot(
        "The gain against the strength of a hidden confounder", 4.4, [partial(plot_sensitivity, report)]
    )


def plot_sensitivity(report: ArmFindings, ax: "Axes | None" = None, *, gain: str | None = None) -> "Axes":
    """Draw the bound on a gain that is nearer to 0, over the two strengths of a hidden confounder.

    Args:
        report: An evaluation with estimated propensities.
        ax: Where to draw. None makes a new figure.
        gain: A key of ``report.contrasts``. None takes the one that the verdict turns on.
    """
    gains = canvas.needed(report, "sensitivity")
    gain = leading_gain(report) if gain is None else gain
    check_choice("gain", gain, [name for name, found in gains.items() if found.scale] or gains)
    found, marks = gains[gain], strongest(report, gain, BENCHMARKS)
    ax = canvas.axes(ax, 4.6)
    reach = [
        min(max(2.5 * found.robustness_value, 0.02, *(1.2 * mark[key] for mark in marks)), top)
        for key, top in (("treatment_share", 0.99), ("outcome_share", 1.0))
    ]
    treatment, outcome = np.meshgrid(*(end * np.linspace(0, 1, _GRID) ** 2 for end in reach))
    side = -1 if found.gain.value >= 0 else 1
    size = side * strength(outcome, treatment)
    bound, limit = found.gain.value + size * found.scale, found.limit(size, side)
    if np.ptp(bound):
        levels = [
            level
            for level in ax.xaxis.get_major_locator().tick_values(bound.min(), bound.max())
            if abs(level) > 1e-9 * np.ptp(bound)
        ]
        lines = ax.contour(
            treatment, outcome, bound, levels, colors=canvas.GREY, linewidths=0.7, linestyles="-"
        )
        ax.clabel(lines, fmt="%.3g", fontsize="x-small")
    handles, names = [], []
    for surface, style, name in ((bound, "-", "The gain reaches 0"), (limit, "--", "Its interval reaches 0")):
        if surface.min() < 0 < surface.max():
            ax.contour(treatment, outcome, surface, [0], colors=canvas.colour(5), linestyles=style)
            handles.append(ax.plot([], [], style, color=canvas.colour(5))[0])
            names.append(name)
    for k, mark in enumerate(marks):
        point = [mark["treatment_share"]], [mark["outcome_share"]]
        handles += ax.plot(*point, canvas.marker(k), color=canvas.INK, clip_on=False)
        names.append(f"As strong as {mark['covariate']}")
    ax.set(xlabel="Share of the treatment that it explains", ylabel="Share of the outcome that it explains")
    canvas.as_percent(ax.xaxis)
    canvas.as_percent(ax.yaxis)
    canvas.legend(ax, handles, names)
    title = f"The {'lowest' if side < 0 else 'highest'} gain over {rule_names(report)[gain]}"
    canvas.entitle(ax, canvas.words(f"{title}, under a hidden confounder", 70), report.optimistic)
    return ax


def _facts(report: ArmFindings) -> dict[str, Any]:
    return {
        "sensitivity": report.sensitivity
        and {name: one.to_dict() for name, one in report.sensitivity.items()}
    }


SENSITIVITY = Section(
    "What could a hidden confounder do?",
    ArmFindings,
    _bounds,
    printed=True,
    facts=_facts,
    diagnostics=lambda report: {"benchmarks": report.benchmarks, "confounding": summary(report) or None},
)
