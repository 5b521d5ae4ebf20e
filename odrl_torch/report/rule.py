"""What a rule does: to whom it gives each treatment, and which covariates it leans on."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from odrl_torch.data.features import require_table
from odrl_torch.data.frames import find_columns
from odrl_torch.data.schema import Column
from odrl_torch.errors import InputError, check_number
from odrl_torch.inference.basis import RULE
from odrl_torch.inference.explain import input_positions, joined, outline
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.inference.subgroups import MOST_VALUES, grouping_of
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, Verbatim, keys
from odrl_torch.report.summary import tailoring, tailoring_notes
from odrl_torch.report.verdict import rule_names
from odrl_torch.report.words import arm_names, listed, percent, record_text, records

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MOST_POINTS, MOST_DRAWN_LEAVES = 3000, 32
MOST_OUTLINED_LEAVES = 8  # more would push the rule's gain off the first screen
MOST_UNEXPLAINED = 0.6  # of the departures from the commonest decision, which a summary may get wrong
NOTABLE_SHARE = 0.01  # of the decisions, which a covariate must change to be named at the top


def plot_importance(report: ArmFindings, ax: "Axes | None" = None, *, top: int = 12) -> "Axes":
    """Draw the share of decisions that shuffling a covariate changes, for the ``top`` that change any."""
    check_number("top", top, 1, integer=True)
    table = canvas.needed(report, "importance")
    table = table[table["decisions_changed"] > 0].head(top)
    ax = canvas.axes(ax, canvas.rows_height(len(table)))
    canvas.entitle(ax, "Covariates that the decisions depend on")
    if table.empty:
        ax.text(0.5, 0.5, "No covariate changes any decision.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    ax.barh(canvas.name_rows(ax, table["covariate"]), table["decisions_changed"], 0.65, color=canvas.INK)
    canvas.as_percent(ax.xaxis)
    ax.set_xlabel("Decisions that change when the covariate is shuffled")
    return ax


def plot_tree(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw the rule's tree, or the tree that summarises it, from left to right, on ``ax`` or a new figure."""
    from matplotlib.colors import to_rgb

    canvas.needed(report, "tree")
    view, tree, _, weight = outline(report.basis)
    leaves, names = tree["leaves"], arm_names(report.basis.coding)
    ax = canvas.axes(ax, _tree_height(len(leaves)))
    columns = max(len(leaf["conditions"]) for leaf in leaves) + 1
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / columns
    size = 9 if inches > 1.7 else 7
    width = max(8, int(inches * 118 / size))
    line = partial(ax.plot, color=canvas.GREY, linewidth=1)

    def box(x: float, y: float, text: str, fill: object, edge: str) -> None:
        frame = {"boxstyle": "round,pad=0.4", "facecolor": fill, "edgecolor": edge}
        ax.text(x, y, text, ha="center", va="center", size=size, color="black", bbox=frame, in_layout=False)

    def draw(node: dict[str, Any], depth: int) -> float:
        """Draw all that follows a node's own condition, and return the node's height."""
        if "leaf" in node:
            y, edge = float(node["leaf"]), canvas.colour(node["arm"])
            share = f"{percent(weight[node['leaf']])} of people"
            line([max(depth - 0.5, 0.5), columns - 0.5], [y, y])
            tint = 0.75 + 0.25 * np.array(to_rgb(edge))
            box(columns - 0.5, y, f"{canvas.words(names[node['arm']], width - 2, 3)}\n{share}", tint, edge)
            return y
        heights = [draw(node[side], depth + 1) for side in ("left", "right")]
        middle = sum(heights) / 2
        line([max(depth - 0.5, -0.06), depth], [middle, middle])
        line([depth + 0.5, depth, depth, depth + 0.5], np.repeat(heights, 2))
        for side, y in zip(("left", "right"), heights, strict=True):
            condition = _condition(node[f"{side}_condition"], node["column"], width)
            box(depth + 0.5, y, condition, "white", canvas.GREY)
        return middle

    draw(tree["tree"], 0)
    ax.set(xlim=(-0.06, columns), ylim=(len(leaves) - 0.5, -0.5))
    ax.set_axis_off()
    summary = f"A summary that agrees with the rule on {percent(view.fidelity)} of people"
    canvas.entitle(ax, summary if view.is_summary else "The rule")
    return ax


