"""Plots of what a rule does."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from odrl_torch.data.features import require_table
from odrl_torch.data.frames import find_columns
from odrl_torch.data.schema import Column
from odrl_torch.errors import InputError, check_number
from odrl_torch.inference.explain import input_positions, sample_rows
from odrl_torch.inference.findings import Findings
from odrl_torch.report import canvas
from odrl_torch.report.words import percent

MOST_POINTS, MOST_LEVELS = 3000, 10


def plot_importance(report: Findings, ax: Axes | None = None, *, top: int = 12) -> Axes:
    """Draw the share of decisions that shuffling a covariate changes, for the ``top`` that change any."""
    check_number("top", top, 1, integer=True)
    table = canvas.needed(report, "importance")
    table = table[table["decisions_changed"] > 0].head(top)
    ax = canvas.axes(report, ax, canvas.rows_height(len(table)))
    canvas.entitle(ax, "Covariates that the decisions depend on")
    if table.empty:
        ax.text(0.5, 0.5, "No covariate changes any decision.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    ax.barh(canvas.name_rows(ax, table["covariate"]), table["decisions_changed"], 0.65, color=canvas.INK)
    canvas.as_percent(ax.xaxis)
    ax.set_xlabel("Decisions that change when the covariate is shuffled")
    return ax


def plot_tree(report: Findings, ax: Axes | None = None) -> Axes:
    """Draw the rule's tree, or the tree that summarises it, from left to right, on ``ax`` or a new figure."""
    view = canvas.needed(report, "tree")
    tree, names = view.rule.to_dict(), canvas.arm_names(report)
    leaves = tree["leaves"]
    ax = canvas.axes(report, ax, tree_height(report))
    columns = max(len(leaf["conditions"]) for leaf in leaves) + 1
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / columns
    size = 9 if inches > 1.7 else 7
    width = max(8, int(inches * 118 / size))
    weight = np.bincount(
        view.rule.apply(report.basis.study.tailored), report.basis.rows.sampling.weight, len(leaves)
    )

    def box(x: float, y: float, text: str, fill: Any, edge: str) -> None:
        frame = {"boxstyle": "round,pad=0.4", "facecolor": fill, "edgecolor": edge}
        ax.text(
            x, y, text, ha="center", va="center", fontsize=size, color="black", bbox=frame, in_layout=False
        )

    def draw(node: dict[str, Any], depth: int) -> float:
        """Draw all that follows a node's own condition, and return the node's height."""
        if "leaf" in node:
            y, edge = float(node["leaf"]), canvas.colour(node["arm"])
            share = f"{percent(weight[node['leaf']])} of rows"
            ax.plot([max(depth - 0.5, 0.5), columns - 0.5], [y, y], color=canvas.GREY, linewidth=1)
            tint = 0.75 + 0.25 * np.array(to_rgb(edge))
            box(columns - 0.5, y, f"{canvas.words(names[node['arm']], width - 2, 3)}\n{share}", tint, edge)
            return y
        heights = [draw(node[side], depth + 1) for side in ("left", "right")]
        middle = sum(heights) / 2
        ax.plot([max(depth - 0.5, -0.06), depth], [middle, middle], color=canvas.GREY, linewidth=1)
        ax.plot(
            [depth + 0.5, depth, depth, depth + 0.5], np.repeat(heights, 2), color=canvas.GREY, linewidth=1
        )
        for side, y in zip(("left", "right"), heights, strict=True):
            condition = _condition(node[f"{side}_condition"], node["column"], width)
            box(depth + 0.5, y, condition, "white", canvas.GREY)
        return middle

    draw(tree["tree"], 0)
    ax.set(xlim=(-0.06, columns), ylim=(len(leaves) - 0.5, -0.5))
    ax.set_axis_off()
    summary = f"A summary that agrees with the rule on {percent(view.fidelity)} of rows"
    canvas.entitle(ax, summary if view.is_summary else "The rule")
    return ax


def _condition(text: str, column: str, width: int) -> str:
    """A long name is shortened apart from the test that follows it, so that the operator is never lost."""
    if len(text) <= width:
        return canvas.words(text, width)
    name = column if text.startswith(column) else repr(column)
    return f"{canvas.words(name, width)}\n{canvas.words(text[len(name) :].strip(), width)}"


