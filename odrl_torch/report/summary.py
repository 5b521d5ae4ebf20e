"""The facts of a fit, and a short account of them for someone who will act on the rule."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from odrl_torch.data.coding import Coding
from odrl_torch.data.stages import Condition
from odrl_torch.inference.regime import regime_measure
from odrl_torch.limits.kinds import Budget
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FittedRegime
from odrl_torch.problems.question import Question
from odrl_torch.report.words import arm_name, arm_names, listed, paragraph, percent

_BATCH = 1000  # rows, for the example of how far a share can drift
_TITLE_WIDTH, _TEXT_WIDTH = 13, 86
_UNEVEN_WEIGHTS = 0.1  # a coefficient of variation, reached when propensities run from about 0.2 to 0.8
_CAUTION = "This does not show that the {} helps: evaluate it on new people. It assumes that {}."
_CANDIDATES = {
    "constant": "one effect for everyone",
    "sparse": "a sparse regression",
    "process": "a Gaussian process",
    "nets": "neural nets",
}
_COUNTS = {
    "events_by_arm": "Events by the horizon",
    "competing_by_arm": "Competing events by then",
    "censored_by_arm": "Censored before it, and corrected for",
    "missing_by_arm": "Outcome missing, and corrected for",
    "dropped_by_arm": "Left out for a missing outcome",
}


def account(policy: FittedPolicy) -> str:
    """The summary in plain words, around the rule's own description."""
    summary, coding = policy.summary, policy.coding
    labels = arm_names(coding)
    shares = zip(summary["recommended_shares"] or (), labels, strict=False)  # a checkpoint has none
    advised = ", ".join(f"{label} for {share:.1%}" for share, label in shares)
    clusters = f" in {summary['n_clusters']:,} clusters" if summary["n_clusters"] else ""
    weighted = ", with sample weights" if summary["weighted"] else ""
    sections = {
        "Data": f"{summary['n_rows']:,} rows{clusters}{weighted}: {_by_arm(summary['arm_sizes'], labels)}.",
        "Follow-up": counts(summary, labels),
        "Aim": _aim(summary, coding, policy.question),
        "Costs": _costs(summary, _units(policy), labels),
        "Recommends": advised and f"{advised} of these rows.",
        "Budget": _budget(summary, _units(policy), labels[0]),
        "Limits": "\n".join(_limits(policy)),
        "Rule": policy.scorer.describe(labels),
        "Learnt from": _gains(summary),
        "Baseline": _baseline(summary, labels),
        "Doubts": "\n".join(" ".join(doubt.split()) for doubt in summary.get("doubts", [])),
        "Tailoring": " ".join([tailoring(policy), *tailoring_notes(policy)]),
        "Objective": _objective(summary),
        "Overlap": _overlap(summary, labels),
        "First stage": _first_stage(summary),
        "Caution": _CAUTION.format(
            "rule", "the covariates hold everything that affects both treatment and outcome"
        ),
    }
    return "\n".join(_section(title, text) for title, text in sections.items() if text)


def counts(facts: Mapping[str, Any], arms: Sequence[str]) -> str:
    """The events and the unknown outcomes among a problem's ``facts``, by arm."""
    found = {title: facts[key] for key, title in _COUNTS.items() if key in facts}
    return " ".join(f"{title}: {sum(n):,}{f' ({_by_arm(n, arms)})' * any(n)}." for title, n in found.items())


def _by_arm(sizes: Sequence[int], arms: Sequence[str]) -> str:
    return ", ".join(f"{size:,} with {arm}" for size, arm in zip(sizes, arms, strict=True))


