"""What release 0.1 exported or documented beside its reference."""

import numpy as np
import pytest

from odrl_torch import ODRL
from odrl_torch.data.study import make_study
from odrl_torch.errors import InputError
from odrl_torch.nuisance import Nuisances, cross_fit
from odrl_torch.rules.base import Rule

pytestmark = pytest.mark.usefixtures("brief_effects")

rng = np.random.default_rng(0)
X, arm = rng.normal(size=(300, 2)), rng.integers(3, size=300)
y = 3 * (arm > 0) * X[:, 0] + rng.normal(size=300)


class LineRule(Rule):
    """Written as that release's architecture page says."""

    name = "line"

    def _fit(self, sample):
        self.line_ = np.polyfit(sample.covariates.values[:, 0], sample.gain, 1)

    def _scores(self, covariates):
        return np.polyval(self.line_, covariates.values[:, 0])

    def describe(self, control="do not treat", treated="treat"):
        return f"{treated} where {self.schema_.names[0]} is high"

    def _state(self):
        return {"line": self.line_}

    def _restore(self, state):
        self.line_ = state["line"]


@pytest.mark.parametrize(("n_arms", "budget"), [(2, None), (2, 0.2), (3, None)])
def test_a_rule_class_written_against_the_release_still_fits(n_arms, budget, tmp_path):
    policy = ODRL(LineRule(), "linear", budget=budget, random_state=0)
    policy.fit(X, y, treatment=arm.clip(max=n_arms - 1))
    best = X[:, 0] > (0 if budget is None else np.quantile(X[:, 0], 1 - budget))
    assert np.mean((policy.predict(X) > 0) == best) > 0.9
    assert "where x0 is high" in policy.describe()
    rule = policy.rule_.rule_ if budget else policy.rule_ if n_arms == 2 else policy.rule_.rules_[0, 1]
    assert rule.line_[0] > 0
    with pytest.raises(InputError, match="own rule classes"):
        policy.save(tmp_path)


def test_cross_fit_takes_a_study():
    found = cross_fit(make_study(X, y, treatment=arm), "linear", seed=0, arm_means=True, device="cpu")
    assert isinstance(found, Nuisances)
    assert np.corrcoef(found.arm_means[:, 1] - found.arm_means[:, 0], X[:, 0])[0, 1] > 0.95
