"""What the release of format 1 did, which every later one must go on doing."""

import json
import re
from pathlib import Path

import pytest

from odrl_torch import ODRL
from tests.release import cases

RECORD = Path(__file__).parents[1] / "fixtures" / "release1"
# Recorded results that were wrong.
CORRECTED = {
    # Rounding error put tied rows in an order.
    "net-budget": ("/evaluation/toc",),
    # Rows admitted by a larger budget or a shuffled covariate got the treatment that loses head to head.
    "linear-arms-budget": ("/evaluation/by_budget", "/evaluation/importance"),
}
# Recorded phrases, and the words that stand for them.
REWORDED = {
    "It heeds most:": "It relies most on:",
    "It heeds all covariates alike.": "It weighs all covariates alike.",
    "Overlap: every kind": "Positivity (overlap): every kind",
}
# The release's intervals were too narrow in some designs. They, and the words that quote them, may widen.
INTERVALS = re.compile(r"/text|/evaluation/(verdict|notes.*|(.*/)?(df|std_error|ci/[01]|low|high))")

# The intervals of this version. Change these only with a deliberate change to the method.
HALF_WIDTHS = json.loads(Path(__file__).with_name("half_widths.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")


def golden(case):
    return json.loads((RECORD / case / "golden.json").read_text())


def reworded(text):
    for old, new in REWORDED.items():
        text = text.replace(old, new)
    return text


def differences(found, recorded, path=""):
    """The paths at which ``found`` lacks or changes a recorded value. It may hold more keys."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        pairs = {key: (found.get(key, "absent"), value) for key, value in recorded.items()}
    elif isinstance(recorded, list) and isinstance(found, list) and len(found) == len(recorded):
        pairs = dict(enumerate(zip(found, recorded, strict=True)))
    elif isinstance(recorded, str) and isinstance(found, str):
        return [] if reworded(found) == reworded(recorded) else [path]
    else:
        expected = pytest.approx(recorded, rel=1e-6, abs=1e-9) if isinstance(recorded, float) else recorded
        return [] if found == expected else [path]
    return [place for key, pair in pairs.items() for place in differences(*pair, f"{path}/{key}")]


def half_widths(evaluation):
    return [each["ci"][1] - each["value"] for each in (evaluation, *evaluation["contrasts"].values())]


@pytest.mark.parametrize("case", cases.CASES)
def test_a_released_model_decides_describes_and_evaluates_as_it_did(case, tmp_path):
    ODRL.load(RECORD / case).save(tmp_path)
    found, recorded = cases.outputs(case, ODRL.load(tmp_path)), golden(case)
    moved = [path for path in differences(found, recorded) if not INTERVALS.fullmatch(path)]
    assert [path for path in moved if not path.startswith(CORRECTED.get(case, ()))] == []
    widths = [half_widths(outputs["evaluation"]) for outputs in (found, recorded)]
    assert all(0.999 * old <= new <= 1.25 * old for new, old in zip(*widths, strict=True))
    assert widths[0] == pytest.approx(HALF_WIDTHS[case], rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("case", [case for case in cases.CASES if re.match("tree|linear", case)])
@pytest.mark.usefixtures("linear_effects")
def test_a_rule_with_one_optimum_is_learnt_as_it_was(case):
    X = cases.study(case, 1)[0].iloc[:60]
    policy = cases.fit(case)
    assert policy.predict(X).tolist() == golden(case)["decisions"]
    assert differences(policy.decision_function(X).tolist(), golden(case)["scores"]) == []


def test_every_released_name_argument_and_flag_is_still_there():
    found = cases.interface()
    for name, recorded in json.loads((RECORD / "interface.json").read_text()).items():
        assert name in found
        if name == "odrl_torch.evaluation.Evaluation":  # users are handed one; its arguments were internal
            continue
        if name.endswith(("ODRLModule", "NetRule")):  # None is the released rate, but for a large own net
            recorded, found[name] = (
                [[*each[:2], "None"] if each[0] == "learning_rate" else each for each in arguments]
                for arguments in (recorded, found[name])
            )
        assert [argument for argument in recorded if argument not in found[name]] == [], name
        positional = [argument for argument in recorded if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert found[name][: len(positional)] == positional, name
        if not name.startswith("odrl "):
            added = [argument for argument in found[name] if argument not in recorded]
            assert all("_empty" not in default or "VAR_" in kind for _, kind, default in added), name
