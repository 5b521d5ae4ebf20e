"""The contour plot of a gain against the strength of a hidden confounder."""

import numpy as np
from matplotlib.axes import Axes

from odrl_torch.errors import check_choice
from odrl_torch.inference.findings import Findings
from odrl_torch.inference.sensitivity import strength
from odrl_torch.report import canvas, confounding, wording

BENCHMARKS, _GRID = 3, 120


def plot_sensitivity(report: Findings, ax: Axes | None = None, *, gain: str | None = None) -> Axes:
    """Draw the bound on a gain that is nearer to 0, over the two strengths of a hidden confounder.

    Args:
        report: An evaluation with estimated propensities.
        ax: Where to draw. None makes a new figure.
        gain: A key of ``report.contrasts``. None takes the one that the verdict turns on.
    """
    gains = canvas.needed(report, "sensitivity")
    gain = confounding.leading_gain(report) if gain is None else gain
    check_choice("gain", gain, [name for name, found in gains.items() if found.scale] or gains)
    found, marks = gains[gain], confounding.strongest(report, gain, BENCHMARKS)
    ax = canvas.axes(report, ax, 4.6)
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
    title = f"The {'lowest' if side < 0 else 'highest'} gain over {wording.rule_names(report)[gain]}"
    canvas.entitle(ax, canvas.words(f"{title}, under a hidden confounder", 70), report.optimistic)
    return ax
