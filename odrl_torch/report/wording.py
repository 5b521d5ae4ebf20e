"""An evaluation in plain words, shared by the terminal, the JSON and the page."""

from collections.abc import Iterable

from odrl_torch.data import cells
from odrl_torch.inference.decisions import OBSERVED, RANDOM
from odrl_torch.inference.findings import Findings, beats, comparable
from odrl_torch.inference.intervals import MOST_UNSUPPORTED
from odrl_torch.report import follow_up
from odrl_torch.report.words import arm_name, listed, percent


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
    if timed := follow_up.measure(report.basis.rows.problem.question, name):
        text = timed
    elif good is not None:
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
    return " ".join(filter(None, [_rows_used(report), follow_up.method(report.basis.rows)]))


def _rows_used(report: Findings) -> str:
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
    if report.basis.rule.unchecked:
        return (
            f"Evaluated on {rows}. Whether they trained the rule could not be checked; if they did, the "
            "figures are optimistic."
        )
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
    if report.basis.intervals.withheld:
        return (
            "No gain can be claimed: these rows seem to repeat the same people, and no interval holds until "
            "groups= says which rows belong together."
        )
    names = rule_names(report)
    constants = {name: f'"{names[name]}"' for name in report.basis.constants}
    better = [text for name, text in constants.items() if beats(report, name)]
    same = [text for name, text in constants.items() if not report.basis.differences(name)]
    worse = [
        t for name, t in constants.items() if report.contrasts[name].ci[1] < 0 and comparable(report, name)
    ]
    blind = {
        t: share for name, t in constants.items() if (share := report.unsupported[name]) > MOST_UNSUPPORTED
    }
    unclear = [text for text in constants.values() if text not in [*better, *worse, *same, *blind]]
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
        sentences += [
            f"It cannot be compared with {text}: for about {share:.0%} of rows that takes the outcome of a "
            "treatment that such rows are next to never given."
            for text, share in blind.items()
        ]
    if report.basis.budget is not None:
        sentences.append(
            f"The rule has a budget of {percent(report.basis.budget)}, which the constant rules ignore. "
            f"Its gain over allocating the same shares at random is {report.contrasts[RANDOM]}."
        )
    return " ".join(sentences)


def effects(report: Findings) -> str:
    """How the estimated effects fared, and how often they are at odds with the rule."""
    if (check := report.effect_check) is None:
        return ""
    groups, text = check.groups, ""
    if len(groups):
        held = int(groups["predicted"].between(groups["low"], groups["high"]).sum())
        text = (
            f"With the rows grouped by their estimated effect, the estimate lies within the 95% interval of "
            f"the observed effect in {held} of {len(groups)} groups. "
        )
    net = ", net of costs," if report.basis.study.cost is not None else ""
    if report.basis.study.n_arms == 2:
        text += f"The sign of the estimated effect{net} differs from the rule"
    else:
        text += f"The estimated effects{net} favour another arm than the rule does"
    budget = "" if report.basis.budget is None else ", those that the budget leaves untreated included"
    return f"{text} in {percent(check.disagreement)} of rows{budget}."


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
        "Positivity (overlap): every kind of subject had some chance of receiving each treatment.",
        f"Independence: {'rows' if study.groups is None else 'clusters'} do not affect each other, and they "
        "resemble those to whom the rule will be applied.",
        *follow_up.assumptions(report.basis.rows),
    ]