def _section(title: str, text: str) -> str:
    lines = []
    for line in text.splitlines():
        indent = line[: len(line) - len(line.lstrip())]
        # A tree's conditions and a table's rows are read line by line, so only sentences are wrapped.
        if line.endswith("."):
            lines += textwrap.wrap(line, _TEXT_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
        else:
            lines.append(line)
    return "\n".join(f"{title if k == 0 else '':<{_TITLE_WIDTH}}{line}" for k, line in enumerate(lines))


def _aim(summary: dict[str, Any], coding: Coding, question: dict[str, Any]) -> str:
    costs = ", net of costs" if summary["mean_cost"] is not None else ""
    if coding.good_outcome is not None:
        return f"Raise {_chance(coding)} (now {summary['outcome_mean']:.1%}){costs}."
    direction = "Raise" if coding.higher_is_better else "Lower"
    measure = Question(**question).measure(coding.outcome_name) or f'mean of "{coding.outcome_name}"'
    return f"{direction} the {measure} (now {summary['outcome_mean']:.6g}){costs}."


def _costs(summary: dict[str, Any], units: str, labels: list[str]) -> str:
    if summary["mean_cost"] is None:
        return ""
    costs = [f"{cost:.6g} for {label}" for cost, label in zip(summary["mean_cost"], labels, strict=True)]
    return f"On average {', '.join(costs)}, in {units}."


def _budget(summary: dict[str, Any], units: str, control: str) -> str:
    if (budget := summary.get("budget")) is None:
        return ""
    share, price = budget["share"], budget["price"]
    effect = "It does not bind: the rule would treat no more without it."
    if price:
        effect = f"Treating someone must gain at least {price:.3g}, in {units}, which is its shadow price."
    drift = 1.96 * np.sqrt(budget["std_error"] ** 2 + share * (1 - share) / _BATCH)
    return (
        f"At most {budget['cap']:.1%} get anything but {control}. {effect} Of {_BATCH:,} new rows "
        f"like these, expect {max(share - drift, 0):.1%} to {min(share + drift, 1):.1%} to be treated. For a "
        "hard cap, give predict a budget too."
    )


def _limits(policy: FittedPolicy) -> Iterator[str]:
    """For each limit but the budget, its use in the fit, and what one more unit would gain if it binds."""
    for limit, facts in zip(policy.scorer.limits, policy.scorer.limit_facts, strict=True):
        if not isinstance(limit, Budget):
            step, more = (0.01, "one more percentage point") if limit.is_share else (1, "each further unit")
            binds = f"It binds: {more} would gain about {step * facts['price']:.3g}, in {_units(policy)}."
            use, bound = limit.shown(facts["use"]), limit.shown(limit.bound)
            effect = binds if facts["price"] else "It does not bind."
            yield f"The {limit.name} is {use}, under a limit of {bound}. {effect}"


def _units(policy: FittedPolicy) -> str:
    coding = policy.coding
    if (question := Question(**policy.question)).is_chance:
        return f"the {question.measure(coding.outcome_name)}"
    return f"units of {coding.outcome_name}" if coding.good_outcome is None else _chance(coding)


def _chance(coding: Coding) -> str:
    return f"the chance that {coding.outcome_name} is {coding.good_outcome}"


def tailoring(policy: FittedPolicy) -> str:
    """Which covariates the rule may read, where that is not all of them."""
    if policy.tailor is None:
        return ""
    names, total = policy.schema.inputs(policy.tailor), len(policy.schema.inputs())
    return f"The fit adjusts for {total:,} covariates, and the rule may read only {listed(names)}."


def tailoring_notes(policy: FittedPolicy) -> list[str]:
    """The caution for such a rule, where overlap weighted people unevenly."""
    if policy.summary.get("overlap_weight_spread", 0) <= _UNEVEN_WEIGHTS:
        return []
    return [
        "The rule may read only some covariates. Among people who are alike in those, it gives most weight "
        "to the ones who could well have had any treatment. If the effect also varies with the others, "
        'another rule may be better overall. To check, compare a fit with the objective "doubly_robust".'
    ]


def _gains(summary: dict[str, Any]) -> str:
    if not summary.get("denoised"):
        return ""
    shares = summary["effect_blend"].items()
    blend = listed(f"{_CANDIDATES.get(name, name)} ({share:.0%})" for name, share in shares if share >= 0.005)
    return f"Each person's estimated effect (denoised gains), which comes from {blend}."


def _baseline(summary: dict[str, Any], labels: list[str]) -> str:
    if not (baseline := summary.get("baseline")):
        return ""
    return (
        f"People stay on {labels[baseline['arm']]} unless another arm is better for them with a confidence "
        f"of {percent(baseline['confidence'])}."
    )


def _objective(summary: dict[str, Any]) -> str:
    name = summary.get("objective", "odrl")
    return f"{name.replace('_', ' ').capitalize()}, in place of the double residual." * (name != "odrl")


def _overlap(summary: dict[str, Any], labels: list[str]) -> str:
    overlap = summary["overlap"]
    low, high = (f"{overlap[name]:.1%}" for name in ("smallest_propensity", "largest_propensity"))
    span = f"is {low}" if low == high else f"runs from {low} to {high}"
    source, arm = (
        "given" if summary["known_propensity"] else "estimated",
        "an arm" if labels[2:] else labels[1],
    )
    return (
        f"The {source} chance of {arm} {span}. Some arm was rare (a chance under "
        f"{overlap['threshold']:.1%}) for {overlap['share_limited']:.1%} of people."
    )


def _first_stage(summary: dict[str, Any]) -> str:
    losses = summary["nuisance_losses"]
    parts = [
        f"{name.replace('_', ' ')} {value:.4g} ({losses[name + '_baseline']:.4g} without covariates)"
        for name, value in losses.items()
        if not name.endswith("_baseline")
        and not (summary["known_propensity"] and name.startswith("treatment"))
    ]
    text = f"On rows that they had not seen, the models had these errors: {'; '.join(parts)}."
    for role, learner in summary["nuisance"].items():
        if learner == "super_learner" and role in summary["nuisance_blend"]:
            shares = summary["nuisance_blend"][role].items()
            blend = ", ".join(f"{name} {share:.0%}" for name, share in shares if share >= 0.005)
            text += f" Blend for the {role}: {blend}."
    return text


def regime_account(regime: FittedRegime) -> str:
    """Who faces each stage, and its rules."""
    coding = regime.codings[0]
    aim = f"{'raise' if coding.higher_is_better else 'lower'} the {regime_measure(coding, regime.stages)}"
    blocks = [paragraph(f"A regime learnt from {regime.summary['n_rows']:,} people, to {aim}.")]
    blocks += [stage_account(regime, k) for k in range(len(regime.stages))]
    assumed = "each stage's history holds everything that affects both its treatment and the outcome"
    return "\n\n".join([*blocks, *closing(regime.summary, "regime", assumed)])


def closing(summary: Mapping[str, Any], noun: str, assumed: str) -> list[str]:
    """The paragraphs that end an account: its doubts, and a caution."""
    doubts = [f"Doubt: {doubt}" for doubt in summary.get("doubts", [])]
    return [paragraph(text) for text in (*doubts, _CAUTION.format(noun, assumed))]


def stage_account(regime: FittedRegime, k: int) -> str:
    """One stage's people, conditions and rules."""
    stage, coding, facts = regime.stages[k], regime.codings[k], regime.summary["stages"][k]
    people = f"Stage {k + 1}, {stage.treatment}: faced by {facts['facing']:,} people"
    people += "" if stage.eligible is None else f", where {_condition(stage.eligible)}"
    people += f"; {facts['choosing']:,} had a choice" * (facts["choosing"] < facts["facing"])
    people += f"; {facts['lost']:,} lost to follow-up" * (facts["lost"] > 0)
    lines = [paragraph(f"{people}.")]
    for label, condition in (stage.open_to or {}).items():
        opening = f"{arm_name(coding, label)} is open only where {_condition(condition)}."
        lines.append(paragraph(opening, "  "))
    for policy in regime.policies[k].values():
        labels, summary = [arm_name(coding, label) for label in policy.coding.labels], policy.summary
        shares = zip(labels, summary["recommended_shares"], strict=True)
        lead = (
            f"The choice between {listed(labels)} was learnt from {summary['n_rows']:,} people. It gives "
            f"{listed(f'{label} to {percent(share)}' for label, share in shares)} of them. "
            f"Some arm was rare (a chance under {percent(summary['overlap']['threshold'])}) for "
            f"{percent(summary['overlap']['share_limited'])} of them."
        )
        lines += [paragraph(lead, "  "), textwrap.indent(policy.scorer.describe(labels), "    ")]
    return "\n".join(lines)


def _condition(condition: Condition) -> str:
    if not isinstance(condition, Mapping):
        return f"{condition} is 1"
    wanted = {name: v if isinstance(v, list | tuple | set) else [v] for name, v in condition.items()}
    return listed(f"{name} is {listed(map(str, labels), 'or')}" for name, labels in wanted.items())
