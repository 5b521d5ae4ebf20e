"""Censored and missing outcomes in plain words. For a complete outcome, each function has nothing to say."""

from collections.abc import Mapping, Sequence
from typing import Any

from odrl_torch.inference.follow_up import follow_up_table
from odrl_torch.problems.nuisances import LIMITED_SHARE, RARELY_COMPLETE
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.report.words import arm_name, listed, percent

_MISFIT, _MISFIT_ERRORS = 0.1, 3  # a mean weight is reported if it is this far from 1, and as many errors
_COUNTS = {
    "events_by_arm": "Events by the horizon",
    "censored_by_arm": "Censored before it, and corrected for",
    "missing_by_arm": "Outcome missing, and corrected for",
    "dropped_by_arm": "Left out for a missing outcome",
}


def measure(question: Mapping[str, Any], outcome_name: str) -> str | None:
    """What a value is a value of, where the outcome is a time.

    Example:
        >>> measure({"horizon": 1825.0, "target": "survival"}, "days")
        'probability that "days" exceeds 1,825'
    """
    if "horizon" not in question:
        return None
    name, horizon = "the time" if outcome_name == "outcome" else f'"{outcome_name}"', question["horizon"]
    if question["target"] == "survival":
        return f"probability that {name} exceeds {horizon:,.10g}"
    return f"restricted mean of {name} up to {horizon:,.10g}"


def counts(facts: Mapping[str, Any], arms: Sequence[str]) -> str:
    """The events and the unknown outcomes among a problem's ``facts``, by arm."""
    sentences = []
    for key, title in _COUNTS.items():
        if key in facts:
            by_arm = ", ".join(f"{n:,} with {arm}" for n, arm in zip(facts[key], arms, strict=True))
            sentences.append(
                f"{title}: {sum(facts[key]):,} ({by_arm})." if any(facts[key]) else f"{title}: 0."
            )
    return " ".join(sentences)


def method(rows: ScoredRows) -> str:
    """The same counts, for the evaluated rows."""
    coding = rows.study.coding
    return counts(rows.problem.facts(), [arm_name(coding, label) for label in coding.labels])


def assumptions(rows: ScoredRows) -> list[str]:
    """What must be true of the outcomes that are not known."""
    facts, found = rows.problem.facts(), []
    if any(facts.get("censored_by_arm", ())):
        found.append(
            "Independent censoring: given the covariates and the arm, those who were censored had the same "
            "outlook as those who stayed. The data cannot test this."
        )
    if "missing_by_arm" in facts:
        found.append(
            "Missing at random: given the covariates and the arm, whether an outcome is missing says nothing "
            "about its value. The data cannot test this."
        )
    if "dropped_by_arm" in facts:
        found.append("Complete cases: the rows with an outcome stand for those that were left out.")
    return found


def notes(rows: ScoredRows) -> list[str]:
    """Reasons for caution about follow-up."""
    if (table := follow_up_table(rows)) is None:
        return []
    found, names = [], table["arm"].map(lambda label: arm_name(rows.study.coding, label))
    if (thin := table["share_rare"] > LIMITED_SHARE).any():
        shares = [
            f"{percent(s)} with {arm}" for s, arm in zip(table["share_rare"][thin], names[thin], strict=True)
        ]
        found.append(
            f"Limited follow-up: some rows had less than a {RARELY_COMPLETE:.0%} chance of being followed to "
            f"the end ({listed(shares)}). Values there lean on the outcome model."
        )
    off = (table["mean_weight"] - 1).abs() > (_MISFIT_ERRORS * table["std_error"]).clip(lower=_MISFIT)
    if off.any():
        found.append(
            f"The model of follow-up fits poorly with {listed(names[off])}: the weights of the known "
            "outcomes do not add up to the arm's size. Values there lean on the outcome model."
        )
    return found
