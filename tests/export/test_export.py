import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from odrl_torch import ODRL, DoseODRL
from odrl_torch.errors import InputError
from odrl_torch.export import export_policy
from odrl_torch.limits import Parity
from odrl_torch.rules import LinearRule, TreeRule

onnxruntime = pytest.importorskip("onnxruntime")
pytestmark = [
    pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning"),
    pytest.mark.usefixtures("brief_effects"),
]

FIXTURES = Path(__file__).parents[1] / "fixtures"
# A saved module cannot be loaded without its code, and has tests of its own.
SAVED = sorted(
    path for path in FIXTURES.glob("*/*/model.json") if not re.search("module|own|regime", path.parent.name)
)


def serve(path, X):
    """What docs/export.md tells a server to do."""
    session = onnxruntime.InferenceSession(path)
    facts = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    feed = {}
    for part in facts["inputs"]:
        cells = X[part["column"]]
        text = cells.astype(object).fillna("").map(str)
        feed[part["name"]] = text.to_numpy(object) if part["type"] == "string" else cells.to_numpy(float)
    score, arm, *effect = session.run(None, feed)
    return score, np.array(facts["labels"])[arm], effect


def assert_serves_alike(policy, path, X):
    score, arm, effect = serve(path, X)
    assert len(effect) == policy.policy_.has_effects
    if effect:
        np.testing.assert_allclose(effect[0], policy.effect(X), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(score, policy.decision_function(X), rtol=1e-8, atol=1e-8)
    np.testing.assert_array_equal(arm, policy.predict(X))


def table(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(60, 10, n), "score": 1e9 + rng.lognormal(size=n)})
    return X.assign(age=X.age.mask(rng.random(n) < 0.1), site=rng.choice([*"abcde", None], n))


def fit(rule="linear", X=None, arms=("none", "sms"), **settings):
    X, rng = table(400, 0) if X is None else X, np.random.default_rng(1)
    arm = rng.integers(len(arms), size=len(X))
    effect = (X.age.fillna(50) - 60) / 10 + 2 * X.site.isin(["b", "d"]) - 0.5
    y = np.where(arm == 2, X.score - 1e9 - 1, arm * effect) + 0.1 * rng.normal(size=len(X))
    return ODRL(rule, "linear", random_state=0, **settings).fit(X, y, treatment=np.array(arms)[arm])


@pytest.fixture(scope="module")
def linear():
    return fit()


@pytest.mark.slow
@pytest.mark.parametrize("model", SAVED, ids=lambda path: f"{path.parents[1].name}-{path.parent.name}")
def test_every_saved_kind_of_policy_is_served_as_it_decides(model, tmp_path):
    policy, rng = ODRL.load(model.parent), np.random.default_rng(0)
    X = pd.DataFrame(
        {
            c.name: rng.choice([*c.levels, "new", None], 200)
            if c.levels
            else rng.normal(size=200) * 10.0 ** rng.integers(3, size=200)
            for c in policy.schema_.columns
        }
    )
    assert_serves_alike(policy, export_policy(policy.policy_, tmp_path / "rule.onnx"), X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [
        "net",
        TreeRule(2),
        *(LinearRule(basis=basis, penalty=1e-4) for basis in ("polynomial", "spline", "fourier", "haar")),
    ],
    ids=str,
)
def test_new_rows_are_served_alike_in_batches_of_any_size(rule, tmp_path):
    policy, X = fit(rule), table(1000, 2)
    path = export_policy(policy.policy_, tmp_path / "rule.onnx", X)
    assert len(set(policy.predict(X))) == 2
    for rows in (X, X[:1], X[:7]):
        assert_serves_alike(policy, path, rows)
    assert serve(path, X[:0])[0].shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["linear", TreeRule(2)], ids=str)
@pytest.mark.parametrize("arms", [("none", "sms"), ("none", "sms", "visit")], ids=len)
def test_a_rule_under_limits_is_served_alike(rule, arms, tmp_path):
    policy = fit(rule, arms=arms, budget=0.3, limits=[Parity("site", 0.2)], higher_is_better=False)
    assert_serves_alike(policy, export_policy(policy.policy_, tmp_path / "rule.onnx"), table(1000, 2))


@pytest.mark.slow
def test_a_net_with_a_score_for_each_arm_is_served_alike(tmp_path):
    policy = fit("net", arms=("none", "sms", "visit"))
    assert_serves_alike(policy, export_policy(policy.policy_, tmp_path / "rule.onnx"), table(200, 2))


@pytest.mark.slow
def test_a_rule_that_reads_text_takes_its_embedding(text_encoder, tmp_path):
    from odrl_torch.data.embedding import load_encoder

    notes = np.array(["Severe chest pain.", "Pain in the chest.", "Feels well.", "No complaints.", None])
    X, arm = pd.DataFrame({"note": np.resize(notes, 200), "age": np.arange(200.0)}), np.arange(200) % 2
    policy = ODRL("linear", "linear", text=["note"], random_state=0)
    policy.fit(X, arm * np.resize([1, 1, -1, -1, 1], 200), treatment=arm).export(tmp_path / "rule.onnx", X)
    vectors = load_encoder(text_encoder).embed(notes[:4]).astype(float)
    feed = {"note": np.vstack([vectors, vectors[0] * np.nan]), "age": np.arange(5.0)}
    score, arms = onnxruntime.InferenceSession(tmp_path / "rule.onnx").run(["score", "arm"], feed)
    np.testing.assert_allclose(score, policy.decision_function(X[:5]), atol=1e-8)
    assert arms.tolist() == [1, 1, 0, 0, 1]


