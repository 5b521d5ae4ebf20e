import shutil

import numpy as np
import pandas as pd
import pytest
import torch

from odrl_torch import ODRL
from odrl_torch.data.embedding import Encoder, load_encoder
from odrl_torch.data.text import read_text
from odrl_torch.errors import DataWarning, InputError
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.export import export_policy
from odrl_torch.rules import TreeRule

transformers = pytest.importorskip("transformers", reason='text columns need the extra "text"')

pytestmark = pytest.mark.usefixtures("brief_effects")

WORDS = ["pain", "calm", *(f"w{k}" for k in range(12))]
WINDOW = 14


def save_encoder(folder, seed):
    """A tiny BERT with random weights, which tells words apart and needs no download."""
    vocabulary = {word: k for k, word in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS])}
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    config = transformers.BertConfig(vocab_size=len(vocabulary), max_position_embeddings=WINDOW + 2, **sizes)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        transformers.BertModel(config).save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(vocabulary))
    return folder


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    return save_encoder(tmp_path_factory.mktemp("encoder"), 0)


def study(n=400, seed=0):
    rng = np.random.default_rng(seed)
    pain, a = rng.random(n) < 0.5, rng.integers(2, size=n)
    notes = [" ".join(["pain" if p else "calm"] * 3 + list(rng.choice(WORDS[2:], 4))) for p in pain]
    X = pd.DataFrame({"age": rng.normal(size=n), "note": notes, "sex": rng.choice(["f", "m"], n)})
    return X, a * (2.0 * pain - 1) + 0.3 * rng.normal(size=n), a, pain


def fit(encoder, X=None, **settings):
    table, y, a, _ = study()
    settings = {"rule": "linear", "nuisance": "linear", "text": ["note"]} | settings
    return ODRL(text_model=encoder, random_state=0, **settings).fit(table if X is None else X, y, treatment=a)


@pytest.fixture(scope="module")
def policy(encoder):
    return fit(encoder)


def test_a_rule_learns_from_text_and_decides_for_new_wordings(policy):
    X, _, _, pain = study(seed=1)
    assert np.mean(policy.predict(X[["sex", "note", "age"]]) == pain) > 0.95
    assert policy.feature_names_in_.tolist() == ["age", "note", "sex"]
    np.testing.assert_array_equal(policy.decision_function(X[:3]), policy.decision_function(X)[:3])


def test_an_embedding_is_the_mean_state_of_every_token_however_long_the_text(encoder):
    loaded = load_encoder(str(encoder))
    words = [*WORDS[2:], "pain", "calm", "pain"]

    def total(part):
        tokens = loaded.tokenizer(" ".join(part), return_tensors="pt")
        return loaded.model(**tokens).last_hidden_state[0].sum(dim=0).detach().numpy()

    expected = np.array([total(words[: WINDOW - 2]) + total(words[WINDOW - 2 :]), total(["pain"])])
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    np.testing.assert_allclose(loaded.embed([" ".join(words), "pain"]), expected, atol=1e-5)


def test_each_text_is_embedded_once_through_a_fit_and_a_cross_evaluation(encoder, monkeypatch):
    X, y, a, _ = study(seed=2)
    load_encoder(str(encoder))
    embedded, compute = [], Encoder._compute
    monkeypatch.setattr(Encoder, "_compute", lambda *args: embedded.extend(args[1]) or compute(*args))
    policy = ODRL("linear", "linear", text="note", text_model=encoder, random_state=0).fit(X, y, treatment=a)
    report = cross_evaluate(policy, X, y, treatment=a)
    assert len(set(embedded)) == len(embedded) > 300
    assert report.value == pytest.approx(0.5, abs=0.15)


def test_a_progress_bar_shows_only_when_asked_for(encoder, capfd):
    read_text(study(50, 3)[0], ["note"], encoder)
    assert capfd.readouterr() == ("", "")
    read_text(study(50, 4)[0], ["note"], encoder, verbose=True)
    assert "Embedding note" in capfd.readouterr().err


