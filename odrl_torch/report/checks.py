"""How far one decision's figures can be trusted: overlap, balance, calibration and the size of each arm."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from odrl_torch.errors import check_choice, check_number
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, keys
from odrl_torch.report.verdict import rule_names
from odrl_torch.report.words import arm_name, arm_names, estimate_text, percent, records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

IMBALANCE = 0.1  # the usual limit on a standardised difference
FEW_CLUSTERS_IN_AN_ARM, FEW_PEOPLE, FEW_EVENTS = 10, 30, 10


def plot_overlap(report: ArmFindings, ax: "Axes | None" = None) -> "Axes":
    """Draw the propensities on ``ax`` or on a new figure.

    Two arms give the propensity of treatment, by the arm received. More give each arm's over everyone.
    """
    canvas.check_report(report)
    ax = canvas.axes(ax, 3.4)
    rows, names = report.basis.rows, arm_names(report.basis.coding)
    two, edges = len(names) == 2, np.linspace(0, 1, 41)
    handles = []
    for k in range(len(names)):
        weight = rows.sampling.weight * (rows.study.arm == k if two else 1)
        shares = np.histogram(rows.propensity[:, 1 if two else k], edges, weights=weight)[0]
        line, tint = canvas.colour(k), f"{canvas.colour(k)}40"  # the last two digits make it see-through
        handles.append(ax.stairs(shares, edges, fill=True, edgecolor=line, facecolor=tint, linewidth=1.3))
    for edge in (rows.rare, 1 - rows.rare) if two else (rows.rare,):
        ax.axvline(edge, color=canvas.GREY, linestyle=":")
    subject = f"Propensity of {names[1]}" if two else "Propensity of each arm"
    ax.set(xlim=(0, 1), xlabel=canvas.words(subject), ylabel="Share of all people")
    canvas.as_percent(ax.yaxis)
    canvas.legend(ax, handles, names, "Received" if two else "Arm")
    canvas.entitle(ax, "Overlap: beyond a dotted line, an arm is rarely given")
    return ax


def plot_balance(report: ArmFindings, ax: "Axes | None" = None, *, top: int = 12) -> "Axes":
    """Draw the ``top`` least balanced covariates: half as they came, the rest after overlap weighting."""
    check_number("top", top, 1, integer=True)
    table = canvas.needed(report, "balance")
    worst = [*table.nlargest(top // 2, "before").index, *table.index]
    table = table.loc[list(dict.fromkeys(worst))[:top]].sort_values("before", ascending=False)
    ax = canvas.axes(ax, canvas.rows_height(len(table)))
    rows = canvas.name_rows(ax, table["covariate"])
    ax.hlines(rows, table["before"], table["after"], color="#cccccc", zorder=1)
    before = ax.scatter(table["before"], rows, facecolor="white", edgecolor=canvas.GREY, clip_on=False)
    after = ax.scatter(table["after"], rows, color=canvas.INK, clip_on=False)
    ax.axvline(IMBALANCE, color=canvas.GREY, linestyle=":")
    ax.set(xlim=(0, None), xlabel="Standardised difference between arms")
    canvas.legend(ax, [before, after], ["As observed", "Overlap-weighted"])
    canvas.entitle(ax, "The least balanced covariates")
    return ax


def plot_calibration(report: ArmFindings, ax: "Axes | None" = None, *, model: str = "propensity") -> "Axes":
    """Draw observed against predicted means, with 95% intervals, for the "propensity" or "outcome" model."""
    check_choice("model", model, ("propensity", "outcome"))
    canvas.check_report(report)
    ax = canvas.axes(ax, 3.4)
    table = report.calibration[report.calibration["model"].str.startswith(model)]
    parts = [part for _, part in table.groupby("model", sort=False)]
    canvas.about_diagonal(ax, dict(enumerate(parts)), report.basis.coding)
    ax.set(xlabel="Predicted", ylabel="Observed")
    canvas.entitle(ax, f"Calibration of the {model}")
    return ax


def _equal_chances(report: ArmFindings) -> bool:
    """Whether everyone had the same known chances, as in a simple trial, which leaves nothing to check."""
    known = report.basis.study.propensity
    return known is not None and not np.ptp(known, axis=0).any()


def few_clusters(arm: str, clusters: int, total: int) -> Iterator[str]:
    """The note on an arm that few of the clusters received."""
    if clusters < min(FEW_CLUSTERS_IN_AN_ARM, total):
        yield f'The arm "{arm}" has only {clusters} clusters, so intervals that involve it are rough.'


def _notes(report: ArmFindings) -> Iterator[str]:
    rows, study, sampling = report.basis.rows, report.basis.study, report.basis.sampling
    if rows.limited_share > LIMITED_SHARE:
        yield " ".join(_limited_overlap(report))
    if rows.n_clipped:
        yield rows.clipping
    for k, (arm, size) in enumerate(
        zip(arm_names(study.coding), report.overlap["effective_rows"], strict=True)
    ):
        if size < FEW_PEOPLE:
            yield f"Effectively only {size:.0f} people received {arm}, so the intervals are rough."
        elif sampling.clustered:
            yield from few_clusters(arm, sampling.take(study.arm == k).units, sampling.units)
    outcome = study.outcome[sampling.weight > 0]
    if (
        count := min(np.count_nonzero(outcome != end) for end in (outcome.min(), outcome.max()))
    ) < FEW_EVENTS:
        yield f"The outcome is the same for all but {count} people, so the intervals are rough."


def _limited_overlap(report: ArmFindings) -> Iterator[str]:
    rows = report.basis.rows
    yield (
        f"Limited overlap: {percent(rows.limited_share)} of people had less than a {percent(rows.rare)} "
        "chance of receiving one of the treatments, so the data say little about how they would fare on it."
    )
    for r in records(report.lacking_overlap):
        who = "people" if r["conditions"] == "everyone" else f"people with {r['conditions']}"
        advised = f", yet the rule gives it to {r['recommended']:,} of them" * bool(r["recommended"])
        arm = arm_name(report.basis.coding, r["arm"])
        yield f"Of the {r['rows']:,} {who}, {r['received']:,} received {arm}{advised}."
    if share := report.overlap["share_rare_but_recommended"].sum():
        yield (
            f"In all, the rule gives {percent(share)} of people a treatment that people like them rarely "
            "received. Those decisions rest on a model more than on evidence."
        )
    yield "The intervals are widened to allow for this."


def _assumptions(report: ArmFindings) -> Iterator[str]:
    if report.basis.study.propensity is None:
        yield (
            "No unmeasured confounding: the covariates include everything that affected both the treatment "
            "and the outcome. The data cannot test this, and if it is false the intervals do not hold."
        )
    else:
        yield "No unmeasured confounding: treatment was assigned at random, with the chances that were given."
    yield "Positivity (overlap): every kind of person had some chance of receiving each treatment."


@Section(
    "Could everyone have received each treatment?",
    ArmFindings,
    facts=keys("clip", "n_clipped"),
    diagnostics=keys("overlap", "lacking_overlap", "omitted"),
    notes=_notes,
    assumptions=_assumptions,
)
def overlap(report: ArmFindings) -> Iterator[Part]:
    if _equal_chances(report):
        return
    yield (
        "Treatments can be compared only among people who could have received either. A propensity is the "
        "chance that a person with given covariates receives a treatment."
    )
    yield Plot("Histograms of the propensity", 3.2, [partial(plot_overlap, report)])
    rows = []
    for name, r in zip(arm_names(report.basis.coding), records(report.overlap), strict=True):
        sizes = f"{r['rows']:,}", f"{r['effective_rows']:,.0f}", f"{r['lowest_propensity']:.2g}"
        rows.append([name, *sizes, percent(r["share_rare"]), percent(r["share_rare_but_recommended"])])
    rarity = "Lowest propensity", "People who rarely get it", "And to whom the rule gives it"
    yield Table(["Treatment", "Received it", "Count after weighting", *rarity], rows)


@Section(
    "Gains among those who could have had any treatment",
    ArmFindings,
    printed=True,
    facts=keys("overlap_gains"),
)
def overlap_gains(report: ArmFindings) -> Iterator[Part]:
    if report.basis.rows.limited_share <= LIMITED_SHARE:  # then they only repeat the plain gains
        return
    rows = [
        [rule_names(report.basis)[name], estimate_text(gain)] for name, gain in report.overlap_gains.items()
    ]
    yield Table(["Gain over", "Weighted by overlap"], rows)
    yield Aside(
        "These gains give most weight to the people who could well have received any treatment. So they "
        "stay precise where a treatment is rare, but they do not describe the whole population."
    )


@Section("Are the arms alike?", ArmFindings, diagnostics=keys("balance"))
def balance(report: ArmFindings) -> Iterator[Part]:
    if _equal_chances(report) or (table := report.balance) is None:
        return
    before, after = (table[["before", "after"]] > IMBALANCE).sum()
    yield (
        f"Weighting by overlap should make the arms alike. Of {len(table):,} covariates and levels, "
        f"{before:,} differ between the arms by over {IMBALANCE} standard deviations before weighting, and "
        f"{after:,} after it."
    )
    height = canvas.rows_height(min(len(table), canvas.TOP))
    yield Plot("Balance before and after weighting", height, [partial(plot_balance, report, top=canvas.TOP)])
    rows = [[r["covariate"], f"{r['before']:.3f}", f"{r['after']:.3f}"] for r in records(table)]
    yield Table(["Covariate", "As observed", "Overlap-weighted"], rows, folded_as="Balance as a table")


@Section("Do the models fit?", ArmFindings, diagnostics=keys("calibration"))
def calibration(report: ArmFindings) -> Iterator[Part]:
    if report.basis.study.propensity is None:  # or a poor model of the outcome costs only precision
        yield (
            "The estimates rest on a model of who was treated and a model of the outcome. Each point is a "
            "group of people whom the model had not seen. If the model is good, the points lie near the line."
        )
        panels = [partial(plot_calibration, report, model=model) for model in ("propensity", "outcome")]
        yield Plot("Observed against predicted treatment and outcome", 3.4, panels)
