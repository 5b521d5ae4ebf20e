"""What each release did, which every later one must go on doing. Words may change; numbers may not."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from odrl_torch import ODRL, DynamicODRL, ODRLModule
from odrl_torch.callbacks import WeightClipping
from tests.release import cases
from tests.release.interface import interface

FIXTURES = Path(__file__).parents[1] / "fixtures"
POLICIES = [f"{release}/{case}" for release, names in cases.POLICIES.items() for case in names]
REGIMES = [f"release2/{case}" for case in cases.REGIMES]
# Recorded results that were wrong.
CORRECTED = {
    # Rounding error put tied rows in an order.
    "release1/net-budget": ("/evaluation/toc",),
    # Rows admitted by a larger budget or a shuffled covariate got the treatment that loses head to head.
    "release1/linear-arms-budget": ("/evaluation/by_budget", "/evaluation/importance"),
    # People who could not be lost to follow-up stood in for those who were.
    "release2/linear-regime-lost": ("/evaluation",),
    # The curve ranked rows by the effect model, and so said nothing of the user's net.
    **dict.fromkeys(
        ("release2/own-plain", "release2/own-budget", "release2/lightning-plain"), ("/evaluation/toc",)
    ),
}
PROSE = re.compile(r"/text|/description|.*/(verdict|notes|confounding|method|assumptions|omitted/\w+)(/\d+)?")
# These ran past what a share or an outcome can be.
UNBOUNDED = re.compile(r"/evaluation/calibration/\d+/(low|high|observed)")
# Intervals were too narrow in the first release, and for censored or missing outcomes, so they may widen.
INTERVALS = re.compile(r"/evaluation/(.*/)?(df|std_error|ci/[01]|low|high|interval_robustness_value)")
# Their defaults were numbers, and are now chosen to suit the fit.
NOW_CHOSEN = ("learning_rate", "validation_share", "keep")
# Users are handed these, so their arguments were internal.
RESULTS = ("Evaluation", "EffectCheck", "Sensitivity", "Toc", "TreeView")

pytestmark = pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")


def golden(name):
    return json.loads((FIXTURES / name / "golden.json").read_text())


def differences(found, recorded, path="", rel=1e-6):
    """The paths at which ``found`` lacks or changes a recorded value. It may hold more keys."""
    if PROSE.fullmatch(path):
        return [path] if found == "absent" else []
    if isinstance(recorded, dict) and isinstance(found, dict):
        pairs = {key: (found.get(key, "absent"), value) for key, value in recorded.items()}
    elif isinstance(recorded, list) and isinstance(found, list | tuple) and len(found) == len(recorded):
        pairs = dict(enumerate(zip(found, recorded, strict=True)))
    else:
        expected = (
            pytest.approx(recorded, rel=rel, abs=rel / 1000) if isinstance(recorded, float) else recorded
        )
        return [] if found == expected else [path]
    return [place for key, pair in pairs.items() for place in differences(*pair, f"{path}/{key}", rel)]


def numbers_in(text):
    return set(re.findall(r"\d+(?:[.,]\d+)*", text))


def half_widths(evaluation, rivals):
    estimates = [evaluation, *(evaluation["contrasts"][name] for name in rivals)]
    return [each["ci"][1] - each["value"] for each in estimates]


def load(name, folder=None):
    return ODRL.load(folder or FIXTURES / name, net=cases.own_net(Path(name).name))


@pytest.mark.parametrize("name", POLICIES)
def test_a_released_model_decides_as_it_did_and_can_be_saved_again(name, tmp_path):
    case, recorded = Path(name).name, golden(name)
    load(name).save(tmp_path)
    for policy in (load(name), load(name, tmp_path)):
        found = cases.decisions(case, policy)
        rel = 1e-3 if case.startswith("own") else 1e-6  # a user's module computes in float32
        assert differences(found, {key: recorded[key] for key in found}, rel=rel) == []
        assert numbers_in(recorded["description"]) <= numbers_in(policy.describe())
        if "effects" in recorded:
            effects = policy.effect(cases.study(case, 1)[0][:60])
            assert differences(effects.tolist(), recorded["effects"], rel=rel) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_a_released_model_evaluates_as_it_did(name):
    case, recorded = Path(name).name, golden(name)
    recorded.pop("text", None)
    found = cases.outputs(case, load(name), effects="effects" in recorded)
    moved = differences(found, recorded, rel=1e-3 if case.startswith("own") else 1e-6)
    moved = [path for path in moved if not UNBOUNDED.fullmatch(path)]
    if re.search("release1|censored|missing", name):
        moved = [path for path in moved if not INTERVALS.fullmatch(path)]
        rivals = recorded["evaluation"]["contrasts"]
        new, old = (half_widths(each["evaluation"], rivals) for each in (found, recorded))
        assert all(0.999 * before <= now <= 1.25 * before for now, before in zip(new, old, strict=True))
    assert [path for path in moved if not path.startswith(CORRECTED.get(name, ()))] == []


@pytest.mark.slow
@pytest.mark.usefixtures("brief_effects")
@pytest.mark.parametrize("name", [name for name in POLICIES if re.search("/(tree|pruned|linear)", name)])
def test_a_rule_with_one_optimum_is_learnt_as_it_was(name):
    case, recorded = Path(name).name, golden(name)
    found = cases.decisions(case, cases.fit(case, denoise=False))
    if "budget" in case:  # its price now comes from the effect model
        assert np.mean(np.equal(found["decisions"], recorded["decisions"])) >= 0.8
        return
    assert differences(found, {key: recorded[key] for key in ("decisions", "scores")}) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIMES)
def test_a_released_regime_decides_and_evaluates_as_it_did(name, tmp_path):
    DynamicODRL.load(FIXTURES / name).save(tmp_path)
    found, recorded = cases.regime_outputs(Path(name).name, DynamicODRL.load(tmp_path)), golden(name)
    moved = differences(found, recorded)
    assert [path for path in moved if not path.startswith(CORRECTED.get(name, ()))] == []
    assert numbers_in(recorded["description"]) <= numbers_in(found["description"])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in REGIMES if "/net" not in name])
def test_a_regime_with_one_optimum_is_learnt_as_it_was(name):
    case = Path(name).name
    regime = cases.fit_regime(case, denoise=False)
    assert cases.regime_decisions(case, regime) == golden(name)["decisions"]


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.CHECKPOINTS)
def test_a_released_checkpoint_scores_as_it_did_and_trains_on(name):
    path, data = FIXTURES / "release2" / "checkpoints" / f"{name}.ckpt", cases.datamodule()
    own = {"net": cases.own_net(name)} if name == "own" else {}
    module = ODRLModule.load_from_checkpoint(path, weights_only=True, **own)
    recorded = golden("release2/checkpoints")[name]
    assert differences(cases.module_outputs(module, data), recorded, rel=1e-3) == []
    treated = ODRL.from_module(module, data).predict(cases.study("plain", 1)[0][:60]) == "sms"
    assert treated.tolist() == [score >= 0 for score in recorded["scores"]]

    trainer = cases.trainer(max_epochs=6, callbacks=[WeightClipping()])
    trainer.fit(module, data, ckpt_path=path, weights_only=True)
    assert trainer.current_epoch == 6


@pytest.mark.parametrize("release", cases.POLICIES)
def test_every_released_name_argument_and_flag_is_still_there(release):
    found, record = interface(), json.loads((FIXTURES / release / "interface.json").read_text())
    assert [name for name in record if name not in found] == []
    for name, recorded in record.items():
        if name.endswith(RESULTS):
            continue
        for old in recorded:
            if "_empty" in old[2] or old[0] in NOW_CHOSEN:  # what was required may gain a default
                found[name] = [old if new[:2] == old[:2] else new for new in found[name]]
        assert [argument for argument in recorded if argument not in found[name]] == [], name
        positional = [argument for argument in recorded if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert found[name][: len(positional)] == positional, name
        if not name.startswith("odrl "):
            added = [argument for argument in found[name] if argument not in recorded]
            assert all("_empty" not in default or "VAR_" in kind for _, kind, default in added), name
