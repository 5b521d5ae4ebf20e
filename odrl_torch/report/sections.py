"""The one list of a report's sections, and what is gathered from it: notes, assumptions, text and JSON."""

import re
from collections.abc import Sequence
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.inference.findings import Findings
from odrl_torch.report import checks, confounding, dose, effects, limits, outcomes, regime, rule, verdict
from odrl_torch.report.parts import Aside, Part, Section, Table, Verbatim
from odrl_torch.report.words import paragraph, printable

SECTIONS: list[Section] = [
    *(rule.shares, rule.in_outline, dose.rule),
    *(verdict.gains, dose.doses, effects.averages, effects.heterogeneity, effects.subgroups),
    *(outcomes.causes, outcomes.survival, outcomes.incidence),
    *(limits.uses, limits.by_spend, limits.by_harm, limits.by_budget),
    *(regime.flow, regime.support),
    *(rule.in_detail, rule.importance, verdict.stability, rule.agreement),
    *(effects.by_risk, effects.projection, effects.ranking, effects.effect_check),
    *(confounding.sensitivity, confounding.robustness, checks.overlap, checks.overlap_gains),
    *(outcomes.follow_up, checks.balance, checks.calibration),
]
_LONGEST_NAME = 26  # that leaves room for three estimates beside it


def sections_of(report: Findings, place: str | None = None) -> list[Section]:
    """Those that apply to this kind of report, in order."""
    return [one for one in SECTIONS if isinstance(report, one.kind) and place in (None, one.place)]


def notes(report: Findings) -> list[str]:
    """Every reason for caution: the evaluation's doubts, what the sections find, and the fit's doubts."""
    basis, found = report.basis, [note for section in sections_of(report) for note in section.notes(report)]
    # A section that takes up a warning's subject, such as "Limited overlap:", says more about it.
    subjects = tuple(note[: note.index(":") + 1] for note in found if ":" in note)
    raised = [str(doubt) for doubt in basis.doubts if not str(doubt).startswith(subjects)]
    # Without a final fit, one refit speaks for all. Its counts differ from those of the whole study.
    fit = basis.policy or next(iter(basis.refits), None)
    gist = partial(re.sub, r"[\d.,]+", "") if basis.refits else str
    said = {gist(doubt.saved) for doubt in basis.doubts}
    of_fit = [] if fit is None else fit.summary.get("doubts", [])
    earlier = [text for text in of_fit if gist(text) not in said and not text.startswith(subjects)]
    return list(dict.fromkeys([*raised, *found, *(f"From the fit: {text}" for text in earlier)]))


def assumptions(report: Findings) -> list[str]:
    """What must be true for the figures to hold. Confounding, the gravest, leads."""
    found = [text for section in sections_of(report) for text in section.assumptions(report)]
    return sorted(found, key=lambda text: not text.startswith(("No unmeasured", "Positivity")))


def as_dict(report: Findings, diagnostics: bool) -> dict[str, Any]:
    """Everything as JSON values."""
    facts: dict[str, object] = {}
    for section in sections_of(report):
        facts |= section.facts(report)
    facts |= {"notes": notes(report), "assumptions": assumptions(report)}
    for section in sections_of(report) if diagnostics else ():
        facts |= section.diagnostics(report)
    return _json(facts)


def as_text(report: Findings) -> str:
    """The summary for a terminal. It computes no costly diagnostic."""
    basis = report.basis
    opening: list[Part] = [" ".join(verdict.advice(basis))]
    opening += [part for one in sections_of(report, "opening") if one.printed for part in one.parts(report)]
    opening += [verdict.statement(basis), verdict.verdict(basis), *(f"Note: {one}" for one in notes(report))]
    blocks = list(map(_text, opening))
    for section in sections_of(report, "result") + sections_of(report, "diagnostic"):
        if section.printed and (text := "\n\n".join(filter(None, map(_text, section.parts(report))))):
            blocks.append(_headed(section.title, text))
    rests_on = "\n".join(
        map(paragraph, [verdict.method(basis), *(f"- {one}" for one in assumptions(report))])
    )
    return "\n\n".join([*blocks, _headed("What the figures rest on", rests_on)])


def _headed(title: str, text: str) -> str:
    return f"{title}\n{'-' * len(title)}\n{text}"


def _json(value: Any) -> Any:
    """Results, tables and numbers as strict JSON values, with None for any that is not finite."""
    if isinstance(value, pd.DataFrame):
        return _json(value.to_dict("records"))
    if is_dataclass(value):
        return _json(value.to_dict() if hasattr(value, "to_dict") else vars(value))
    if isinstance(value, dict):
        return {key: _json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _text(part: Part) -> str:
    match part:
        case str(text) | Aside(text):
            return paragraph(text)
        case Verbatim(text, folded_as=""):
            return text
        case Table(head, rows, folded_as=""):
            return _aligned([head, *rows])
    return ""


def _aligned(cells: Sequence[Sequence[str]]) -> str:
    """A table for a terminal. A long name in its first column gets a line of its own."""
    table = []
    for name, *others in ([printable(cell) for cell in row] for row in cells):
        table += [[name], ["", *others]] if len(name) > _LONGEST_NAME else [[name, *others]]
    widths = [max(map(len, column)) for column in zip(*(row for row in table if row[1:]), strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
