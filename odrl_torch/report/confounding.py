"""Sensitivity to unmeasured confounding, in plain words and as a table."""

from typing import Any

from odrl_torch.inference.decisions import RANDOM
from odrl_torch.inference.findings import Findings
from odrl_torch.report.wording import rule_names
from odrl_torch.report.words import percent
from odrl_torch.stats.estimate import rounded

MEANING = (
    "A robustness value is the share of the unexplained variation, in both the outcome and the treatment, "
    "that a hidden confounder must explain to bring a gain, or its interval, to 0."
)


def leading_gain(report: Findings) -> str:
    """The gain that the verdict turns on: over the best constant rule that the rule departs from enough."""
    basis = report.basis
    apart = [name for name in basis.constants if not basis.too_close(name)]
    if basis.budget is not None and apart == list(basis.constants):
        return RANDOM
    return min(
        apart or [max(basis.constants, key=basis.differences)], key=lambda name: report.contrasts[name].value
    )


def strongest(report: Findings, gain: str, count: int = 1) -> list[dict[Any, Any]]:
    """The covariates whose like, as a hidden confounder, could move this gain most."""
    table = report.benchmarks
    return [] if table is None else table[table["gain"] == gain].head(count).to_dict("records")


def summary(report: Findings) -> str:
    """How much confounding the leading gain survives, and what one like the strongest covariate would do."""
    if report.sensitivity is None:
        return ""
    name = leading_gain(report)
    found = report.sensitivity[name]
    gain = found.gain
    subject = f'the {"gain over" if gain.value >= 0 else "loss against"} "{rule_names(report)[name]}"'
    text = (
        f"To explain away {subject}, a hidden confounder would have to account for "
        f"{percent(found.robustness_value)} of the unexplained variation in both the outcome and the "
        "treatment"
    )
    if found.interval_robustness_value:
        text += f"; {percent(found.interval_robustness_value)} would bring its interval to 0."
    else:
        text += "; its interval holds 0 even without one."
    for record in strongest(report, name):
        lowest, highest, low, high = (
            rounded(record[key], gain.std_error) for key in ("lowest", "highest", "low", "high")
        )
        effect = "could not explain it away"
        if record["lowest"] <= 0 <= record["highest"]:
            effect = "could explain it away"
        elif record["low"] <= 0 <= record["high"]:
            effect = "would leave it in doubt"
        text += (
            f' A hidden confounder as strong as "{record["covariate"]}", which could move it most '
            f"({percent(record['outcome_share'])} of the outcome, {percent(record['treatment_share'])} of "
            f"the treatment), {effect}: the gain would lie between {lowest} and {highest} "
            f"(95% interval {low} to {high})."
        )
    return text


def table(report: Findings) -> list[list[str]]:
    """Each gain's robustness values and its worst benchmark as cells of text, under a heading row."""
    if report.sensitivity is None:
        return []
    cells = [["Gain over", "Robustness value", "For its interval", "As strong as", "Bounds on the gain"]]
    for name, words in rule_names(report).items():
        found = report.sensitivity[name]
        if not found.scale:
            continue
        benchmark = ["", ""]
        for record in strongest(report, name):
            ends = (rounded(record[key], found.gain.std_error) for key in ("lowest", "highest"))
            benchmark = [record["covariate"], " to ".join(ends)]
        cells.append(
            [words, percent(found.robustness_value), percent(found.interval_robustness_value), *benchmark]
        )
    return cells if report.benchmarks is not None else [row[:3] for row in cells]