def tree_height(report: Findings) -> float:
    """The inches that the tree needs."""
    return 0.6 + 0.75 * len(canvas.needed(report, "tree").rule.to_dict()["leaves"])


def plot_decisions(
    report: Findings, ax: Axes | None = None, *, covariates: Sequence[str] | None = None
) -> Axes:
    """Draw the rows over two covariates, coloured by the rule's decision. A large study is sampled.

    Args:
        report: An evaluation.
        ax: Where to draw. None makes a new figure.
        covariates: The names of two covariates. None takes the two that matter most to the rule.
    """
    canvas.check_report(report)
    table, rng = require_table(report.basis.study.covariates, "A map of decisions"), np.random.default_rng(0)
    if covariates is None:
        covariates = _leading_covariates(report)
    if isinstance(covariates, str) or len(covariates) != 2:
        raise InputError(f"covariates must be the names of two covariates, but got {covariates!r}.")
    columns = find_columns(list(map(str, covariates)), table.schema.names, "The evaluated table")
    ax = canvas.axes(report, ax, 4.6)
    rows = rng.permutation(sample_rows(report.basis.rows, rng, MOST_POINTS))  # so that no arm is drawn on top
    x, y = (
        _lay_out(axis, table.values[rows, j].astype(float), table.schema.columns[j], rng)
        for axis, j in zip((ax.xaxis, ax.yaxis), columns, strict=True)
    )
    names, arms = canvas.arm_names(report), report.basis.shown[rows]
    ax.scatter(x, y, s=9, c=[canvas.colour(k) for k in arms], alpha=0.65, linewidths=0)
    dots = [Line2D([], [], color=canvas.colour(k), marker="o", linestyle="") for k in range(len(names))]
    canvas.legend(ax, dots, names, "Recommended")
    hidden = np.mean(np.isnan(x) | np.isnan(y))
    caveat = f" ({percent(hidden)} have a missing value and are not shown)" if hidden else ""
    canvas.entitle(ax, f"Each row's decision{caveat}")
    return ax


def _leading_covariates(report: Findings) -> list[str]:
    schema = report.basis.study.tailored.schema
    names = schema.names
    if report.importance is not None:
        positions = input_positions(schema)
        leading = [positions[name] for name in report.importance["covariate"][:2]]
        # With one column only, a text lends its second component, and any other is shown twice.
        chosen = [own[0] for own in leading] + leading[0][1:] + leading[0]
        return [names[j] for j in chosen[:2]]
    nodes = [canvas.needed(report, "tree").rule.to_dict()["tree"]]
    nodes += [nodes[0].get(side, {}) for side in ("left", "right")]
    ranked = list(dict.fromkeys([*(node["column"] for node in nodes if "column" in node), *names]))
    return (ranked * 2)[:2]


def _lay_out(axis: Any, values: np.ndarray, column: Column, rng: np.random.Generator) -> np.ndarray:
    """Label an axis and return the positions on it. Categories and numbers with few values are spread out."""
    upright = axis.axis_name == "y"
    axis.set_label_text(canvas.words(column.name, 44 if upright else 60))
    found, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if column.levels is None and len(found) > MOST_LEVELS:
        return values
    if column.levels is not None:
        found, counts = found[found >= 0], counts[found >= 0]
    shown = np.sort(found[np.argsort(-counts, kind="stable")[:MOST_LEVELS]])
    labels = [f"{value:.6g}" if column.levels is None else column.levels[int(value)] for value in shown]
    positions = np.searchsorted(shown, values).astype(float)
    missing = np.isnan(values)
    for label, rest in (("(other)", ~np.isin(values, shown) & ~missing), ("(missing)", missing)):
        if rest.any():
            positions[rest] = len(labels)
            labels.append(label)
    crowded = not upright and len(labels) * max(map(len, labels)) > 60
    turn = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(len(labels)), [canvas.words(text, 22) for text in labels], fontsize="small", **turn)
    return positions + rng.uniform(-0.3, 0.3, len(values))
