"""How far one decision's figures can be trusted: overlap, balance, calibration and the size of each arm."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from odrl_torch.errors import check_choice, check_number
from odrl_torch.inference.findings import ArmFindings
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, attributes
from odrl_torch.report.verdict import rule_names
from odrl_torch.report.words import arm_name, arm_names, estimate_text, percent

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
        line, tint = canvas.colour(k), canvas.tint(k)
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
    table, names = report.calibration, arm_names(report.basis.coding)
    parts = [part for _, part in table[table["model"].str.startswith(model)].groupby("model", sort=False)]
    handles = []
    for k, part in enumerate(parts):
        margin = canvas.margins(part, "observed")
        points = part["predicted"], part["observed"]
        colour = canvas.colour(k) if len(parts) > 1 else canvas.INK
        handles.append(ax.errorbar(*points, margin, markersize=4, color=colour, fmt=canvas.marker(k)))
    middle = float(parts[0]["predicted"].mean())
    ax.axline((middle, middle), slope=1, color=canvas.GREY, linewidth=1)
    ax.set(xlabel="Predicted", ylabel="Observed")
    if len(parts) > 1:
        canvas.legend(ax, handles, names, "Arm")
    canvas.entitle(ax, f"Calibration of the {model}")
    return ax


def _equal_chances(report: ArmFindings) -> bool:
    """Whether everyone had the same known chances, as in a simple trial, which leaves nothing to check."""
    known = report.basis.study.propensity
    return known is not None and not np.ptp(known, axis=0).any()


def _overlap(report: ArmFindings) -> Iterator[Part]:
    if _equal_chances(report):
        return
    yield (
        "Treatments can be compared only among people who could have received either. A propensity is the "
        "chance that a person with given covariates receives a treatment."
    )
    yield Plot("Histograms of the propensity", 3.2, [partial(plot_overlap, report)])
    rows = []
    for name, r in zip(arm_names(report.basis.coding), report.overlap.to_dict("records"), strict=True):
        sizes = f"{r['rows']:,}", f"{r['effective_rows']:,.0f}"
        rare = percent(r["share_rare"]), percent(r["share_rare_but_recommended"])
        rows.append([name, *sizes, f"{r['lowest_propensity']:.2g}", *rare])
    rarity = "Lowest propensity", "People who rarely get it", "And to whom the rule gives it"
    yield Table(["Treatment", "Received it", "Count after weighting", *rarity], rows)


def _overlap_gains(report: ArmFindings) -> Iterator[Part]:
    if _equal_chances(report):
        return
    names = rule_names(report)
    rows = [[names[name], estimate_text(gain)] for name, gain in report.overlap_gains.items()]
    yield Table(["Gain over", "Weighted by overlap"], rows)
    yield Aside(
        "These gains count most the people who could well have received any treatment. So they stay precise "
        "where overlap is poor, but they describe a different population."
    )


def _overlap_notes(report: ArmFindings) -> Iterator[str]:
    rows, coding = report.basis.rows, report.basis.coding
    if rows.limited_share > LIMITED_SHARE:
        sentences = [
            f"Limited overlap: {percent(rows.limited_share)} of people had less than a {percent(rows.rare)} "
            "chance of some treatment, so the data say little about how they would fare on it."
        ]
        described = report.lacking_overlap
        for r in [] if described is None else described.to_dict("records"):
            who = "people" if r["conditions"] == "everyone" else f"people with {r['conditions']}"
            advised = f", yet the rule gives it to {r['recommended']:,} of them" * bool(r["recommended"])
            sentences.append(
                f"Of the {r['rows']:,} {who}, {r['received']:,} received "
                f"{arm_name(coding, r['arm'])}{advised}."
            )
        if share := report.overlap["share_rare_but_recommended"].sum():
            sentences.append(
                f"For {percent(share)} of all people, the rule's decision is such a treatment, and rests on "
                "a model more than on evidence."
            )
        yield " ".join([*sentences, "The intervals are widened to allow for this."])
    if rows.n_clipped:
        yield rows.clipping


def _size_notes(report: ArmFindings) -> Iterator[str]:
    study, sampling = report.basis.study, report.basis.sampling
    enough_clusters = min(FEW_CLUSTERS_IN_AN_ARM, sampling.units)
    for k, (arm, size) in enumerate(
        zip(arm_names(study.coding), report.overlap["effective_rows"], strict=True)
    ):
        if size < FEW_PEOPLE:
            yield f"Arm {arm} has effectively only {size:.0f} people, so the intervals are rough."
        elif sampling.clustered and (count := sampling.take(study.arm == k).units) < enough_clusters:
            yield f"Arm {arm} has only {count} clusters, so the intervals that rest on it are wide and rough."
    outcome = study.outcome[sampling.weight > 0]
    if (count := min(int(np.sum(outcome != end)) for end in (outcome.min(), outcome.max()))) < FEW_EVENTS:
        yield f"The outcome is the same for all but {count} people, so the intervals are rough."


def _assumptions(report: ArmFindings) -> Iterator[str]:
    if report.basis.study.propensity is None:
        yield (
            "No unmeasured confounding: the covariates include everything that affected both the treatment "
            "given and the outcome. The data cannot test this, and the intervals do not allow for its "
            "failing."
        )
    else:
        yield (
            "No unmeasured confounding: treatment was assigned with the chances supplied, as in a "
            "randomised trial."
        )
    yield "Positivity (overlap): every kind of person had some chance of receiving each treatment."


def _balance(report: ArmFindings) -> Iterator[Part]:
    if _equal_chances(report) or (balance := report.balance) is None:
        return
    before, after = (balance[["before", "after"]] > IMBALANCE).sum()
    yield (
        f"Weighting by overlap should make the arms alike. Of {len(balance):,} covariates and levels, "
        f"{before:,} differ by more than {IMBALANCE} standard deviations before weighting and {after:,} "
        "after."
    )
    height = canvas.rows_height(min(len(balance), canvas.TOP))
    yield Plot("Balance before and after weighting", height, [partial(plot_balance, report, top=canvas.TOP)])
    rows = [[r["covariate"], f"{r['before']:.3f}", f"{r['after']:.3f}"] for r in balance.to_dict("records")]
    yield Table(["Covariate", "As observed", "Overlap-weighted"], rows, folded_as="Balance as a table")


def _calibration(report: ArmFindings) -> Iterator[Part]:
    if report.basis.study.propensity is not None:  # then a poor model of the outcome costs only precision
        return
    yield (
        "The models behind the estimates predicted people that they had not seen. Their points should lie "
        "near the line."
    )
    panels = [partial(plot_calibration, report, model=model) for model in ("propensity", "outcome")]
    yield Plot("Observed against predicted treatment and outcome", 3.4, panels)


OVERLAP = Section(
    "Could everyone have received each treatment?",
    ArmFindings,
    _overlap,
    facts=attributes("clip", "n_clipped"),
    diagnostics=attributes("overlap", "lacking_overlap", "omitted"),
    notes=lambda report: [*_overlap_notes(report), *_size_notes(report)],
    assumptions=_assumptions,
)
OVERLAP_GAINS = Section(
    "Gains among those who could have had any treatment",
    ArmFindings,
    _overlap_gains,
    printed=True,
    facts=attributes("overlap_gains"),
)
BALANCE = Section("Are the arms alike?", ArmFindings, _balance, diagnostics=attributes("balance"))
CALIBRATION = Section("Do the models fit?", ArmFindings, _calibration, diagnostics=attributes("calibration"))
