"""An evaluation as terminal text and as JSON."""

from typing import Any

import numpy as np

from odrl_torch.inference.findings import Findings
from odrl_torch.report import cautions, confounding, follow_up, wording
from odrl_torch.report.words import aligned, as_json, cell_text, paragraph
from odrl_torch.stats.estimate import Estimate

LONGEST_NAME = 26  # that leaves room for three estimates beside it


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
    assumed = ["no unmeasured confounding", "positivity", *further]
    bounds = confounding.table(report)
    blocks = [
        paragraph(wording.statement(report)),
        paragraph(wording.verdict(report)),
        aligned(value_table(report), LONGEST_NAME)
        + "\nBrackets hold 95% intervals. A positive gain means that the rule does better.",
        paragraph(confounding.summary(report)),
        f"{aligned(bounds, LONGEST_NAME)}\n{paragraph(confounding.MEANING)}" if bounds else "",
        "\n".join(paragraph(f"Note: {note}") for note in cautions.notes(report)),
        paragraph(f"{wording.method(report)} Assumed: {', '.join(assumed[:-1])}, and {assumed[-1]}."),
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
    names = ["seed", "beats_constants", "baselines", "contrasts", "overlap_gains", "clip", "n_clipped"]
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
    return as_json(facts | {name: getattr(report, name) for name in names})
