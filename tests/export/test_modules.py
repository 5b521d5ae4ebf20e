import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from odrl_torch import ODRL, ODRLModule
from odrl_torch.errors import InputError
from odrl_torch.export import export_policy
from odrl_torch.nuisance import NuisanceNet
from odrl_torch.rules import NetRule

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")
pytestmark = [
    pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning"),
    pytest.mark.slow,
    pytest.mark.usefixtures("brief_effects"),
]

N, SHORT = 60, {"max_steps": 2}
rng = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        rng.bit_generator.state = np.random.default_rng(0).bit_generator.state
        yield


def fit(net, X, arms=2, nuisance=None):
    nuisance = nuisance or NuisanceNet(net, trainer=SHORT)
    policy = ODRL(NetRule(net=net, trainer=SHORT), nuisance, n_folds=2, random_state=0)
    return policy.fit(X, rng.normal(size=N), treatment=np.arange(N) % arms, propensity=[1 / arms] * arms)


def assert_serves_alike(policy, path, X, feed):
    score, arm = onnxruntime.InferenceSession(path).run(["score", "arm"], feed)
    np.testing.assert_allclose(score, policy.decision_function(X), atol=1e-5)
    np.testing.assert_array_equal(arm, policy.predict(X))
    assert np.ptp(score) > 1e-3


class Scans(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(9, 1)
        self.image = nn.Sequential(nn.Conv2d(1, 1, 3), nn.BatchNorm2d(1), nn.Dropout(), nn.Flatten())

    def forward(self, scan, ids):
        return 0.2 * (self.image(scan) + self.words(ids).mean(dim=1))


def test_a_module_of_images_and_tokens_takes_any_batch_and_length(tmp_path, capfd):
    def rows(n, length):
        return {"scan": rng.normal(size=(n, 1, 3, 3)).astype("f"), "ids": rng.integers(9, size=(n, length))}

    policy = fit(Scans(), rows(N, 4))
    capfd.readouterr()
    path = export_policy(policy.policy_, tmp_path / "rule.onnx")
    assert capfd.readouterr() == ("", "")
    assert_serves_alike(policy, path, new := rows(11, 7), new)
    assert b"test_modules" not in path.read_bytes()


def test_a_module_on_a_table_with_three_arms_takes_the_raw_columns(tmp_path):
    X = pd.DataFrame({"age": np.r_[np.nan, rng.normal(60, 10, N - 1)], "sex": rng.choice(["f", "m"], N)})
    policy = fit(nn.Linear(4, 1), X, arms=3, nuisance="linear")
    feed = {"age": X.age.to_numpy(), "sex": X.sex.to_numpy(object)}
    assert_serves_alike(policy, export_policy(policy.policy_, tmp_path / "rule.onnx", X), X, feed)


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x) if x.sum() > 0 else -super().forward(x)


class Noisy(nn.Linear):
    def forward(self, x):
        return super().forward(x) + torch.rand_like(x[:, :1])


@pytest.mark.parametrize(("kind", "message"), [(Branching, "Branching, cannot be"), (Noisy, "differently")])
def test_a_module_that_cannot_be_served_is_refused_with_the_reason(kind, message, tmp_path):
    policy = fit(kind(2, 1), rng.normal(size=(N, 2)), nuisance="linear")
    with pytest.raises(InputError, match=message):
        export_policy(policy.policy_, tmp_path / "rule.onnx")
    assert not list(tmp_path.iterdir())


def test_lightnings_own_export_keeps_the_scores_of_the_built_in_net(tmp_path):
    x = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
    module = ODRLModule(3, random_state=0).eval()
    module.net.scaler.fit_(x)
    module.to_onnx(tmp_path / "module.onnx", x, verbose=False)
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "module.onnx")
    (scores,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    np.testing.assert_allclose(scores, module(x).detach(), atol=1e-5)
