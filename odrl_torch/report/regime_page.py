"""A regime's HTML report, and the picture of its recommendations flowing through the stages."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import expit

from odrl_torch.inference.regime import RegimeFindings
from odrl_torch.report import canvas, markup
from odrl_torch.report import regime_text as text
from odrl_torch.report.markup import picture, table, tag
from odrl_torch.report.words import percent

_BAR, _GAP = 0.05, 0.07  # a bar's width in stages, and the space between bars as a share of the people
_NO_DECISION = "#b8b8b8"


def regime_report(report: RegimeFindings, title: str | None = None) -> str:
    """The evaluation as one HTML page that needs no other file and no network."""
    names = [leg.stage.treatment for leg in report.course.legs]
    (value_head, *values), (stage_head, *stages) = text.value_table(report), text.stage_table(report)
    parts = [
        tag("p", text.statement(report), "lead"),
        tag("p", text.verdict(report), "verdict caution" if report.optimistic else "verdict"),
        *(tag("p", note, "caution") for note in text.notes(report)),
        tag("p", f"{text.method(report)} The results rest on these assumptions."),
        markup.bullets(text.assumptions(report)),
        tag("h2", "What the regime gains"),
        picture("The gains in the table below", canvas.rows_height(len(values)), partial(draw_gains, report)),
        table(value_head, values),
        tag(
            "p",
            f"A value is the {text.measure(report)}. A positive gain means that the regime does better. "
            "Brackets hold 95% intervals. Where a fixed sequence's arm is closed to someone, it gives them "
            "their first open arm.",
            "aside",
        ),
        tag("h2", "What the regime does"),
        picture("The shares in the table below", 4.2, partial(draw_flow, report)),
        markup.folded(
            "The flow as a table", table(["Stage", "After", "Arm", "Share"], _flow_rows(report), 3)
        ),
        *_rules(report),
        tag("h2", "How far the data support it"),
        table(stage_head, stages),
        tag(
            "p",
            "Followed so far: people whose every treatment up to that stage was the recommended one, and who "
            "were not lost. Effective: what they count as after inverse weighting. The last two columns are "
            "for those who reached the stage as followers and had a choice: the lowest propensity of the "
            "recommended arm, and the share for whom it was under a tenth of an equal chance.",
            "aside",
        ),
    ]
    return markup.document(title or f"Evaluation of a regime for {', then '.join(names)}", parts)


def draw_gains(report: RegimeFindings, ax: Axes) -> None:
    """The regime's gain over each other one."""
    canvas.gain_bars(ax, map(text.rival_name, report.contrasts), report.contrasts.values())
    ax.spines[["top", "right"]].set_visible(False)
    change = "Rise" if report.course.coding.sign > 0 else "Fall"
    ax.set_xlabel(canvas.words(f"{change} in the {text.measure(report)}") + "\nRight of 0 favours the regime")
    canvas.entitle(ax, "The regime's gain over other regimes, with 95% intervals", report.optimistic)


def draw_flow(report: RegimeFindings, ax: Axes) -> None:
    """A bar for each stage's arms, joined by bands as thick as the share who pass from one to the next."""
    tops: dict[Any, float] = {}
    shades: dict[Any, str] = {}
    for k, leg in enumerate(report.course.legs):
        moves = [m for m in report.flow.to_dict("records") if m["stage"] == leg.stage.treatment]
        shares = {
            arm: sum(m["share"] for m in moves if m["arm"] == arm) for arm in (*leg.coding.labels, None)
        }
        shares = {arm: share for arm, share in shares.items() if share > 0}
        leaving, earlier, tops = tops, shades, {}
        shades = {label: canvas.colour(code) for code, label in enumerate(leg.coding.labels)}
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
    names = [canvas.words(leg.stage.treatment, 20) for leg in report.course.legs]
    ax.set_xticks(range(len(names)), names)
    ax.set(xlim=(-0.3, len(names) - 0.7), yticks=[])
    ax.use_sticky_edges = False
    ax.margins(y=0.07)
    ax.invert_yaxis()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    canvas.entitle(ax, "Who would get what, if everyone followed the regime")


def _band(ax: Axes, k: int, start: float, end: float, share: float, shade: str) -> None:
    x = np.linspace(k - 1 + _BAR / 2, k - _BAR / 2, 60)
    top = start + (end - start) * expit(np.linspace(-6, 6, len(x)))
    ax.fill_between(x, top, top + share, color=shade, alpha=0.3, linewidth=0)


def _arm(label: Any) -> str:
    return "no decision" if label is None else str(label)


def _flow_rows(report: RegimeFindings) -> list[list[str]]:
    first = report.course.legs[0].stage.treatment
    return [
        [stage, "" if stage == first else _arm(previous), _arm(arm), percent(share)]
        for stage, previous, arm, share in report.flow.itertuples(index=False)
    ]


def _rules(report: RegimeFindings) -> list[str]:
    if report.regime is None:
        return []
    lead = "The picture comes from the refits. These are the final rules, fitted to everyone."
    rules = [tag("pre", text.stage_account(report.regime, k)) for k in range(len(report.regime.stages))]
    return [tag("p", lead)] * report.refitted + rules
