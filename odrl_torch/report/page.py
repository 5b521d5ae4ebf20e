"""The HTML report: the conclusion first, then the gains, the rule, and the checks behind them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.inference.findings import Findings
from odrl_torch.inference.regime import RegimeFindings
from odrl_torch.report import canvas, cautions, confounding, markup, wording
from odrl_torch.report.check_plots import IMBALANCE, plot_balance, plot_calibration, plot_overlap
from odrl_torch.report.follow_up_page import follow_up_section, survival_section
from odrl_torch.report.markup import folded, picture, table, tag
from odrl_torch.report.regime_page import regime_report
from odrl_torch.report.rule_plots import plot_decisions, plot_importance, plot_tree, tree_height
from odrl_torch.report.sensitivity_plot import plot_sensitivity
from odrl_torch.report.summary import account
from odrl_torch.report.text import value_table
from odrl_torch.report.value_plots import plot_budget, plot_contrasts, plot_effects, plot_toc
from odrl_torch.report.words import arm_name, cell_text, listed, percent
from odrl_torch.stats.estimate import rounded

TOP, MOST_TABLE_ROWS, MOST_DRAWN_LEAVES = 12, 300, 32
NOTABLE_SHARE = 0.01  # of the decisions, which a covariate must change to be named at the top


def html_report(report: Findings | RegimeFindings, title: str | None = None) -> str:
    """The evaluation as one HTML page that needs no other file and no network.

    Example:
        >>> from odrl_torch.datasets import simulate
        >>> from odrl_torch.evaluation import evaluate_decisions
        >>> data = simulate(3, 200, random_state=0)
        >>> rule = np.where(data.X["x1"] > 0.5, 1, -1)
        >>> report = evaluate_decisions(rule, data.X, data.y, treatment=data.treatment, nuisance="linear")
        >>> "<h1>The guideline</h1>" in html_report(report, title="The guideline")
        True
    """
    if isinstance(report, RegimeFindings):
        return regime_report(report, title)
    canvas.check_report(report)
    coding = report.basis.study.coding
    title = title or f"Evaluation of a rule for {coding.treatment_name}"
    gains = _gains, survival_section, _budgets, _confounding, _ranking, _effects
    checks = _overlap, follow_up_section, _balance, _calibration
    sections = _summary, *gains, _rule, _importance, *checks
    return markup.document(title, [part for section in sections for part in section(report)])


def _summary(report: Findings) -> Iterator[str]:
    yield tag("p", wording.statement(report), "lead")
    notable = [record for record in _used(report) if record["decisions_changed"] >= NOTABLE_SHARE]
    if leading := [f'"{record["covariate"]}"' for record in notable[:3]]:
        yield tag("p", f"Its decisions depend most on {listed(leading)}.", "lead")
    yield tag("p", wording.verdict(report), "verdict caution" if report.optimistic else "verdict")
    yield from (tag("p", note, "caution") for note in cautions.notes(report))
    yield tag("p", f"{wording.method(report)} The results rest on these assumptions.")
    yield markup.bullets(wording.assumptions(report))
    if text := confounding.summary(report):
        yield tag("p", text)


def _gains(report: Findings) -> Iterator[str]:
    yield tag("h2", "What the rule gains")
    height = canvas.rows_height(len(report.contrasts) + 1)
    yield picture("The gains in the table below", height, partial(plot_contrasts, report))
    head, *rows = value_table(report)
    yield table(head, rows)
    yield tag(
        "p",
        f"A value is the {wording.measure(report)}; {wording.direction(report)}. A positive gain means that "
        "the rule does better. Brackets hold 95% intervals. The overlap-weighted gain counts most the "
        "subjects who could well have received any treatment, and never divides by a propensity.",
        "aside",
    )


def _budgets(report: Findings) -> Iterator[str]:
    if report.by_budget is None:
        return
    yield tag("h3", "What other budgets would gain")
    yield tag(
        "p",
        "Each budget is spent on these rows in the rule's order of priority, and none of it where treating "
        f"is expected to harm. Gains are over {canvas.arm_names(report)[0]} for everyone.",
    )
    yield picture("Gain against budget", 3.4, partial(plot_budget, report))
    records = report.by_budget.to_dict("records")
    rows = [[percent(r["budget"]), percent(r["share_treated"]), _cell(r, "gain")] for r in records]
    yield _long_table("Budgets as a table", ["Budget", "Treated", "Gain"], rows)


def _confounding(report: Findings) -> Iterator[str]:
    yield tag("h3", "What a hidden confounder could do")
    if report.sensitivity is None:
        yield _left_out(report, "sensitivity")
        return
    yield tag("p", confounding.MEANING)
    head, *rows = confounding.table(report)
    yield table(head, rows)
    yield picture(
        "The gain against the strength of a hidden confounder", 4.4, partial(plot_sensitivity, report)
    )
    yield tag(
        "p",
        "The bounds are for the worst case, in which the confounder pushes treatment and outcome together in "
        "just the rows where the two rules differ. A covariate's strength is what it adds to the others.",
        "aside",
    )


def _effects(report: Findings) -> Iterator[str]:
    yield tag("h3", "Do its estimated effects hold?")
    if (check := report.effect_check) is None:
        yield _left_out(report, "effect_check")
        return
    yield tag("p", wording.effects(report))
    if check.groups.empty:
        return
    yield picture("Observed against estimated effects", 3.6, partial(plot_effects, report))
    name = partial(arm_name, report.basis.study.coding)
    rows = [
        [name(r["arm"]), f"{r['rows']:,}", rounded(r["predicted"], r["std_error"]), _cell(r, "observed")]
        for r in check.groups.to_dict("records")
    ]
    yield _long_table("Effects as a table", ["Arm", "Rows", "Estimated effect", "Observed effect"], rows)


def _ranking(report: Findings) -> Iterator[str]:
    yield tag("h3", "Does it rank first those who gain most?")
    if report.toc is None:
        yield _left_out(report, "toc")
        return
    control, treated = canvas.arm_names(report)
    yield tag(
        "p",
        f"The curve shows how much more the rows that it ranks highest gain from {treated}, against "
        f"{control}, than the average row does. A random ranking stays at 0. The area under it (AUTOC) "
        f"is {report.toc.autoc}, and the Qini coefficient is {report.toc.qini}.",
    )
    yield picture("The TOC curve", 3.4, partial(plot_toc, report))


def _rule(report: Findings) -> Iterator[str]:
    yield tag("h2", "What the rule does")
    if report.tree is None or report.leaves is None:
        yield tag("p", f"A summary tree is left out. {report.omitted['tree']}", "aside")
        return
    if report.basis.refits:
        final = report.basis.policy is not None
        source = "the final rule, fitted to all the rows" if final else "the refitted rules' decisions"
        yield tag(
            "p", f"The leaves and the map show {source}. Importance and agreement come from the refits."
        )
    varies = np.ptp(report.basis.shown) > 0
    if not varies:
        yield tag("p", "It gives every one of these rows the same treatment.")
    elif report.tree.is_summary:
        commonest = np.bincount(report.basis.shown, report.basis.rows.sampling.weight).max()
        yield tag(
            "p",
            f"This tree is a summary, not the rule. It gives the same decision for "
            f"{percent(report.tree.fidelity)} of rows, where the commonest decision alone would match "
            f"{percent(commonest)}.",
        )
    if 1 < report.leaves["leaf"].nunique() <= MOST_DRAWN_LEAVES:
        yield picture("The tree in the table below", tree_height(report), partial(plot_tree, report))
    yield from _leaves(report, report.leaves, report.tree.is_summary)
    if report.basis.policy is not None:
        yield folded("The fitted rule in full", tag("pre", account(report.basis.policy)))
    if varies:
        yield picture("Each row's decision over two covariates", 4.4, partial(plot_decisions, report))


def _leaves(report: Findings, leaves: pd.DataFrame, is_summary: bool) -> Iterator[str]:
    name = partial(arm_name, report.basis.study.coding)
    names, rows = canvas.arm_names(report), []
    for _, leaf in leaves.groupby("leaf"):
        first = leaf.to_dict("records")[0]
        gains = [_cell(record, "gain") for record in leaf.to_dict("records")]
        rows.append([first["conditions"], name(first["recommended"]), f"{first['rows']:,}", *gains])
    decision = "Mostly recommended" if is_summary else "Recommended"
    yield table(["Leaf", decision, "Rows", *(f"Gain from {arm}" for arm in names[1:])], rows, 2)
    text = f"Gains are over {names[0]}, with 95% intervals that do not allow for looking at several leaves."
    if leaves["optimistic"].any():
        text += " They are optimistic, because these same rows chose the leaves."
    yield tag("p", text, "aside")


def _importance(report: Findings) -> Iterator[str]:
    yield tag("h3", "Which covariates matter to it")
    if report.importance is None:
        yield _left_out(report, "importance")
    else:
        used = _used(report)
        yield tag(
            "p",
            f"Of {len(report.importance):,} covariates, {len(used):,} changed a decision when shuffled. "
            "This shows what the rule relies on, not what causes the effect to vary.",
        )
        if used:
            height = canvas.rows_height(min(len(used), TOP)) - 0.4
            yield picture("Importance of covariates", height, partial(plot_importance, report, top=TOP))
            rows = [[r["covariate"], percent(r["decisions_changed"]), _cell(r, "value_lost")] for r in used]
            yield _long_table("Importance as a table", ["Covariate", "Decisions changed", "Value lost"], rows)
    yield tag("h3", "How often it agrees with other rules")
    words = {"rule": "this rule"} | wording.rule_names(report)
    shares = report.agreement.rename(index=words, columns=words)
    rules = shares.iloc[: len(shares) - len(report.shares)]  # the constant rules need only be columns
    yield table(["", *shares], [[name, *map(percent, row)] for name, row in rules.iterrows()])


def _overlap(report: Findings) -> Iterator[str]:
    yield tag("h2", "Can the figures be trusted?")
    yield tag(
        "p", "These checks can reveal poor overlap and poor models. None can reveal an unmeasured confounder."
    )
    yield picture("Histograms of the propensity", 3.2, partial(plot_overlap, report))
    rows = []
    for name, r in zip(canvas.arm_names(report), report.overlap.to_dict("records"), strict=True):
        sizes = f"{r['rows']:,}", f"{r['effective_rows']:,.0f}"
        rare = percent(r["share_rare"]), percent(r["share_rare_but_recommended"])
        rows.append([name, *sizes, f"{r['lowest_propensity']:.2g}", *rare])
    rarity = "Lowest propensity", "Rows where rare", "Rare, yet recommended"
    yield table(["Arm", "Rows", "Effective rows", *rarity], rows)


def _calibration(report: Findings) -> Iterator[str]:
    yield tag("h3", "Calibration")
    yield tag(
        "p", "The models behind the estimates predicted unseen rows. Their points should lie near the line."
    )
    panels = (partial(plot_calibration, report, model=model) for model in ("propensity", "outcome"))
    yield picture("Observed against predicted treatment and outcome", 3.4, *panels)


def _balance(report: Findings) -> Iterator[str]:
    yield tag("h3", "Balance")
    if (balance := report.balance) is None:
        yield _left_out(report, "balance")
        return
    if report.basis.study.propensity is not None:
        yield tag(
            "p", "The propensities are known. If they are right, what differs after weighting is chance."
        )
    before, after = (balance[["before", "after"]] > IMBALANCE).sum()
    yield tag(
        "p",
        f"Weighting by overlap should make the arms alike. Of {len(balance):,} covariates and levels, "
        f"{before:,} differ by more than {IMBALANCE} standard deviations before weighting "
        f"and {after:,} after.",
    )
    height = canvas.rows_height(min(len(balance), TOP))
    yield picture("Balance before and after weighting", height, partial(plot_balance, report, top=TOP))
    rows = [[r.covariate, f"{r.before:.3f}", f"{r.after:.3f}"] for r in balance.itertuples()]
    yield _long_table("Balance as a table", ["Covariate", "As observed", "Overlap-weighted"], rows)


def _left_out(report: Findings, name: str) -> str:
    return tag("p", f"Left out. {report.omitted[name]}", "aside")


def _used(report: Findings) -> list[dict[Any, Any]]:
    """The importance of the covariates that change any decision."""
    records = [] if report.importance is None else report.importance.to_dict("records")
    return [record for record in records if record["decisions_changed"] > 0]


def _cell(record: dict[Any, Any], column: str) -> str:
    return cell_text(record[column], record["low"], record["high"], record["std_error"], record["optimistic"])


def _long_table(summary: str, head: list[str], rows: list[list[Any]]) -> str:
    if len(rows) > MOST_TABLE_ROWS:
        summary += f" (the first {MOST_TABLE_ROWS} of {len(rows):,})"
    return folded(summary, table(head, rows[:MOST_TABLE_ROWS]))
