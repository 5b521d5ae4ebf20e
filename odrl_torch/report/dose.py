"""A rule for a dose in words and pictures: its summary, and its sections of a report."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from odrl_torch.inference.basis import OBSERVED, measure_of
from odrl_torch.inference.comparison import MOST_UNSUPPORTED
from odrl_torch.inference.dose import DoseFindings
from odrl_torch.policy.dose import DoseScorer
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, Verbatim, keys
from odrl_torch.report.summary import closing
from odrl_torch.report.words import cell_text, paragraph, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def dose_account(policy: FittedPolicy) -> str:
    """The data, the aim and the rule, in plain words."""
    facts, coding = policy.summary, policy.coding
    aim = f"the {measure_of(coding)}"
    if facts["mean_cost"] is not None:
        aim += f", counting a mean cost of {facts['mean_cost']:.4g} for each unit"
    opening = (
        f"A rule for {coding.treatment_name}, learnt from {facts['n_rows']:,} people, to "
        f"{'raise' if coding.higher_is_better else 'lower'} {aim}. They were given {facts['mean_dose']:.4g} "
        f"on average, and it advises {facts['mean_advised']:.4g}."
    )
    for one in policy.scorer.limit_facts:
        opening += f" It spends {one['use']:.4g} a person, under a limit of {one['limit']['spend']:.4g}."
    blocks = [paragraph(opening), policy.scorer.describe([coding.treatment_name]), paragraph(_range(policy))]
    assumed = "the covariates hold everything that affects both the dose and the outcome"
    return "\n\n".join([*blocks, *closing(facts, "rule", assumed)])


def _range(policy: FittedPolicy) -> str:
    scorer = cast(DoseScorer, policy.scorer)
    count, (low, high) = len(scorer.doses), scorer.doses[[0, -1]]
    text = f"The nearest of {count} doses from {low:g} to {high:g} is then given"
    if not scorer.usual:
        return f"{text}. People of every kind were seen to get all of them."
    return (
        f"{text}, within the range that people like each one were seen to get. That range holds back the "
        f"dose for {percent(policy.summary['share_limited'])} of the people that the rule was learnt from."
    )


def _plot_curve(report: DoseFindings, ax: "Axes") -> None:
    ax, curve = canvas.axes(ax), report.curve
    ax.errorbar(curve["dose"], curve["value"], canvas.margins(curve, "value"), fmt="o-", color=canvas.INK)
    ax.axhline(report.value, color=canvas.colour(1), label="this rule")
    ax.legend(frameon=False, fontsize="small")
    ax.set(xlabel=canvas.words(report.basis.treatment), ylabel=canvas.words(report.basis.measure, 35, 3))
    canvas.entitle(ax, "If everyone got one dose")


def _plot_doses(report: DoseFindings, ax: "Axes") -> None:
    ax, basis = canvas.axes(ax), report.basis
    both = np.column_stack([basis.rows.problem.dose, basis.rule.own])
    weights, colours = np.column_stack([basis.sampling.weight] * 2), [canvas.GREY, canvas.colour(1)]
    ax.hist(both, 20, weights=weights, color=colours, label=["given", "advised"])
    ax.legend(frameon=False, fontsize="small")
    ax.set(xlabel=canvas.words(basis.treatment), ylabel="Share of people")
    canvas.as_percent(ax.yaxis)
    canvas.entitle(ax, "Doses given and advised")


def _facts(report: DoseFindings) -> dict[str, object]:
    return {"window": report.basis.window, **keys("best_dose", "curve", "doses", "smoothing_cost")(report)}


def _notes(report: DoseFindings) -> Iterator[str]:
    basis = report.basis
    if (share := report.unsupported[OBSERVED]) > MOST_UNSUPPORTED:
        yield (
            f"Limited overlap: for {percent(share)} of these people the rule advises a dose that people "
            "like them almost never got. For them the value is a model's guess, so the interval may be too "
            "narrow."
        )
    if basis.sampling.mean(basis.prices * basis.rule.arms).ci[0] > basis.amount:
        yield f"For these people the rule spends more than its limit of {basis.amount:g} each."


def _assumptions(report: DoseFindings) -> list[str]:
    return [
        "No unmeasured confounding: the covariates include everything that affected both the dose and the "
        "outcome.",
        "Positivity (overlap): everyone had some chance of a dose near the advised one.",
        "Smoothness: the outcome changes little between doses that are close together.",
    ]


@Section("The rule", DoseFindings, "opening")
def rule(report: DoseFindings) -> Iterator[Part]:
    if (policy := report.basis.policy) is not None:
        yield Verbatim(policy.scorer.describe([report.basis.treatment]))
        yield Aside(_range(policy))


@Section("Doses", DoseFindings, "result", printed=True, facts=_facts, notes=_notes, assumptions=_assumptions)
def doses(report: DoseFindings) -> Iterator[Part]:
    basis, panels = report.basis, [partial(_plot_curve, report), partial(_plot_doses, report)]
    yield Plot("The mean curve, and the doses", 3.6, panels)
    rows = [
        [name.replace("%", "th percentile"), f"{given:.4g}", f"{advised:.4g}"]
        for name, given, advised in report.doses.to_numpy()
    ]
    yield Table([basis.treatment, "Given", "Advised"], rows)
    rows = [
        [f"{dose:g}", cell_text(value, low, high, report.std_error), percent(unsupported)]
        for dose, value, low, high, unsupported in report.curve.to_numpy()
    ]
    yield Table(["If everyone got", "Value", "Extrapolated for"], rows, folded_as="The mean curve as a table")
    if basis.prices.any():
        spend = basis.sampling.mean(basis.prices * basis.rule.arms)
        yield f"The rule spends {spend} for each person, against a limit of {basis.amount:g}."
    yield Aside(
        "Few people received exactly their advised dose. So each value is a model's prediction, corrected by "
        f"the outcomes of the {percent(basis.window)} of people whose doses were nearest to it. Using those "
        f"nearby doses may shift the value by about {abs(report.smoothing_cost):.2g}, and the interval "
        "allows for that."
    )
