import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def trial():
    """Draws a trial in whole months, in which the frail leave one arm and the robust leave the other."""

    def draw(n=400, seed=0, arms=2):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["vigour", "marker", "noise"])
        arm = rng.integers(arms, size=n)
        true = np.ceil(rng.exponential(10 * np.exp(X["vigour"] + (arm == 1) * 1.5 * X["marker"])))
        lost = np.ceil(rng.exponential(20 * np.exp(np.where(arm == 1, 1.5, -1.5) * X["vigour"])))
        columns = {"treatment": arm, "event": true <= lost}
        return X, pd.Series(np.minimum(true, lost), name="months"), columns, true

    return draw
