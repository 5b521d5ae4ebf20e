"""An evaluation as terminal text and as JSON."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.inference.findings import Findings
from odrl_torch.report import cautions, confounding, follow_up, wording
from odrl_torch.report.words import printable
from odrl_torch.stats.estimate import Estimate, rounded

WIDTH, LONGEST_NAME = 100, 26


def cell_text(value: float, low: float, high: float, std_error: float, optimistic: bool) -> str:
    """An estimate and its interval for a table, rounded to suit ``std_error``."""
    if np.isnan(value):
        return "too few rows"
    if np.isinf(high):
        return f"{rounded(value, std_error)} (no interval)" + " optimistic" * optimistic
    numbers = [rounded(number, std_error) for number in (value, low, high)]
    return "{} ({} to {})".format(*numbers) + " optimistic" * optimistic


def value_table(report: Findings) -> list[list[str]]:
    """The values and gains as cells of text, under a heading row."""

    def brief(estimate: Estimate | None) -> str:
        if estimate is None:
            return ""
        precision = min(report.std_error, 10 * estimate.std_error or np.inf)  # alike, unless digits would go
        return cell_text(estimate.value, *estimate.ci, precision, estimate.optimistic)

    table = [
        ["", "Value", "The rule's gain", "Overlap-weighted gain"],
        ["this rule", brief(report.estimate), "", ""],
    ]
    for name, words in wording.rule_names(report).items():
        estimates = report.baselines[name], report.contrasts[name], report.overlap_gains.get(name)
        table.append([words, *map(brief, estimates)])
    return table


def as_text(report: Findings) -> str:
    """The summary for a terminal. It computes no costly diagnostic."""
    further = [text.partition(":")[0].lower() for text in follow_up.assumptions(report.basis.rows)]
    assumed = ["no unmeasured confounding", "overlap", *further]
    blocks = [
        _paragraph(wording.statement(report)),
        _paragraph(wording.verdict(report)),
        "\n".join(
            [
                *_lines(value_table(report)),
                "Brackets hold 95% intervals. A positive gain means that the rule does better.",
            ]
        ),
        _paragraph(confounding.summary(report)),
        "\n".join([*_lines(cells), _paragraph(confounding.MEANING)])
        if (cells := confounding.table(report))
        else "",
        "\n".join(_paragraph(f"Note: {note}") for note in cautions.notes(report)),
        _paragraph(f"{wording.method(report)} Assumed: {', '.join(assumed[:-1])}, and {assumed[-1]}."),
    ]
    return "\n\n".join(filter(None, blocks))


def as_dict(report: Findings, diagnostics: bool) -> dict[str, Any]:
    """Everything as JSON values."""
    study = report.basis.study
    facts: dict[str, Any] = report.estimate.to_dict() | {
        "measure": wording.measure(report),
        "higher_is_better": study.coding.higher_is_better,
        "rows": len(study),
        "clusters": None if study.groups is None else report.basis.rows.sampling.units,
        "refits": len(report.basis.refits),
        "verdict": wording.verdict(report),
        "notes": cautions.notes(report),
        "method": wording.method(report),
        "assumptions": wording.assumptions(report),
        "training_rows_checked": bool(report.basis.fits) and not report.basis.rule.unchecked,
        "sensitivity": {name: s.to_dict() for name, s in (report.sensitivity or {}).items()} or None,
        "shares": [{"arm": label, "share": share} for label, share in report.shares.items()],
    }
    names = [
        "seed",
        "beats_constants",
        "baselines",
        "contrasts",
        "overlap_gains",
        "clip",
        "n_clipped",
    ]
    if diagnostics:
        names += ["overlap", "balance", "calibration", "importance", "leaves", "by_budget", "omitted"]
        names += ["benchmarks", "survival", "follow_up"]
        facts["confounding"] = confounding.summary(report) or None
        facts["effect_check"] = report.effect_check and vars(report.effect_check)
        toc, tree = report.toc, report.tree
        curve = toc and [{"share": share, **point.to_dict()} for share, point in toc.curve.items()]
        facts["toc"] = toc and {"autoc": toc.autoc, "qini": toc.qini, "curve": curve}
        facts["agreement"] = report.agreement.to_dict()
        facts["tree"] = tree and {
            "is_summary": tree.is_summary,
            "fidelity": tree.fidelity,
            **tree.rule.to_dict(labels=list(study.coding.labels)),
        }
    return _plain(facts | {name: getattr(report, name) for name in names})


def _plain(value: Any) -> Any:
    if isinstance(value, Estimate):
        return _plain(value.to_dict())
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _lines(cells: list[list[str]]) -> list[str]:
    table = [[printable(cell) for cell in row] for row in cells]
    for row in reversed(range(len(table))):
        if len(table[row][0]) > LONGEST_NAME:  # it gets a line of its own
            table[row : row + 1] = [table[row][:1], ["", *table[row][1:]]]
    widths = [max(map(len, column)) for column in zip(*(row for row in table if row[1:]), strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _paragraph(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False)
