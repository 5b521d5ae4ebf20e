"""The sections that only a regime has: who would get what, and how many people followed it."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from odrl_torch.inference.basis import FEWEST_PEOPLE
from odrl_torch.inference.regime import RegimeFindings
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.report import canvas
from odrl_torch.report.checks import few_clusters
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, Verbatim, keys
from odrl_torch.report.summary import stage_account
from odrl_torch.report.words import arm_names, listed, percent, records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_EFFECTIVE_FOLLOWERS = 100  # below this, a few large weights make the interval too narrow
_BAR, _GAP = 0.05, 0.07  # a bar's width in stages, and the space between bars as a share of the people
_NO_DECISION = "#b8b8b8"


def _draw_flow(report: RegimeFindings, ax: "Axes") -> None:
    """A bar for each stage's arms, joined by bands as thick as the share who pass from one to the next."""
    tops: dict[Hashable, float] = {}
    shades: dict[Hashable, str] = {}
    for k, data in enumerate(report.basis.paths.stages):
        moves = [m for m in records(report.flow) if m["stage"] == data.stage.treatment]
        shares = {
            arm: sum(m["share"] for m in moves if m["arm"] == arm) for arm in (*data.coding.labels, None)
        }
        shares = {arm: share for arm, share in shares.items() if share > 0}
        leaving, earlier, tops = tops, shades, {}
        shades = {label: canvas.colour(code) for code, label in enumerate(data.coding.labels)}
        shades[None], top = _NO_DECISION, -_GAP * (len(shares) - 1) / 2
        for arm, share in shares.items():
            ax.bar(k, share, _BAR, top, color=shades[arm])
            label = f"{canvas.words(_arm(arm), 20, 1)}: {percent(share)}"
            ax.text(k, top - 0.008, label, ha="center", va="bottom", fontsize="small")
            tops[arm], top = top, top + share + _GAP
        arriving = dict(tops)
        for previous in leaving:
            for arm in shares:
                share = sum(m["share"] for m in moves if (m["previous"], m["arm"]) == (previous, arm))
                _band(ax, k, leaving[previous], arriving[arm], share, earlier[previous])
                leaving[previous] += share
                arriving[arm] += share
    names = [canvas.words(data.stage.treatment, 20) for data in report.basis.paths.stages]
    ax.set_xticks(range(len(names)), names)
    ax.set(xlim=(-0.3, len(names) - 0.7), yticks=[])
    ax.use_sticky_edges = False
    ax.margins(y=0.07)
    ax.invert_yaxis()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    canvas.entitle(ax, "Who would get what, if everyone followed the regime")


def _band(ax: "Axes", k: int, start: float, end: float, share: float, shade: str) -> None:
    x = np.linspace(k - 1 + _BAR / 2, k - _BAR / 2, 60)
    top = start + (end - start) * expit(np.linspace(-6, 6, len(x)))
    ax.fill_between(x, top, top + share, color=shade, alpha=0.3, linewidth=0)


def _arm(label: Hashable) -> str:
    return "no decision" if label is None else str(label)


@Section("What the regime does", RegimeFindings, "result", facts=keys("flow"))
def flow(report: RegimeFindings) -> Iterator[Part]:
    first = report.basis.paths.stages[0].stage.treatment
    rows = [
        [stage, "" if stage == first else _arm(previous), _arm(arm), percent(share)]
        for stage, previous, arm, share in report.flow.itertuples(index=False)
    ]
    yield Plot("The shares in the table below", 4.2, [partial(_draw_flow, report)])
    yield Table(["Stage", "After", "Arm", "Share"], rows, 3, "The flow as a table")
    if (regime := report.basis.policy) is not None:
        if report.refitted:
            yield "The picture comes from the refits. These are the final rules, fitted to everyone."
        yield from (Verbatim(stage_account(regime, k)) for k in range(len(regime.stages)))


def _notes(report: RegimeFindings) -> Iterator[str]:
    basis, stages = report.basis, records(report.stages)
    if (effective := stages[-1]["effective_followers"]) < FEW_EFFECTIVE_FOLLOWERS:
        yield (
            f"Only {stages[-1]['followed']:,} people followed the regime to the end, and after weighting "
            f"they count as {effective:,.0f}. So its value rests largely on models of the outcome, and its "
            "interval may be too narrow."
        )
    for r in stages:
        if r["share_rare"] > LIMITED_SHARE:
            yield (
                f"Limited overlap at stage {r['stage']}: the regime gives {percent(r['share_rare'])} of "
                "those with a choice a treatment that people like them rarely received. For them the value "
                "is a model's guess, so the interval may be too narrow."
            )
        if r["clipped"]:
            yield (
                f"At stage {r['stage']}, {r['clipped']:,} followers had so small a chance of their treatment "
                "that it was clipped (raised to a floor), to keep their weights from dominating."
            )
    if lost := sum(r["lost"] for r in stages):
        yield (
            f"{lost:,} people ({percent(lost / len(basis.paths))}) were lost to follow-up. The correction "
            "assumes that, given what was recorded before, the loss had nothing to do with the outcome."
        )
    if thin := [f'"{name}"' for name, one in basis.rivals.items() if basis.support(one) < FEWEST_PEOPLE]:
        yield f"Fewer than {FEWEST_PEOPLE} people followed {listed(thin)}, so those figures mean little."
    if not basis.alternatives.complete:
        yield f"Only the {len(basis.constants)} most followed fixed sequences are compared. There are others."
    for step in (
        step for data in basis.paths.stages for step in data.choices if step.study.groups is not None
    ):
        for k, arm in enumerate(arm_names(step.study.coding)):
            clusters = basis.sampling.take(step.rows[step.study.arm == k]).units
            yield from few_clusters(arm, clusters, basis.sampling.units)


def _assumptions(report: RegimeFindings) -> Iterator[str]:
    stages = [data.stage for data in report.basis.paths.stages]
    unconfounded = "the history holds everything that affected both that treatment and the outcome"
    if all(stage.propensity is not None for stage in stages):
        unconfounded = "treatment was assigned at random, with the chances that were given"
    yield f"No unmeasured confounding: at each stage, {unconfounded}."
    yield "Positivity (overlap): at each stage, everyone had some chance of the recommended arm."
    for name in (stage.treatment for stage in stages if stage.blank == "finished"):
        yield f"No hidden dropout: those with no {name} had finished, and would have under any regime."


@Section(
    "How many people followed it?",
    RegimeFindings,
    printed=True,
    facts=keys("followers", "stages"),
    notes=_notes,
    assumptions=_assumptions,
)
def support(report: RegimeFindings) -> Iterator[Part]:
    counted, rows = ["faced", "had_a_choice", "lost", "followed", "effective_followers"], []
    for r in records(report.stages):
        shares = percent(r["lowest_propensity"]), percent(r["share_rare"])
        rows.append([r["stage"], *(f"{r[key]:,.0f}" for key in counted), *shares])
    head = ["Stage", "Faced", "Had a choice", "Lost", "Followed so far", "Effective", "Lowest chance", "Rare"]
    yield Table(head, rows)
    yield Aside(
        "People followed the regime so far if they had received every treatment that it recommends, and were "
        'not lost. "Effective" is how many they count as after weighting. The last two columns describe the '
        "followers who had a choice: their lowest chance of receiving the recommended treatment, and the "
        "share of them for whom that treatment was rare."
    )
    yield Table(
        ["Alternative", "Followed to the end by"], [[name, f"{n:,}"] for name, n in report.followers.items()]
    )
    yield Aside("If a fixed sequence's treatment is not open to someone, they get the first one that is.")
