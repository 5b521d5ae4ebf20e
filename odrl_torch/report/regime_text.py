"""A regime and its evaluation in plain words, shared by the terminal, the JSON and the page."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odrl_torch.data.coding import Coding
from odrl_torch.data.stages import REWARDS_ALONE, Condition, Stage
from odrl_torch.inference.decisions import OBSERVED
from odrl_torch.inference.regime import FEWEST_PEOPLE, RegimeFindings
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.report.cautions import FEW_CLUSTERS
from odrl_torch.report.words import aligned, arm_name, as_json, cell_text, listed, paragraph, percent
from odrl_torch.stats.estimate import Estimate

FEW_EFFECTIVE_FOLLOWERS = 100  # below this, a few large weights make the interval too narrow


def account(regime: FittedRegime) -> str:
    """Who faces each stage, and its rules."""
    coding = regime.codings[0]
    aim = f"{'raise' if coding.higher_is_better else 'lower'} the {_measure(coding, regime.stages)}"
    blocks = [paragraph(f"A regime learnt from {regime.summary['n_rows']:,} people, to {aim}.")]
    blocks += [stage_account(regime, k) for k in range(len(regime.stages))]
    caution = (
        "This does not show that the regime helps: evaluate it on people that it has not seen. It assumes "
        "that each stage's history holds everything that affects both its treatment and the outcome."
    )
    return "\n\n".join([*blocks, paragraph(caution)])


def stage_account(regime: FittedRegime, k: int) -> str:
    """One stage's people, conditions and rules."""
    stage, coding, facts = regime.stages[k], regime.codings[k], regime.summary["stages"][k]
    people = f"Stage {k + 1}, {stage.treatment}: faced by {facts['facing']:,} people"
    people += "" if stage.eligible is None else f", where {_condition(stage.eligible)}"
    people += f"; {facts['choosing']:,} had a choice" * (facts["choosing"] < facts["facing"])
    people += f"; {facts['lost']:,} lost to follow-up" * (facts["lost"] > 0)
    lines = [paragraph(f"{people}.")]
    for label, condition in (stage.open_to or {}).items():
        lines.append(
            paragraph(f"{arm_name(coding, label)} is open only where {_condition(condition)}.", "  ")
        )
    for policy in regime.policies[k].values():
        labels, summary = [arm_name(coding, label) for label in policy.coding.labels], policy.summary
        shares = zip(labels, summary["recommended_shares"], strict=True)
        lead = (
            f"Between {listed(labels)}, learnt from {summary['n_rows']:,} people: it recommends "
            f"{listed(f'{label} for {percent(share)}' for label, share in shares)} of them, and "
            f"{percent(summary['overlap']['share_limited'])} had less than a "
            f"{percent(summary['overlap']['threshold'])} chance of some arm."
        )
        lines += [paragraph(lead, "  "), textwrap.indent(policy.scorer.describe(labels), "    ")]
    return "\n".join(lines)


def measure(report: RegimeFindings) -> str:
    """What a value is a value of."""
    return _measure(report.course.coding, [leg.stage for leg in report.course.legs])


def statement(report: RegimeFindings) -> str:
    """What would come of the regime."""
    direction = "higher" if report.course.coding.sign > 0 else "lower"
    return (
        f"If everyone followed the regime, the {measure(report)} would be {report.estimate}, against "
        f"{report.baselines[OBSERVED]} in observed practice. {direction.capitalize()} is better."
    )


def verdict(report: RegimeFindings) -> str:
    """A gain is claimed only from people that the regime never saw, and where its interval excludes 0."""
    if report.optimistic:
        return (
            "No gain can be claimed: the regime was trained on these people, so its figures are optimistic."
        )
    if not report.independent:
        return "No gain can be claimed: people seem to repeat, so no interval holds without groups=."
    if report.beats_constants:
        closest = min(report.sequences, key=lambda name: report.contrasts[name].value)
        return (
            "The regime does better than every fixed sequence of treatments. Its gain over the best one, "
            f'"{closest}", is {report.contrasts[closest]}.'
        )
    findings: dict[str, list[str]] = {}
    for name in report.sequences:
        if all(map(np.array_equal, report.plan.own, report.sequences[name].own)):
            finding = "On these people it is the same as"
        elif not report.comparable(name):
            finding = "Too few people separate it from"
        elif report.beats(name):
            finding = "It does better than"
        else:
            finding = (
                "It does worse than" if report.contrasts[name].ci[1] < 0 else "It cannot be told apart from"
            )
        findings.setdefault(finding, []).append(f'"{name}"')
    sentences = [f"{finding} {listed(names)}." for finding, names in sorted(findings.items())]
    return " ".join(["These data do not show that the regime beats every fixed sequence.", *sentences])


def notes(report: RegimeFindings) -> list[str]:
    """Reasons for caution."""
    found, stages, course = list[str](), report.stages.to_dict("records"), report.course
    found += [] if course.repeats is None else [course.repeats.message]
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
            f"{lost:,} people ({percent(lost / len(course))}) were lost to follow-up. The correction assumes "
            "that, given what was recorded before, the loss had nothing to do with the outcome."
        )
    if thin := [f'"{name}"' for name, plan in report.plans.items() if report.support(plan) < FEWEST_PEOPLE]:
        found.append(
            f"Fewer than {FEWEST_PEOPLE} people followed {listed(thin)} through some decision, so "
            "those figures mean little."
        )
    if not report.all_compared:
        found.append(
            f"Only the {len(report.sequences)} most followed fixed sequences are compared. There are others."
        )
    if course.groups is not None and report.scored.sampling.units < FEW_CLUSTERS:
        found.append(f"With only {report.scored.sampling.units} clusters, the intervals are rough.")
    return found


