"""The one list of a report's sections, and what is gathered from it: notes, assumptions, text and JSON."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from odrl_torch.inference.findings import Findings
from odrl_torch.report import (
    checks,
    confounding,
    dose,
    effects,
    limits,
    outcomes,
    regime,
    rule,
    subgroups,
    verdict,
)
from odrl_torch.report.parts import Aside, Part, Section, Table, Verbatim
from odrl_torch.report.words import aligned, as_json, listed, paragraph

SECTIONS: list[Section] = [
    rule.SHARES,
    rule.OUTLINE,
    dose.RULE,
    verdict.GAINS,
    dose.DOSES,
    effects.AVERAGES,
    subgroups.TEST,
    subgroups.SUBGROUPS,
    outcomes.CAUSES,
    outcomes.SURVIVAL,
    outcomes.INCIDENCE,
    limits.USES,
    limits.SPEND,
    limits.HARM,
    effects.BUDGETS,
    regime.FLOW,
    regime.SUPPORT,
    rule.LEAVES,
    rule.IMPORTANCE,
    verdict.STABILITY,
    regime.STABILITY,
    rule.AGREEMENT,
    subgroups.RISK,
    subgroups.PROJECTION,
    effects.RANKING,
    effects.CHECK,
    confounding.SENSITIVITY,
    checks.OVERLAP,
    checks.OVERLAP_GAINS,
    outcomes.FOLLOW_UP,
    checks.BALANCE,
    checks.CALIBRATION,
]
_LONGEST_NAME = 26  # that leaves room for three estimates beside it


def sections_of(report: Findings, place: str | None = None) -> list[Section]:
    """Those that apply to this kind of report, in order."""
    return [one for one in SECTIONS if isinstance(report, one.kind) and place in (None, one.place)]


def notes(report: Findings) -> list[str]:
    """Every reason for caution: the evaluation's doubts, what the sections find, and the fit's doubts."""
    found = [note for section in sections_of(report) for note in section.notes(report)]
    # A section that takes up a warning's subject, such as "Limited overlap:", says more about it.
    subjects = tuple(note[: note.index(":") + 1] for note in found if ":" in note)
    raised = [str(doubt) for doubt in report.doubts if not str(doubt).startswith(subjects)]
    # Without a final fit, one refit speaks for all. Its counts differ from those of the whole study.
    fit = report.basis.policy or next(iter(report.basis.refits), None)
    gist = partial(re.sub, r"[\d.,]+", "") if report.basis.refits else str
    said = {gist(doubt.saved) for doubt in report.doubts}
    of_fit = [] if fit is None else fit.summary.get("doubts", [])
    earlier = [
        f"From the fit: {text}" for text in of_fit if gist(text) not in said and not text.startswith(subjects)
    ]
    return list(dict.fromkeys([*raised, *found, *earlier]))


def assumptions(report: Findings) -> list[str]:
    """What must be true for the figures to hold. Confounding, the gravest, leads."""
    found = [text for section in sections_of(report) for text in section.assumptions(report)]
    return sorted(found, key=lambda text: not text.startswith(("No unmeasured", "Positivity")))


def as_dict(report: Findings, diagnostics: bool) -> dict[str, Any]:
    """Everything as JSON values."""
    facts: dict[str, Any] = {}
    for section in sections_of(report):
        facts |= section.facts(report)
    facts |= {"notes": notes(report), "assumptions": assumptions(report)}
    for section in sections_of(report) if diagnostics else ():
        facts |= section.diagnostics(report)
    return as_json(facts)


def as_text(report: Findings) -> str:
    """The summary for a terminal. It computes no costly diagnostic."""

    def printed(*places: str) -> Iterator[Part]:
        for section in (one for place in places for one in sections_of(report, place) if one.printed):
            yield from section.parts(report)

    assumed = listed(text.partition(":")[0].lower() for text in assumptions(report))
    parts = [
        " ".join(verdict.advice(report)),
        *printed("opening"),
        verdict.statement(report),
        verdict.verdict(report),
        *(f"Note: {note}" for note in notes(report)),
        *printed("result", "diagnostic"),
        f"{verdict.method(report)} Assumed: {assumed}.",
    ]
    return "\n\n".join(filter(None, map(_text, parts)))


def _text(part: Part) -> str:
    match part:
        case str(text) | Aside(text):
            return paragraph(text)
        case Verbatim(text, folded_as=""):
            return text
        case Table(head, rows, folded_as=""):
            return aligned([head, *rows], _LONGEST_NAME)
    return ""
