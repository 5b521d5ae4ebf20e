"""What a confounder that was not measured could do to the gains."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from odrl_torch.errors import check_choice
from odrl_torch.inference.basis import RANDOM
from odrl_torch.inference.comparison import comparison
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.inference.sensitivity import strength
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, keys
from odrl_torch.report.verdict import rule_names
from odrl_torch.report.words import percent, records
from odrl_torch.stats.estimate import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BENCHMARKS, _GRID = 3, 120


def leading_gain(report: ArmFindings) -> str:
    """The gain that the verdict turns on: over the best constant rule that the rule departs from enough."""
    basis = report.basis
    apart = [name for name in basis.constants if name not in comparison(basis).too_close]
    if RANDOM in report.contrasts and apart == list(basis.constants):
        return RANDOM
    if apart:
        return min(apart, key=lambda name: report.contrasts[name].value)
    return max(basis.constants, key=lambda name: basis.differences(basis.rule, basis.constants[name]))


def strongest(report: ArmFindings, gain: str, count: int = 1) -> list[dict[Hashable, Any]]:
    """The benchmarks of the covariates that confound this gain most."""
    return [record for record in records(report.benchmarks) if record["gain"] == gain][:count]


def summary(report: ArmFindings) -> Iterator[str]:
    """How much confounding the leading gain survives, and what one like the strongest covariate would do."""
    if report.sensitivity is None:
        return
    found = report.sensitivity[name := leading_gain(report)]
    noun, other = "gain over" if found.gain.value >= 0 else "loss against", rule_names(report.basis)[name]
    yield (
        "A hidden confounder is something unmeasured that affected both the treatment and the outcome. To "
        f'explain away the {noun} "{other}", it would have to account for {percent(found.robustness_value)} '
        "of the variation in each that the covariates leave unexplained."
    )
    if found.interval_robustness_value:
        yield f"At {percent(found.interval_robustness_value)}, the 95% interval would include 0."
    else:
        yield "The 95% interval includes 0 even without one."
    for r in strongest(report, name):
        lowest, highest, low, high = (
            rounded(r[key], found.gain.std_error) for key in ("lowest", "highest", "low", "high")
        )
        effect = (
            "would leave the result in doubt" if r["low"] <= 0 <= r["high"] else "could not explain it away"
        )
        effect = "could explain it away" if r["lowest"] <= 0 <= r["highest"] else effect
        yield (
            f'For comparison, the strongest measured confounder, "{r["covariate"]}", accounts for '
            f"{percent(r['outcome_share'])} in the outcome and {percent(r['treatment_share'])} in the "
            f"treatment. A hidden confounder as strong as that {effect}: the gain would lie between {lowest} "
            f"and {highest} (95% interval {low} to {high})."
        )


def _diagnostics(report: ArmFindings) -> dict[str, object]:
    return {"benchmarks": report.benchmarks, "confounding": " ".join(summary(report)) or None}


@Section(
    "What could a hidden confounder do?",
    ArmFindings,
    printed=True,
    facts=keys("sensitivity"),
    diagnostics=_diagnostics,
)
def sensitivity(report: ArmFindings) -> Iterator[Part]:
    yield from filter(None, [" ".join(summary(report))])


@Section("How much confounding would each gain survive?", ArmFindings)
def robustness(report: ArmFindings) -> Iterator[Part]:
    if report.sensitivity is None:
        return
    head, rows = ["Gain over", "Robustness value", "For its interval"], []
    for name, found in report.sensitivity.items():
        row = [
            rule_names(report.basis)[name],
            percent(found.robustness_value),
            percent(found.interval_robustness_value),
        ]
        for r in strongest(report, name):
            row += [
                r["covariate"],
                " to ".join(rounded(r[end], found.gain.std_error) for end in ("lowest", "highest")),
            ]
        rows += [row] if found.scale else []
    yield Table(head + ["As strong as", "Bounds on the gain"] * bool(strongest(report, name)), rows)
    yield Aside(
        "A robustness value is the share of the unexplained variation, in both the treatment and the "
        "outcome, that a hidden confounder must explain to bring a gain, or its interval, to 0. Larger is "
        "safer. The bounds are the worst that a confounder as strong as the named covariate could do."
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
        ticks = np.array(ax.xaxis.get_major_locator().tick_values(bound.min(), bound.max()))
        levels = ticks[np.abs(ticks) > 1e-9 * np.ptp(bound)]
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
    title = f"The {'lowest' if side < 0 else 'highest'} gain over {rule_names(report.basis)[gain]}"
    canvas.entitle(ax, canvas.words(f"{title}, under a hidden confounder", 70), report.optimistic)
    return ax