@pytest.mark.slow
def test_every_candidate_of_the_effect_model_is_served_alike(tmp_path):
    from odrl_torch.policy import effects

    policy, rng = fit(), np.random.default_rng(0)
    model = policy.policy_.effects
    width, draw = len(model.design.names), lambda *shape: rng.normal(size=shape)
    bases = {
        "products": effects.Products(
            rng.integers(width, size=(6, 2)), *draw(2, 6, 2), *np.sort(draw(2, 6, 2), 0)
        ),
        "waves": effects.Waves(np.arange(2), draw(width, 4), draw(4)),
        "units": effects.Units(draw(2, 4, width), draw(2, 4), draw(2, 3, 4), draw(2, 3)),
    }
    candidates = {name: effects.Posterior(basis, draw(4, 6, 1)) for name, basis in bases.items()}
    model = replace(model, candidates=candidates, weights=dict.fromkeys(bases, 1 / 3))
    policy.policy_ = replace(policy.policy_, effects=model)
    assert_serves_alike(policy, export_policy(policy.policy_, tmp_path / "rule.onnx"), table(200, 2))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["linear", "tree"])
def test_a_rule_for_a_dose_gives_the_dose(rule, tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(0, 1, 300), "kidney": rng.uniform(0, 1, 300)})
    given = X.kidney + rng.uniform(0, 0.6, 300)
    policy = DoseODRL(rule, "linear", random_state=0).fit(X, -((given - 1.6 * X.age) ** 2), treatment=given)
    policy.export(tmp_path / "rule.onnx", X)
    session = onnxruntime.InferenceSession(tmp_path / "rule.onnx")
    (doses,) = session.run(["dose"], {name: column.to_numpy() for name, column in X.items()})
    np.testing.assert_array_equal(doses, policy.predict(X))
    assert np.ptp(doses) > 0.5


def test_labels_are_matched_as_in_python(tmp_path):
    levels = ["b", "B", "d", "Zürich (old) a.*", "1", "2.5", "True", "007", "İzmir", "Straße"]
    X = table(400, 0).assign(site=pd.Categorical(np.resize([*levels, None], 400)))
    policy = fit(LinearRule(penalty=0), X)
    spelt = [
        *levels,
        " b",
        "B ",
        "\tD",
        "ZÜRICH  (OLD) A.*",
        "Zürich (old) abc",
        "1.0",
        "N/A",
        "",
        "new",
        "2.5 ",
        " İZMIR",
        "STRASSE",
    ]
    new = table(len(spelt), 3).assign(site=spelt)
    assert_serves_alike(policy, export_policy(policy.policy_, tmp_path / "rule.onnx"), new)


def test_each_of_many_long_labels_is_found_whatever_its_case(capfd):
    from odrl_torch.export.graph import Graph
    from odrl_torch.export.labels import level_codes

    levels, graph = [f"Clinic on the hill, ward {k}" for k in range(2000)], Graph()
    codes = level_codes(graph.input("site", object), levels)
    graph.output("score", codes, float)
    session = onnxruntime.InferenceSession(graph.model().SerializeToString())
    found = session.run(["score"], {"site": np.array([*map(str.upper, levels[::7]), "new", " "], object)})[0]
    np.testing.assert_array_equal(found, [*range(0, 2000, 7), -1, np.nan])
    assert capfd.readouterr() == ("", "")


def test_a_tailored_rule_takes_only_its_own_columns(tmp_path):
    policy, X = fit(tailor=["site"]), table(50, 2)
    assert_serves_alike(policy, export_policy(policy.policy_, tmp_path / "rule.onnx", X), X[["site"]])


def test_a_fit_to_an_array_takes_one_matrix(tmp_path):
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(200, 3)) * [1, 1e-33, 1], rng.integers(2, size=200)
    policy = ODRL("linear", "linear", random_state=0).fit(x, a * x[:, 1] * 1e33, treatment=a)
    session = onnxruntime.InferenceSession(export_policy(policy.policy_, tmp_path / "rule.onnx", x))
    np.testing.assert_array_equal(session.run(["arm"], {"X": x})[0], policy.predict(x))


def test_a_threshold_rounded_to_single_precision_is_caught_and_nothing_is_written(monkeypatch, tmp_path):
    policy = fit(TreeRule(2))

    def rounded(self, limit):
        return self.op("LessOrEqual", limit + 1e-7 * abs(limit))

    monkeypatch.setattr("odrl_torch.export.graph.Value.__le__", rounded)
    with pytest.raises(InputError, match=r"No file was written.* differently"):
        export_policy(policy.policy_, tmp_path / "rule.onnx")
    assert not list(tmp_path.iterdir())


def test_the_users_rows_are_checked_too(linear, tmp_path):
    X = table(5, 2).assign(site="\ufeffb\u200b\u200b\0")  # Python also drops a NUL, which the file does not
    with pytest.raises(InputError, match="the rows of X"):
        export_policy(linear.policy_, tmp_path / "rule.onnx", X)


def test_an_existing_file_is_kept_unless_it_may_be_replaced(linear, tmp_path):
    (path := tmp_path / "rule.onnx").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        export_policy(linear.policy_, path)
    assert path.read_text() == "mine"
    pytest.importorskip("onnx").checker.check_model(export_policy(linear.policy_, path, overwrite=True), True)
