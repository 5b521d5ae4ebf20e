"""What every report says, whatever is decided: the advice, the value, the gains and what they rest on."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from odrl_torch.inference.basis import OBSERVED, RANDOM, Basis
from odrl_torch.inference.comparison import MOST_UNSUPPORTED, comparison
from odrl_torch.inference.findings import Findings
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table, keys
from odrl_torch.report.words import arm_name, direction, estimate_text, listed, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_CLUSTERS = 20


def treatment_of(basis: Basis, name: str) -> str:
    """What a constant rule gives everyone."""
    labels = basis.alternatives.labels
    return arm_name(basis.coding, labels[name]) if name in labels else f'"{name}"'


def rule_names(basis: Basis) -> dict[str, str]:
    """The words for each key of ``report.contrasts``."""
    words = {name: f"always {treatment_of(basis, name)}" for name in basis.alternatives.labels}
    words[OBSERVED] = "observed practice"
    return {name: words.get(name, name) for name in comparison(basis).contrasts}


def advice(basis: Basis) -> list[str]:
    """Use the rule, give everyone one treatment, or the data cannot tell. Harm is named first."""
    found, noun = comparison(basis), basis.noun
    best = found.best_constant
    give, is_best = f"Give everyone {treatment_of(basis, best.name)}", best.settled
    is_best &= basis.alternatives.keeps_limits
    if better := next(iter(found.better_alternatives), None):
        other = (
            f"giving everyone {treatment_of(basis, better)}" if better != OBSERVED else "observed practice"
        )
        harm = f"Do not use this {noun}: it is harmful, compared with {other}."
        if found.beats_allowed:
            return [harm, "Keep to observed practice, since one treatment for everyone is worse still."]
        return [harm, f"{give}."] if is_best and better != OBSERVED else [harm, *_fallback(basis)]
    if found.beats_allowed:
        rivals = [name for name in (*basis.others, RANDOM) if name in found.contrasts]
        if ahead := [
            f'"{name}"' for name in rivals if found.loses_to(name) and not found.contrasts[name].optimistic
        ]:
            return [f"This {noun} is better than treating everyone alike, but worse than {listed(ahead)}."]
        return [f"Use this {noun}."]
    if is_best and best.beaten and not found.estimate.optimistic:
        if basis.differences(basis.rule, basis.constants[best.name]):
            return [f"{give}.", f"The data do not show that the {noun} does better."]
        return [f"{give}, as the {noun}'s refits do." if basis.refits else f"{give}, as the {noun} does."]
    unknown = f"The data cannot tell whether this {noun} is better than treating everyone alike."
    return [unknown, *_fallback(basis)]


def _fallback(basis: Basis) -> Iterator[str]:
    """What to give everyone, where the data do not settle it."""
    found, alternatives, words = comparison(basis), basis.alternatives, partial(treatment_of, basis)
    best = found.best_constant
    if not alternatives.keeps_limits:
        yield f"No one treatment can be given to everyone within the {basis.noun}'s limits."
        return
    if best.unjudged:
        yield (
            f"Some kinds of people almost never received {listed(map(words, best.unjudged), 'or')}, so the "
            "data cannot support giving it to everyone."
        )
    if best.name in best.unjudged:
        reason = "is the one that the data say most about"
    elif best.beaten or best.unclear or len(basis.constants) == 1:
        reason = "has the best estimate"
    else:
        reason = (
            "is the only one left" if best.unjudged else f"is the best that the {basis.noun}'s limits allow"
        )
    choice = f"{words(best.name)} {reason}"
    if found.fallback != best.name:
        yield (
            f"If everyone must get the same treatment, keep to the baseline, {words(found.fallback)}: "
            f"{choice}, but is not shown to be better."
        )
        return
    yield f"If everyone must get the same treatment, {choice}."
    if best.beaten:
        yield f"It is better than {listed(map(words, best.beaten))}."
    if best.unclear:
        yield f"It is not shown to be better than {listed(map(words, best.unclear), 'or')}."


def statement(basis: Basis) -> str:
    """What would come of the rule."""
    found = comparison(basis)
    return (
        f"If everyone followed the {basis.noun}, the {basis.measure} would be about {found.estimate}. In "
        f"observed practice, with the treatments that people really received, it was "
        f"{found.baselines[OBSERVED]}. {direction(basis.coding).capitalize()}."
    )


def verdict(basis: Basis) -> str:
    """A gain is claimed only from people that the rule never saw, and only where its interval excludes 0."""
    found, alternatives, noun = comparison(basis), basis.alternatives, basis.noun
    if found.estimate.optimistic:
        return (
            f"No gain can be claimed: the {noun} was trained on these people, so its figures are optimistic."
        )
    if basis.intervals.withheld:
        return (
            "No gain can be claimed: the same people seem to appear more than once, so there are no valid "
            "intervals. Evaluate again with groups= to say which records belong together."
        )
    constants = basis.every_constant + ", within its limits" * (
        len(alternatives.allowed) < len(basis.constants)
    )
    if not alternatives.keeps_limits:
        constants = f"giving everyone {treatment_of(basis, alternatives.allowed[0])}"
    if found.beats_allowed:
        sentences = [f"The {noun} does better than {constants}."]
    else:
        sentences = [f"These data do not show that the {noun} beats {constants}.", *_comparisons(basis)]
    if found.comparable(best := found.best_constant.name):
        choice = (
            f'the best single choice, "{rule_names(basis)[best]}",' if alternatives.keeps_limits else "that"
        )
        sentences.append(f"Its gain over {choice} is {found.contrasts[best]}.")
    if lottery := found.contrasts.get(RANDOM):
        sentences.append(f"Its gain over the same treatments given at random, at equal cost, is {lottery}.")
    return " ".join(sentences)


def _comparisons(basis: Basis) -> Iterator[str]:
    found, names, findings = comparison(basis), rule_names(basis), dict[str, list[str]]()
    for name in basis.alternatives.allowed:
        if not basis.differences(basis.rule, basis.constants[name]):
            finding = "For these people it is the same as {}."
        elif found.unsupported[name] > MOST_UNSUPPORTED:
            finding = (
                "It cannot be compared with {}, because many people would get a treatment that people like "
                "them almost never received."
            )
        elif name in found.too_close:
            finding = "It differs from {} for too few people to compare them."
        elif found.loses_to(name):
            finding = "It does worse than {}."
        else:
            finding = "It does better than {}." if found.beats(name) else "It cannot be told apart from {}."
        findings.setdefault(finding, []).append(f'"{names[name]}"')
    for finding in sorted(findings, key=lambda text: "worse" not in text):
        yield finding.format(listed(findings[finding]))


def method(basis: Basis) -> str:
    """Which people were used, and so what the intervals are for."""
    sampling, noun = basis.sampling, basis.noun
    people = f"{len(sampling.weight):,} people" + f" in {sampling.units:,} clusters" * sampling.clustered
    people += ", with sample weights" * bool(np.ptp(sampling.weight))
    if basis.refits:
        return (
            f"The {noun} was cross-evaluated on {people}: it was refitted {len(basis.refits)} times, and "
            "each person was scored by a fit that never saw them. The figures are averages over those fits."
        )
    opening = f"The {noun} was evaluated on {people}."
    if basis.rule.optimistic:
        return f"{opening} Some or all of them were used to train it."
    if basis.policy is None:
        return f"{opening} Their outcomes must have played no part in its decisions."
    if basis.rule.unchecked:
        return f"{opening} Whether they trained it could not be checked. If so, the figures are optimistic."
    return f"{opening} There is no sign that they were used to train it."


def plot_contrasts(report: Findings, ax: "Axes | None" = None) -> "Axes":
    """Draw the gain of a rule or a regime over each other one, with 95% intervals, on ``ax`` or a new figure.

    Example:
        >>> from matplotlib.figure import Figure
        >>> from odrl_torch.datasets import simulate
        >>> from odrl_torch.evaluation import evaluate_decisions
        >>> data = simulate(3, 200, random_state=0)
        >>> rule = np.where(data.X["x1"] > 0.5, 1, -1)
        >>> report = evaluate_decisions(rule, data.X, data.y, treatment=data.treatment, nuisance="linear")
        >>> plot_contrasts(report, Figure().subplots()).get_yticklabels()[-1].get_text()
        'observed practice'
    """
    canvas.check_report(report, Findings)
    ax, basis = canvas.axes(ax, canvas.rows_height(len(report.contrasts) + 1)), report.basis
    names, table = rule_names(basis), canvas.estimate_table(report.contrasts.values())
    for name, contrast in report.contrasts.items():
        names[name] += " (optimistic)" * (contrast.optimistic and not report.optimistic)
    places, margins = canvas.name_rows(ax, names.values()), canvas.margins(table, "value")
    ax.axvline(0, color=canvas.GREY, linewidth=1)
    ax.errorbar(table["value"], places, xerr=margins, fmt="o", color=canvas.INK, capsize=3)
    change = f"{'Rise' if basis.coding.higher_is_better else 'Fall'} in the {basis.measure}"
    ax.set_xlabel(f"{canvas.words(change, 60, 3)}\nRight of 0 favours the {basis.noun}")
    canvas.entitle(
        ax, f"The {basis.noun}'s gain over each alternative, with 95% intervals", report.optimistic
    )
    return ax


def _facts(report: Findings) -> dict[str, object]:
    basis = report.basis
    return report.estimate.to_dict() | {
        "measure": basis.measure,
        "higher_is_better": basis.coding.higher_is_better,
        "rows": len(basis.sampling.weight),
        "clusters": basis.sampling.units if basis.sampling.clustered else None,
        "refits": len(basis.refits),
        "training_rows_checked": bool(basis.refits or basis.policy) and not basis.rule.unchecked,
        "advice": " ".join(advice(basis)),
        "verdict": verdict(basis),
        "method": method(basis),
        **keys("seed", "recommendation", "beats_constants", "baselines", "contrasts", "unsupported")(report),
    }


def _notes(report: Findings) -> Iterator[str]:
    if report.basis.sampling.clustered and (count := report.basis.sampling.df + 1) < FEW_CLUSTERS:
        yield f"There are effectively only {count:.0f} clusters, so the intervals are rough."
    for name in (name for name, other in report.basis.others.items() if other.optimistic):
        yield f'"{name}" was trained on these people, so its value is optimistic and the gain too low.'


def _assumptions(report: Findings) -> Iterator[str]:
    units = "clusters" if report.basis.sampling.clustered else "people"
    yield f"Independence: {units} do not affect each other, and resemble those who will be treated later."


@Section(
    "Gains over the alternatives",
    Findings,
    "result",
    printed=True,
    facts=_facts,
    notes=_notes,
    assumptions=_assumptions,
)
def gains(report: Findings) -> Iterator[Part]:
    basis, cell = report.basis, partial(estimate_text, precision=report.std_error)
    height, rows = (
        canvas.rows_height(len(report.contrasts)),
        [[f"this {basis.noun}", cell(report.estimate), ""]],
    )
    for name, words in rule_names(basis).items():
        rows.append([words, cell(report.baselines[name]), cell(report.contrasts[name])])
    yield Plot("The gains in the table below", height, [partial(plot_contrasts, report)])
    yield Table(["", "Value", f"The {basis.noun}'s gain"], rows)
    yield Aside(
        f"A value is the {basis.measure}, and {direction(basis.coding)}. A positive gain means that the "
        f"{basis.noun} does better. The brackets hold 95% intervals."
    )


def _stability_facts(report: Findings) -> dict[str, object]:
    if (agreement := report.stability) is None:
        return {"stability": None}
    weight = report.basis.sampling.weight
    return {"stability": {"unanimous": weight @ (agreement == 1), "mean_agreement": weight @ agreement}}


@Section("How stable are the decisions?", Findings, printed=True, facts=_stability_facts)
def stability(report: Findings) -> Iterator[Part]:
    if (agreement := report.stability) is None:
        return
    count, weight = len(report.basis.refits), report.basis.sampling.weight
    yield (
        f"The {report.basis.noun} was refitted {count} times, each time without a different part of the "
        f"study. The fits all make the same decision for {percent(weight @ (agreement == 1))} of people."
    )
    if (agreement < 1).any():
        levels = np.unique(agreement)[::-1]
        rows = [[f"{one * count:.0f} of {count}", percent(weight @ (agreement == one))] for one in levels]
        yield Table(["Fits that agree", "People"], rows, folded_as="Agreement as a table")
        yield Aside("The fits share most of their data, so a fit to a new study would differ more than this.")