def test_missing_text_is_marked_and_counts_as_average(encoder, policy):
    X = study()[0]
    X.loc[:3, "note"] = [None, "", "  ", "N/A"]
    covariates = read_text(X, ["note"], encoder)
    values = pd.DataFrame(covariates.values, columns=covariates.schema.names)
    assert values["note is missing"].tolist() == [1] * 4 + [0] * 396
    assert not values.filter(like="note[")[:4].any(axis=None)
    np.testing.assert_array_equal(covariates.schema.read(X[:2]).values, covariates.values[:2])
    with pytest.warns(DataWarning, match="'note' has no text in 4 rows"):
        policy.predict(X)


def test_a_saved_policy_holds_no_text_and_refuses_another_encoder(encoder, tmp_path):
    X, own = study(seed=1)[0], shutil.copytree(encoder, tmp_path / "encoder")
    policy = fit(own)
    policy.save(tmp_path / "model")
    scores = policy.decision_function(X)
    np.testing.assert_array_equal(ODRL.load(tmp_path / "model").decision_function(X), scores)
    assert not any(b"pain" in file.read_bytes() for file in (tmp_path / "model").iterdir())
    save_encoder(own, seed=1)
    with pytest.raises(InputError, match="not the one that this policy was fitted with"):
        ODRL.load(tmp_path / "model").predict(X)
    np.testing.assert_array_equal(
        ODRL.load(tmp_path / "model", text_model=encoder).decision_function(X), scores
    )


def test_text_can_be_adjusted_for_and_not_read_or_be_all_that_is_read(encoder, tmp_path):
    X, _, _, pain = study(seed=1)
    assert np.mean(fit(encoder, tailor=["note"]).predict(X[["note"]]) == pain) > 0.95
    fit(encoder, tailor=["age"]).save(tmp_path / "model")
    blind = ODRL.load(tmp_path / "model")
    assert np.mean(blind.predict(X[["age"]]) == pain) < 0.6
    pytest.importorskip("onnxruntime")
    assert export_policy(blind.policy_, tmp_path / "rule.onnx", X).exists()


def test_a_rule_that_ignores_its_text_is_exported_without_it(encoder, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    X, _, a, _ = study()
    policy = ODRL(TreeRule(1), "linear", text=["note"], text_model=encoder, random_state=0)
    policy.fit(X, a * np.sign(X.age), treatment=a)
    policy.export(tmp_path / "rule.onnx", X)
    session = onnxruntime.InferenceSession(tmp_path / "rule.onnx")
    arms = session.run(["arm"], {"age": X.age.to_numpy(), "sex": np.full(400, "", object)})[0]
    np.testing.assert_array_equal(arms, policy.predict(X))
    assert np.mean(arms == (X.age > 0)) > 0.95


def test_a_policy_with_text_is_evaluated_with_further_confounders(policy):
    X, y, a, _ = study(seed=1)
    report = policy.evaluate(X.assign(site=np.arange(400) % 3), y, treatment=a, adjust=["site"])
    assert report.value == pytest.approx(0.5, abs=0.15)


def test_text_works_with_three_arms_costs_weights_and_clusters(encoder, tmp_path):
    def three_arms(seed):
        """Calling gains the most for everyone, but after costs it is worth it only for those in pain."""
        X, _, _, pain = study(390, seed)
        rng, labels = np.random.default_rng([seed, 1]), np.array(["none", "sms", "call"])
        arm, groups = rng.integers(3, size=390), np.arange(390) // 5
        y = np.choose(arm, [0, 1, 2 + 2 * pain]) + 0.2 * (rng.normal(size=78)[groups] + rng.normal(size=390))
        columns = {"treatment": labels[arm], "groups": groups, "sample_weight": 1 + groups % 2}
        return X, y, columns | {"cost": {"sms": 0.2, "call": 2.2}}, np.where(pain, "call", "sms")

    X, y, columns, _ = three_arms(0)
    policy = ODRL("linear", "linear", text=["note"], text_model=encoder, random_state=0).fit(X, y, **columns)
    assert pd.Series(policy.nuisances_.folds).groupby(columns["groups"]).nunique().max() == 1
    policy.save(tmp_path)
    loaded, (X, y, columns, best) = ODRL.load(tmp_path), three_arms(1)
    assert np.mean(loaded.predict(X) == best) > 0.95
    np.testing.assert_allclose(loaded.effect(X)[best == "call"].mean(axis=0), [4, 1], atol=0.3)
    assert loaded.evaluate(X, y, **columns).value == pytest.approx(1.3, abs=0.15)


def test_an_array_names_its_text_by_position(encoder, policy):
    X = study()[0]
    by_position = fit(encoder, X.to_numpy(), text=[1])
    np.testing.assert_allclose(by_position.decision_function(X.to_numpy()), policy.decision_function(X))


def test_the_default_nuisances_gain_a_kernel_in_the_text(encoder):
    X, y, a, pain = study()
    policy = ODRL("linear", text=["note"], text_model=encoder, random_state=0)
    policy.fit(X, y + 3 * pain, treatment=a, propensity=0.5)
    assert policy.nuisances_.blend["outcome"]["text kernel"] > 0
    assert np.mean((policy.nuisances_.outcome_mean - (4 * pain - 0.5)) ** 2) < 0.2


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        (None, {"text": ["notes"]}, "Did you mean 'note'"),
        (None, {"text": ["age"]}, "only numbers"),
        ("same", {}, "at least 2 different texts"),
        (None, {"text": None}, "text_model= .* text="),
    ],
)
def test_unusable_text_is_refused_with_the_cause(encoder, cells, settings, message):
    with pytest.raises(InputError, match=message):
        fit(encoder, cells and study()[0].assign(note=cells), **settings)


