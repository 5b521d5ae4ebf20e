"""The sections that only a regime has: who would get what, and how many people followed it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from odrl_torch.inference.basis import FEWEST_PEOPLE
from odrl_torch.inference.regime import RegimeFindings
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.report import canvas, verdict
from odrl_torch.report.checks import FEW_CLUSTERS_IN_AN_ARM
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, Verbatim, attributes
from odrl_torch.report.summary import stage_account
from odrl_torch.report.words import arm_name, listed, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_EFFECTIVE_FOLLOWERS = 100  # below this, a few large weights make the interval too narrow
_BAR, _GAP = 0.05, 0.07  # a bar's width in stages, and the space between bars as a share of the people
_NO_DECISION = "#b8b8b8"


def _draw_flow(report: RegimeFindings, ax: "Axes") -> None:
    """A bar for each stage's arms, joined by bands as thick as the share who pass from one to the next."""
    tops: dict[Any, float] = {}
    shades: dict[Any, str] = {}
    for k, data in enumerate(report.basis.paths.stages):
        moves = [m for m in report.flow.to_dict("records") if m["stage"] == data.stage.treatment]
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


def _arm(label: Any) -> str:
    return "no decision" if label is None else str(label)


def _flow_rows(report: RegimeFindings) -> list[list[str]]:
    first = report.basis.paths.stages[0].stage.treatment
    return [
        [stage, "" if stage == first else _arm(previous), _arm(arm), percent(share)]
        for stage, previous, arm, share in report.flow.itertuples(index=False)
    ]


def _flow(report: RegimeFindings) -> Iterator[Part]:
    yield Plot("The shares in the table below", 4.2, [partial(_draw_flow, report)])
    yield Table(["Stage", "After", "Arm", "Share"], _flow_rows(report), 3, "The flow as a table")
    if (regime := report.basis.policy) is not None:
        if report.refitted:
            yield "The picture comes from the refits. These are the final rules, fitted to everyone."
        yield from (Verbatim(stage_account(regime, k)) for k in range(len(regime.stages)))


def _support(report: RegimeFindings) -> Iterator[Part]:
    counted = {"faced": "Faced", "had_a_choice": "Had a choice", "lost": "Lost"}
    counted |= {"followed": "Followed so far", "effective_followers": "Effective"}
    rows = [
        [
            r["stage"],
            *(f"{r[key]:,.0f}" for key in counted),
            percent(r["lowest_propensity"]),
            percent(r["share_rare"]),
        ]
        for r in report.stages.to_dict("records")
    ]
    yield Table(["Stage", *counted.values(), "Lowest propensity", "Rare"], rows)
    yield Aside(
        "Followed so far: people who had received every recommended treatment, and were not lost. Effective: "
        "what they count as after weighting. The last two columns are for followers who had a choice: their "
        "lowest chance of the recommended arm, and the share for whom it was under a tenth of an equal "
        "chance."
    )
    yield Table(
        ["Alternative", "Followed to the end by"], [[name, f"{n:,}"] for name, n in report.followers.items()]
    )
    yield Aside("Where a fixed sequence's arm is closed to someone, it gives them their first open arm.")


def _notes(report: RegimeFindings) -> list[str]:
    """Reasons for caution."""
    found, stages, paths = list[str](), report.stages.to_dict("records"), report.basis.paths
    if (effective := stages[-1]["effective_followers"]) < FEW_EFFECTIVE_FOLLOWERS:
        found.append(
            f"Only {stages[-1]['followed']:,} people followed the regime to the end; after weighting they "
            f"count as {effective:,.0f}. The value leans on the outcome models, and its interval may be too "
            "narrow."
        )
    for stage in stages:
        if stage["share_rare"] > LIMITED_SHARE:
            found.append(
                f"Limited overlap at stage {stage['stage']}: for {percent(stage['share_rare'])} of those "
                "with a choice, the regime recommends an arm rarely given to people like them. The "
                "value extrapolates there, and its interval may be too narrow."
            )
        if stage["clipped"]:
            found.append(
                f"At stage {stage['stage']}, the propensity was clipped for {stage['clipped']:,} followers."
            )
    if lost := sum(stage["lost"] for stage in stages):
        found.append(
            f"{lost:,} people ({percent(lost / len(paths))}) were lost to follow-up. The correction assumes "
            "that, given what was recorded before, the loss had nothing to do with the outcome."
        )
    regimes = report.basis.constants | report.basis.others
    if thin := [f'"{name}"' for name, one in regimes.items() if report.support(one) < FEWEST_PEOPLE]:
        found.append(
            f"Fewer than {FEWEST_PEOPLE} people followed {listed(thin)} through some decision, so "
            "those figures mean little."
        )
    if not report.basis.all_compared:
        found.append(
            f"Only the {len(report.basis.constants)} most followed fixed sequences are compared. There are "
            "others."
        )
    for data in paths.stages:
        for step in (step for step in data.choices if step.study.groups is not None):
            for k, label in enumerate(step.study.coding.labels):
                count = report.basis.sampling.take(step.rows[step.study.arm == k]).units
                if count < min(FEW_CLUSTERS_IN_AN_ARM, report.basis.sampling.units):
                    found.append(
                        f"Arm {arm_name(data.coding, label)} has only {count} clusters, so the intervals "
                        "that rest on it are wide and rough."
                    )
    return found


def _assumptions(report: RegimeFindings) -> list[str]:
    """What the figures rest on."""
    unconfounded = "the history holds everything that affects both that treatment and the outcome"
    if all(data.stage.propensity is not None for data in report.basis.paths.stages):
        unconfounded = "treatment was assigned with the propensities supplied, as in a randomised trial"
    found = [
        f"No unmeasured confounding: at each stage, {unconfounded}.",
        "Positivity (overlap): at each stage, everyone had some chance of the recommended arm.",
    ]
    finishing = [data.stage.treatment for data in report.basis.paths.stages if data.stage.blank == "finished"]
    return found + [
        f"No hidden dropout: those with no {name} had finished, and no regime would have given them one."
        for name in finishing
    ]


STABILITY = replace(verdict.STABILITY, kind=RegimeFindings)
FLOW = Section("What the regime does", RegimeFindings, _flow, place="result", facts=attributes("flow"))
SUPPORT = Section(
    "How many people followed it?",
    RegimeFindings,
    _support,
    printed=True,
    facts=attributes("followers", "stages"),
    notes=_notes,
    assumptions=_assumptions,
)
