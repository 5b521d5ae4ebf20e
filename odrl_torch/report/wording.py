"""An evaluation in plain words, shared by the terminal, the JSON and the page."""

from collections.abc import Iterable

import numpy as np

from odrl_torch.data import cells
from odrl_torch.data.study import Study
from odrl_torch.inference.decisions import OBSERVED, RANDOM
from odrl_torch.inference.findings import Findings, beats
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.report.words import arm_name, listed, percent

FEW_CLUSTERS, FEW_ROWS = 20, 30


def rule_names(report: Findings) -> dict[str, str]:
    """The words for each key of ``report.contrasts``."""
    coding = report.basis.study.coding
    constants = zip(report.basis.constants, coding.labels, strict=True)
    words = {name: f"always {arm_name(coding, label)}" for name, label in constants}
    words[OBSERVED] = "observed practice"
    return {name: words.get(name, name) for name in report.contrasts}


def measure(report: Findings) -> str:
    """What a value is a value of."""
    study = report.basis.study
    name, good = study.coding.outcome_name, study.coding.good_outcome
    if good is not None:
        text = f"share with {name} = {good}"
    else:
        text = "mean outcome" if name == "outcome" else f'mean of "{name}"'
    if study.cost is not None:
        text += " net of costs" if study.coding.higher_is_better else " plus costs"
    return text


def direction(report: Findings) -> str:
    """Which way the outcome runs."""
    return "higher is better" if report.basis.study.coding.sign > 0 else "lower is better"


def method(report: Findings) -> str:
    """Which rows were used, and so what the intervals are for."""
    study = report.basis.study
    rows = f"{len(study):,} rows"
    if study.groups is not None:
        rows += f" in {report.basis.rows.sampling.units:,} clusters"
    if study.weight is not None:
        rows += ", with sample weights"
    if report.basis.refits:
        return (
            f"Cross-evaluated on {rows}. The rule was refitted {len(report.basis.refits)} times, and each "
            "row was scored by a fit that never saw it. The figures are for those fits, on average."
        )
    if report.optimistic:
        return f"Evaluated on {rows}, some or all of which trained the rule."
    if report.basis.policy is None:
        return f"Evaluated on {rows}, assuming that their outcomes played no part in the decisions."
    return f"Evaluated on {rows}, which show no sign of having trained the rule."


def statement(report: Findings) -> str:
    """What the rule does and what would come of it."""
    coding = report.basis.study.coding
    shares = [f"{arm_name(coding, label)} for {percent(s)}" for label, s in report.shares.items() if s > 0]
    subject = "Across its refits, the rule" if report.basis.refits else "The rule"
    return (
        f"{subject} recommends {listed(shares)} of rows. If everyone followed it, the estimated "
        f"{measure(report)} would be {report.estimate}; {direction(report)}."
    )


def verdict(report: Findings) -> str:
    """A gain is claimed only from rows that the rule never saw, and only where its interval excludes 0."""
    if report.optimistic:
        return "No gain can be claimed: the rule was trained on these rows, so its figures are optimistic."
    names = rule_names(report)
    constants = {name: f'"{names[name]}"' for name in report.basis.constants}
    better = [text for name, text in constants.items() if beats(report, name)]
    same = [text for name, text in constants.items() if not report.basis.differences(name)]
    worse = [
        t
        for name, t in constants.items()
        if report.contrasts[name].ci[1] < 0 and not report.basis.too_close(name)
    ]
    unclear = [text for text in constants.values() if text not in better + worse + same]
    if report.beats_constants:
        closest = min(constants, key=lambda name: report.contrasts[name].value)
        sentences = [
            "The rule does better than giving everyone any one treatment.",
            f"Its gain over the best such rule, {constants[closest]}, is {report.contrasts[closest]}.",
        ]
    else:
        findings = {
            "On these rows it is the same as {}.": listed(same),
            "It does better than {}.": listed(better),
            "It does worse than {}.": listed(worse),
            "It cannot be told apart from {}.": listed(unclear, "or"),
        }
        sentences = ["These data do not show that the rule beats giving everyone the same treatment."]
        sentences += [template.format(text) for template, text in findings.items() if text]
    if report.basis.budget is not None:
        sentences.append(
            f"The rule has a budget of {percent(report.basis.budget)}, which the constant rules ignore. "
            f"Its gain over allocating the same shares at random is {report.contrasts[RANDOM]}."
        )
    return " ".join(sentences)