def test_a_folder_without_an_encoder_is_refused(tmp_path):
    with pytest.raises(InputError, match="could not be loaded"):
        fit(tmp_path)


def test_the_default_encoder_puts_like_meanings_together(text_encoder):
    encoder = load_encoder(text_encoder)
    ache, pain, card = encoder.embed(["My knee aches", "Pain in a leg joint", "My card has not arrived"])
    assert ache @ pain > ache @ card + 0.3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda weights: {f"module.{key}": value for key, value in weights.items()}, "would be random"),
        (lambda weights: {k: v for k, v in weights.items() if "query" not in k}, "lacks 2 of its weights"),
        (lambda weights: {key: value * np.nan for key, value in weights.items()}, "not numbers"),
    ],
)
def test_an_encoder_whose_weights_are_lost_is_refused(encoder, tmp_path, spoil, message):
    model = load_encoder(str(encoder)).model
    model.save_pretrained(shutil.copytree(encoder, tmp_path / "copy"), state_dict=spoil(model.state_dict()))
    with pytest.raises(InputError, match=message):
        load_encoder(str(tmp_path / "copy"))


def test_a_python_tokenizer_and_a_checkpoint_without_its_pooler_embed_alike(encoder, tmp_path):
    usual, texts = load_encoder(str(encoder)), [" ".join(2 * WORDS), "pain"]
    weights = {key: value for key, value in usual.model.state_dict().items() if "pooler" not in key}
    usual.model.save_pretrained(tmp_path, state_dict=weights)
    slow = transformers.BertJapaneseTokenizer(str(encoder / "vocab.txt"), word_tokenizer_type="basic")
    slow.save_pretrained(tmp_path)
    np.testing.assert_allclose(load_encoder(str(tmp_path)).embed(texts), usual.embed(texts), atol=1e-6)


def test_new_texts_in_words_that_the_encoder_lacks_draw_a_warning(policy):
    with pytest.warns(DataWarning, match="cannot read the texts in column 'note' well: it does not know 75%"):
        policy.predict(study()[0].assign(note="pain dans le dos"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "readable"),
    [
        ("Sharp pain in the lower back (ICD M54.5), 3/10 at night", True),
        ("Douleur aiguë au genou, très gênée", True),
        ("Острая боль в пояснице", False),
        ("腰椎酸疼", False),
        ("허리 통증이 심합니다", False),
    ],
)
def test_the_default_encoder_knows_which_scripts_it_cannot_read(text_encoder, text, readable):
    assert (load_encoder(text_encoder).reading_fault([text]) is None) == readable