def method(report: RegimeFindings) -> str:
    """Which people were used, and so what the intervals are for."""
    course = report.course
    people = f"{len(course):,} people"
    people += "" if course.groups is None else f" in {report.scored.sampling.units:,} clusters"
    people += "" if course.weight is None else ", with sample weights"
    if report.refitted:
        return (
            f"Cross-evaluated on {people}. The regime was refitted {len(report.plan.arms[0])} times, and "
            "each person was scored by a fit that never saw them. The figures are for those fits, on average."
        )
    if not report.plan.checked:
        return f"Evaluated on {people}. Whether any of them trained the regime could not be checked."
    trained = "some or all of whom trained" if report.optimistic else "who show no sign of having trained"
    return f"Evaluated on {people}, {trained} the regime."


def assumptions(report: RegimeFindings) -> list[str]:
    """What the figures rest on."""
    unconfounded = "the history holds everything that affects both that treatment and the outcome"
    if all(leg.stage.propensity is not None for leg in report.course.legs):
        unconfounded = "treatment was assigned with the propensities supplied, as in a randomised trial"
    found = [
        f"No unmeasured confounding: at each stage, {unconfounded}.",
        "Positivity (overlap): at each stage, everyone had some chance of the recommended arm.",
        "No interference: one person's treatments do not change another's outcome.",
    ]
    finishing = [leg.stage.treatment for leg in report.course.legs if leg.stage.blank == "finished"]
    return found + [
        f"Those with no {name} had finished, and no regime would have given them one." for name in finishing
    ]


def value_table(report: RegimeFindings) -> list[list[str]]:
    """The values and gains as cells of text, under a heading row."""

    def brief(estimate: Estimate) -> str:
        return cell_text(estimate.value, *estimate.ci, report.std_error, estimate.optimistic)

    followed = f"{report.stages['followed'].iloc[-1]:,}"
    table = [
        ["", "Value", "The regime's gain", "Followed by"],
        ["this regime", brief(report.estimate), "", followed],
    ]
    for name, contrast in report.contrasts.items():
        count = f"{report.followers[name]:,}" if name in report.followers else ""
        table.append([rival_name(name), brief(report.baselines[name]), brief(contrast), count])
    return table


def stage_table(report: RegimeFindings) -> list[list[str]]:
    """Each stage's people and overlap as cells of text, under a heading row."""
    counted = {"faced": "Faced", "had_a_choice": "Had a choice", "lost": "Lost"}
    counted |= {"followed": "Followed so far", "effective_followers": "Effective"}
    table = [["Stage", *counted.values(), "Lowest propensity", "Rare"]]
    for row in report.stages.to_dict("records"):
        counts = (f"{row[key]:,.0f}" for key in counted)
        table.append([row["stage"], *counts, percent(row["lowest_propensity"]), percent(row["share_rare"])])
    return table


def rival_name(name: str) -> str:
    """The words for a key of ``report.contrasts``."""
    return "observed practice" if name == OBSERVED else name


def as_text(report: RegimeFindings) -> str:
    """The summary for a terminal."""
    blocks = [
        paragraph(statement(report)),
        paragraph(verdict(report)),
        aligned(value_table(report))
        + "\nBrackets hold 95% intervals. A positive gain means that the regime does better.",
        aligned(stage_table(report)),
        "\n".join(paragraph(f"Note: {note}") for note in notes(report)),
        paragraph(f"{method(report)} Assumed: no unmeasured confounding, and positivity, at every stage."),
    ]
    return "\n\n".join(filter(None, blocks))


def as_dict(report: RegimeFindings) -> dict[str, Any]:
    """Everything as JSON values."""
    facts = report.estimate.to_dict() | {
        "measure": measure(report),
        "higher_is_better": report.course.coding.higher_is_better,
        "rows": len(report.course),
        "refits": len(report.plan.arms[0]) if report.refitted else 0,
        "verdict": verdict(report),
        "notes": notes(report),
        "method": method(report),
        "assumptions": assumptions(report),
    }
    names = "seed", "beats_constants", "baselines", "contrasts", "followers", "stages", "flow"
    return as_json(facts | {name: getattr(report, name) for name in names})


def _measure(coding: Coding, stages: Sequence[Stage]) -> str:
    name, rewards = coding.outcome_name, [f'"{stage.reward}"' for stage in stages if stage.reward]
    final = (
        f'mean of "{name}"' if coding.good_outcome is None else f"share with {name} = {coding.good_outcome}"
    )
    terms = ["mean outcome" if name == "outcome" and coding.good_outcome is None else final, *rewards]
    text = f"mean of {' plus '.join(rewards)}" if name == REWARDS_ALONE else " plus ".join(terms)
    return text + " after costs" * any(stage.cost is not None for stage in stages)


def _condition(condition: Condition) -> str:
    if not isinstance(condition, Mapping):
        return f"{condition} is 1"
    wanted = {name: v if isinstance(v, list | tuple | set) else [v] for name, v in condition.items()}
    return listed(f"{name} is {listed(map(str, labels), 'or')}" for name, labels in wanted.items())
