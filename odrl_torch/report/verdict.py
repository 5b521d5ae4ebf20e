"""What every report says, whatever is decided: the advice, the value, the gains and what they rest on."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from odrl_torch.inference.basis import OBSERVED, RANDOM
from odrl_torch.inference.findings import MOST_UNSUPPORTED, ArmFindings, Findings
from odrl_torch.report import canvas
from odrl_torch.report.parts import Aside, Part, Plot, Section, Table
from odrl_torch.report.words import arm_name, estimate_text, listed, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_CLUSTERS = 20


def rule_names(report: Findings) -> dict[str, str]:
    """The words for each key of ``report.contrasts``."""
    words = {name: f"always {_treatment(report, name)}" for name in report.basis.labels}
    words[OBSERVED] = "observed practice"
    return {name: words.get(name, name) for name in report.contrasts}


def direction(report: Findings) -> str:
    """Which way the outcome runs."""
    return "higher is better" if report.basis.coding.higher_is_better else "lower is better"


def advice(report: Findings) -> list[str]:
    """Use the rule, give everyone one treatment, or the data cannot tell. Harm is named first."""
    basis, best, worse = report.basis, report.best_constant, report.better_alternatives
    noun, treatment = basis.noun, _treatment(report, best.name)
    is_best = basis.keeps_limits and not best.unclear and not best.unjudged
    if worse:
        instead = (
            "observed practice" if worse[0] == OBSERVED else f"giving everyone {_treatment(report, worse[0])}"
        )
        harm = f"Do not use this {noun}: it is harmful, compared with {instead}."
        if report.beats_allowed:
            return [harm, "Keep to observed practice, since one treatment for everyone is worse still."]
        if is_best and worse[0] != OBSERVED:
            return [harm, f"Give everyone {treatment}."]
        return [harm, *_fallback(report)]
    if report.beats_allowed:
        if rivals := _better_rivals(report):
            return [f"This {noun} is better than treating everyone alike, but worse than {listed(rivals)}."]
        return [f"Use this {noun}."]
    if is_best and best.beaten and not report.optimistic:
        if not basis.differences(basis.rule, basis.constants[best.name]):
            same = f"the {noun}'s refits do" if basis.refits else f"the {noun} does"
            return [f"Give everyone {treatment}, as {same}."]
        return [f"Give everyone {treatment}.", f"The data do not show that the {noun} does better."]
    return [
        f"The data cannot tell whether this {noun} is better than treating everyone alike.",
        *_fallback(report),
    ]


def _better_rivals(report: Findings) -> list[str]:
    """The compared rules, and any lottery, that are shown to be better."""
    rivals = [name for name in (*report.basis.others, RANDOM) if name in report.contrasts]
    return [f'"{name}"' for name in rivals if report.loses_to(name) and not report.contrasts[name].optimistic]


def _fallback(report: Findings) -> Iterator[str]:
    basis, best = report.basis, report.best_constant
    if not basis.keeps_limits:
        yield f"No one treatment can be given to everyone within the {basis.noun}'s limits."
        return
    beaten, unclear, unjudged = (
        [_treatment(report, name) for name in names] for names in (best.beaten, best.unclear, best.unjudged)
    )
    if unjudged:
        yield (
            f"Some kinds of people almost never received {listed(unjudged, 'or')}, so that cannot be "
            "advised for everyone."
        )
    if best.name in best.unjudged:
        reason = "is the one that the data say most about"
    elif beaten or unclear or not isinstance(report, ArmFindings):
        reason = "has the best estimate"
    else:
        reason = "is the only one left" if unjudged else "is the only one that the rule's limits allow"
    treatment = _treatment(report, best.name)
    if report.fallback != best.name:
        yield (
            "If everyone must get the same treatment, keep to the baseline, "
            f"{_treatment(report, report.fallback)}: {treatment} {reason}, but is not shown to be better."
        )
        return
    yield f"If everyone must get the same treatment, {treatment} {reason}."
    if beaten:
        yield f"It is better than {listed(beaten)}."
    if unclear:
        yield f"It is not shown to be better than {listed(unclear, 'or')}."


def statement(report: Findings) -> str:
    """What would come of the rule."""
    basis = report.basis
    return (
        f"If everyone followed the {basis.noun}, the estimated {basis.measure} would be {report.estimate}, "
        f"against {report.baselines[OBSERVED]} in observed practice; {direction(report)}."
    )


def verdict(report: Findings) -> str:
    """A gain is claimed only from people that the rule never saw, and only where its interval excludes 0."""
    basis, noun, names = report.basis, report.basis.noun, rule_names(report)
    if report.optimistic:
        return (
            f"No gain can be claimed: the {noun} was trained on these people, so its figures are optimistic."
        )
    if basis.intervals.withheld:
        return (
            "No gain can be claimed: the same people seem to appear more than once, and no interval holds "
            "until groups= says which records belong together."
        )
    constants = basis.every_constant + ", within its limits" * (len(basis.allowed) < len(basis.constants))
    if not basis.keeps_limits:
        constants = f"giving everyone {_treatment(report, basis.allowed[0])}"
    if report.beats_allowed:
        sentences = [f"The {noun} does better than {constants}."]
    else:
        sentences = [f"These data do not show that the {noun} beats {constants}.", *_comparisons(report)]
    if report.comparable(best := report.best_constant.name):
        choice = f'the best such choice, "{names[best]}",' if basis.keeps_limits else "that"
        sentences.append(f"Its gain over {choice} is {report.contrasts[best]}.")
    if RANDOM in report.contrasts:
        sentences.append(
            "Its gain over the same treatments given at random, at the same cost, is "
            f"{report.contrasts[RANDOM]}."
        )
    return " ".join(sentences)


def method(report: Findings) -> str:
    """Which people were used, and so what the intervals are for."""
    basis, sampling, noun = report.basis, report.basis.sampling, report.basis.noun
    people = f"{len(sampling.weight):,} people"
    people += f" in {sampling.units:,} clusters" * sampling.clustered
    people += ", with sample weights" * bool(np.ptp(sampling.weight))
    if basis.refits:
        return (
            f"Cross-evaluated on {people}. The {noun} was refitted {len(basis.refits)} times, and each "
            "person was scored by a fit that never saw them. The figures are for those fits, on average."
        )
    if report.optimistic:
        return f"Evaluated on {people}, some or all of whom trained the {noun}."
    if basis.policy is None:
        return f"Evaluated on {people}, assuming that their outcomes played no part in the decisions."
    if basis.rule.unchecked:
        return (
            f"Evaluated on {people}. Whether they trained the {noun} could not be checked; if they did, the "
            "figures are optimistic."
        )
    return f"Evaluated on {people}, who show no sign of having trained the {noun}."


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
    ax = canvas.axes(ax, canvas.rows_height(len(report.contrasts) + 1))
    basis, names = report.basis, rule_names(report)
    for name, contrast in report.contrasts.items():
        names[name] += " (optimistic)" * (contrast.optimistic and not report.optimistic)
    canvas.gain_bars(ax, names.values(), report.contrasts.values())
    change = f"{'Rise' if basis.coding.higher_is_better else 'Fall'} in the {basis.measure}"
    ax.set_xlabel(f"{canvas.words(change, 60, 3)}\nRight of 0 favours the {basis.noun}")
    canvas.entitle(
        ax, f"The {basis.noun}'s gain over each alternative, with 95% intervals", report.optimistic
    )
    return ax


def _treatment(report: Findings, name: str) -> str:
    """What a constant rule gives everyone."""
    labels = report.basis.labels
    return arm_name(report.basis.coding, labels[name]) if name in labels else f'"{name}"'


def _comparisons(report: Findings) -> Iterator[str]:
    basis, names = report.basis, rule_names(report)
    findings: dict[str, list[str]] = {}
    for name in basis.allowed:
        if not basis.differences(basis.rule, basis.constants[name]):
            finding = "For these people it is the same as {}."
        elif report.unsupported[name] > MOST_UNSUPPORTED:
            finding = (
                "It cannot be compared with {}: the two differ for many people who almost never received one "
                "of the treatments."
            )
        elif not report.comparable(name):
            finding = "Too few people separate it from {}."
        elif report.beats(name):
            finding = "It does better than {}."
        else:
            finding = (
                "It does worse than {}." if report.loses_to(name) else "It cannot be told apart from {}."
            )
        findings.setdefault(finding, []).append(f'"{names[name]}"')
    for finding, quoted in sorted(findings.items(), key=lambda pair: "worse" not in pair[0]):
        yield finding.format(listed(quoted))


def _gains(report: Findings) -> Iterator[Part]:
    basis = report.basis
    cell = partial(estimate_text, precision=report.std_error)
    yield Plot(
        "The gains in the table below",
        canvas.rows_height(len(report.contrasts)),
        [partial(plot_contrasts, report)],
    )
    rows = [[f"this {basis.noun}", cell(report.estimate), ""]]
    rows += [
        [words, cell(report.baselines[name]), cell(report.contrasts[name])]
        for name, words in rule_names(report).items()
    ]
    yield Table(["", "Value", f"The {basis.noun}'s gain"], rows)
    yield Aside(
        f"A value is the {basis.measure}; {direction(report)}. A positive gain means that the {basis.noun} "
        "does better. Brackets hold 95% intervals."
    )


def _facts(report: Findings) -> dict[str, Any]:
    basis = report.basis
    names = "seed", "recommendation", "beats_constants", "baselines", "contrasts", "unsupported"
    return report.estimate.to_dict() | {
        "measure": basis.measure,
        "higher_is_better": basis.coding.higher_is_better,
        "rows": len(basis.sampling.weight),
        "clusters": basis.sampling.units if basis.sampling.clustered else None,
        "refits": len(basis.refits),
        "training_rows_checked": bool(basis.refits or basis.policy) and not basis.rule.unchecked,
        "advice": " ".join(advice(report)),
        "verdict": verdict(report),
        "method": method(report),
        **{name: getattr(report, name) for name in names},
    }


def _notes(report: Findings) -> Iterator[str]:
    basis = report.basis
    if basis.sampling.clustered and basis.sampling.df + 1 < FEW_CLUSTERS:
        yield f"There are effectively only {basis.sampling.df + 1:.0f} clusters, so the intervals are rough."
    for name, other in basis.others.items():
        if other.optimistic:
            yield (
                f'"{name}" was trained on these people, so its value is optimistic and the gain over it '
                "is understated."
            )


def _assumptions(report: Findings) -> Iterator[str]:
    units = "clusters" if report.basis.sampling.clustered else "people"
    yield (
        f"Independence: {units} do not affect each other, and they resemble those to whom the "
        f"{report.basis.noun} will be applied."
    )


def _stability_facts(report: Findings) -> dict[str, Any]:
    if (agreement := report.stability) is None:
        return {"stability": None}
    weight = report.basis.sampling.weight
    return {"stability": {"unanimous": weight @ (agreement == 1), "mean_agreement": weight @ agreement}}


def _stability(report: Findings) -> Iterator[Part]:
    if (agreement := report.stability) is None:
        return
    count, weight = len(report.basis.refits), report.basis.sampling.weight
    yield (
        f"The {report.basis.noun} was refitted {count} times, each time without a different part of the "
        f"study. The fits all make the same decision for {percent(weight @ (agreement == 1))} of people."
    )
    if (agreement < 1).any():
        levels = np.unique(agreement)[::-1]
        rows = [
            [f"{level * count:.0f} of {count}", percent(weight @ (agreement == level))] for level in levels
        ]
        yield Table(["Fits that agree", "People"], rows, folded_as="Agreement as a table")
        yield Aside(
            "The fits share most of their data, so a new study would disagree with them more than this."
        )


GAINS = Section(
    "Gains over the alternatives",
    Findings,
    _gains,
    place="result",
    printed=True,
    facts=_facts,
    notes=_notes,
    assumptions=_assumptions,
)
STABILITY: Section = Section(
    "How stable are the decisions?", ArmFindings, _stability, printed=True, facts=_stability_facts
)