def notes(report: Findings) -> list[str]:
    """Reasons for caution."""
    rows, names = report.basis.rows, rule_names(report)
    study = rows.study
    found = [] if report.basis.policy is None or report.basis.refits else left_out(report.basis.policy, study)
    found += [unused_columns(report.basis.unused)] if report.basis.unused else []
    rare = float(rows.sampling.weight @ (rows.propensity.min(axis=1) < rows.rare))
    if rare > LIMITED_SHARE:
        found.append(
            f"Limited overlap: in {percent(rare)} of rows some arm has a propensity below {rows.rare:.2g}, "
            f"and in {percent(report.overlap['share_rare_but_recommended'].sum())} the rule recommends such "
            "an arm. Values there lean on the outcome model, and their intervals may be too narrow. The "
            "overlap-weighted gains are safer."
        )
    if report.n_clipped:
        found.append(
            f"Clipping: a propensity below {report.clip:.2g} was raised to it in {report.n_clipped:,} of "
            f"{len(study):,} rows."
        )
    if study.groups is not None and (effective := rows.sampling.df + 1) < FEW_CLUSTERS:
        found.append(f"There are effectively only {effective:.0f} clusters, so the intervals are rough.")
    for label, count in zip(study.coding.labels, report.overlap["effective_rows"], strict=True):
        if count < FEW_ROWS:
            arm = arm_name(study.coding, label)
            found.append(f"Arm {arm} has effectively only {count:.0f} rows, so the intervals are rough.")
    for name in report.basis.constants:
        if report.basis.too_close(name) and (count := report.basis.differences(name)):
            found.append(
                f'The rule departs from "{names[name]}" in only {count} row{"s" * (count > 1)}, too few to '
                "compare the two."
            )
    found += [
        f'"{name}" was trained on these rows, so its value is optimistic and the gain over it is understated.'
        for name, other in report.basis.others.items()
        if other.optimistic
    ]
    return found


def left_out(policy: FittedPolicy, study: Study) -> list[str]:
    """A sentence for each input that the fit had and the evaluation lacks, where that changes the answer."""
    inputs = {
        "mean_cost": (study.cost, "cost", "the values are not net of costs (cost=0 confirms that)"),
        "n_clusters": (study.groups, "groups", "the intervals take the rows to be independent"),
        "weighted": (study.weight, "sample_weight", "all rows count alike"),
    }
    return [
        f"The rule was fitted with {name} but is evaluated without, so {consequence}."
        for key, (given, name, consequence) in inputs.items()
        if np.any(policy.summary.get(key)) and given is None
    ]


def unused_columns(names: Iterable[str]) -> str:
    """The caution for columns that an evaluation was given and did not adjust for."""
    return (
        f"The evaluation does not adjust for {cells.listed(names, 30)}, which the fit did not have. If any "
        "of them affected both treatment and outcome, the figures are biased. Name those measured before "
        "treatment with adjust=, and drop the others."
    )


def assumptions(report: Findings) -> list[str]:
    """What must be true for the figures to hold."""
    study = report.basis.study
    confounding = (
        "the covariates include everything that affected both the treatment given and the outcome. The data "
        "cannot test this, and the intervals do not allow for its failing."
        if study.propensity is None
        else "treatment was assigned with the propensities supplied, as in a randomised trial."
    )
    return [
        f"No unmeasured confounding: {confounding}",
        "Overlap: every kind of subject had some chance of receiving each treatment.",
        f"Independence: {'rows' if study.groups is None else 'clusters'} do not affect each other, and they "
        "resemble those to whom the rule will be applied.",
    ]