def _condition(text: str, column: str, width: int) -> str:
    """A long name is shortened apart from the test that follows it, so that the operator is never lost."""
    if len(text) <= width:
        return canvas.words(text, width)
    name = column if text.startswith(column) else repr(column)
    return f"{canvas.words(name, width)}\n{canvas.words(text[len(name) :].strip(), width)}"


def _tree_height(leaves: int) -> float:
    return 0.6 + 0.75 * leaves


def plot_decisions(
    report: ArmFindings, ax: "Axes | None" = None, *, covariates: Sequence[str] | None = None
) -> "Axes":
    """Draw the people over two covariates, coloured by the rule's decision. A large study is sampled.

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
    ax = canvas.axes(ax, 4.6)
    rows = rng.permutation(report.basis.sample(MOST_POINTS, rng))  # so that no arm is drawn on top
    x, y = (
        _lay_out(axis, table.values[rows, j].astype(float), table.schema.columns[j], rng)
        for axis, j in zip((ax.xaxis, ax.yaxis), columns, strict=True)
    )
    names, arms = arm_names(report.basis.coding), report.basis.shown[rows]
    ax.scatter(x, y, s=9, c=[canvas.colour(k) for k in arms], alpha=0.65, linewidths=0)
    dots = [ax.plot([], [], "o", color=canvas.colour(k))[0] for k in range(len(names))]
    canvas.legend(ax, dots, names, "Recommended")
    hidden = np.mean(np.isnan(x) | np.isnan(y))
    caveat = f" ({percent(hidden)} have a missing value and are not shown)" if hidden else ""
    canvas.entitle(ax, f"Each person's decision{caveat}")
    return ax


def _leading_covariates(report: ArmFindings) -> list[str]:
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


def _lay_out(axis: "Axis", values: np.ndarray, column: Column, rng: np.random.Generator) -> np.ndarray:
    """Label an axis and return the positions on it. Categories and numbers with few values are spread out."""
    upright = axis is axis.axes.yaxis
    axis.set_label_text(canvas.words(column.name, 44 if upright else 60))
    if column.levels is None and len(np.unique(values[~np.isnan(values)])) > MOST_VALUES:
        return values
    _, levels, codes = grouping_of(column, values)
    present, positions = np.unique(codes, return_inverse=True)
    labels = [levels[code] for code in present]
    crowded = not upright and len(labels) * max(map(len, labels)) > 60
    turn: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(len(labels)), [canvas.words(text, 22) for text in labels], fontsize="small", **turn)
    return positions + rng.uniform(-0.3, 0.3, len(values))


def _share_facts(report: ArmFindings) -> dict[str, object]:
    return {"shares": [{"arm": arm, "share": share} for arm, share in report.shares.items()]}


@Section("The rule", ArmFindings, "opening", printed=True, facts=_share_facts)
def shares(report: ArmFindings) -> Iterator[Part]:
    basis = report.basis

    def gives(arms: np.ndarray) -> str:
        given = zip(arm_names(basis.coding), np.bincount(arms, basis.sampling.weight), strict=False)
        parts = {arm: f"{arm} to {percent(share)} of people" for arm, share in given if share > 0}
        return listed(parts.values()) if len(parts) > 1 else f"everyone {next(iter(parts))}"

    if basis.refits and basis.policy is None:
        yield f"Across its refits, the rule gives {gives(basis.rule.own)}."
    elif np.array_equal(basis.shown, basis.rule.own):
        yield f"The rule gives {gives(basis.shown)}."
    else:
        yield (
            f"The rule gives {gives(basis.shown)}. The figures below are for refits of it to parts of the "
            f"study, which give {gives(basis.rule.own)}."
        )


@Section("The rule in outline", ArmFindings, "opening")
def in_outline(report: ArmFindings) -> Iterator[Part]:
    basis, names = report.basis, arm_names(report.basis.coding)
    if not np.ptp(basis.shown) or report.tree is None:
        return
    view, tree, _, weight = outline(basis)
    varying = 1 - np.bincount(basis.shown, basis.sampling.weight).max()
    if len(tree["leaves"]) > MOST_OUTLINED_LEAVES or 1 - view.fidelity > MOST_UNEXPLAINED * varying:
        notable = [f'"{r["covariate"]}"' for r in _used(report) if r["decisions_changed"] >= NOTABLE_SHARE]
        if notable and not basis.refits:  # which may depend on other covariates than the final rule
            yield f"Its decisions depend most on {listed(notable[:3])}."
        return
    rows = [
        [joined(leaf["conditions"]), names[leaf["arm"]], percent(weight[leaf["leaf"]])]
        for leaf in tree["leaves"]
    ]
    yield Table(["People with", "Mostly get" if view.is_summary else "Get", "Share of people"], rows, 2)
    if view.is_summary:
        yield Aside(
            f"This table only summarises the rule. The two agree for {percent(view.fidelity)} of people."
        )


def _tree_facts(report: ArmFindings) -> dict[str, object]:
    if (view := report.tree) is None:
        return {"tree": None, "leaves": None}
    tree = view.rule.to_dict(labels=list(report.basis.coding.labels))
    return {
        "tree": {"is_summary": view.is_summary, "fidelity": view.fidelity, **tree},
        "leaves": report.leaves,
    }


def _tailoring_notes(report: ArmFindings) -> list[str]:
    return [note for fit in report.basis.fits[:1] for note in tailoring_notes(fit)]


@Section("The rule in detail", ArmFindings, diagnostics=_tree_facts, notes=_tailoring_notes)
def in_detail(report: ArmFindings) -> Iterator[Part]:
    basis, gains, names = report.basis, records(report.leaves), arm_names(report.basis.coding)
    yield from filter(None, map(tailoring, basis.fits[:1]))
    if gains and len(leaves := outline(basis).plain["leaves"]) > 1:
        if len(leaves) <= MOST_DRAWN_LEAVES:
            yield Plot("The tree in the table below", _tree_height(len(leaves)), [partial(plot_tree, report)])
        rows = []
        for leaf in leaves:
            own = [r for r in gains if r["leaf"] == leaf["leaf"]]
            facts = joined(leaf["conditions"]), names[leaf["arm"]], f"{own[0]['rows']:,}"
            rows.append([*facts, *(record_text(r, "gain") for r in own)])
        decision = "Mostly get" if outline(basis).view.is_summary else "Get"
        yield Table(["People with", decision, "People", *(f"Gain from {arm}" for arm in names[1:])], rows, 2)
        optimistic = " They are optimistic, because the groups were chosen on these same people."
        yield Aside(
            f"The gains are over {names[0]}, and each 95% interval holds alone."
            f"{optimistic * gains[0]['optimistic']} Thresholds are rounded, but never so far that anyone "
            "changes group."
        )
    if gains and np.ptp(basis.shown):
        yield Plot("Each person's decision over two covariates", 4.4, [partial(plot_decisions, report)])
    if basis.policy is not None:
        yield Verbatim(basis.policy.scorer.describe(names), "The fitted rule in full")


def _used(report: ArmFindings) -> list[dict[Hashable, Any]]:
    """The importance of the covariates that change any decision."""
    return [record for record in records(report.importance) if record["decisions_changed"] > 0]


@Section("Which covariates matter to it?", ArmFindings, diagnostics=keys("importance"))
def importance(report: ArmFindings) -> Iterator[Part]:
    if not (used := _used(report)):
        return
    yield (
        "Each covariate was shuffled between people, to see how many decisions change. This shows what the "
        "rule relies on, not what causes the effect to vary."
    ) + " It describes the refits, and the final rule may rely on other covariates." * bool(
        report.basis.refits
    )
    height = canvas.rows_height(min(len(used), canvas.TOP)) - 0.4
    yield Plot("Importance of covariates", height, [partial(plot_importance, report, top=canvas.TOP)])
    rows = [[r["covariate"], percent(r["decisions_changed"]), record_text(r, "value_lost")] for r in used]
    yield Table(["Covariate", "Decisions changed", "Value lost"], rows, folded_as="Importance as a table")


def _agreement_facts(report: ArmFindings) -> dict[str, object]:
    return {"agreement": report.agreement.to_dict()}


@Section("How often does it agree with the other rules?", ArmFindings, diagnostics=_agreement_facts)
def agreement(report: ArmFindings) -> Iterator[Part]:
    if report.basis.others:
        words = {RULE: "this rule"} | rule_names(report.basis)
        table = report.agreement.rename(index=words, columns=words)
        rules = table.iloc[: -len(report.shares)]  # the constant rules need only be columns
        yield Table(["", *table.columns], [[str(name), *map(percent, row)] for name, row in rules.iterrows()])
