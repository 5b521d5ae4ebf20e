"""Fill numba's cache, so that the processes of a test run do not each compile the search for trees."""

import numpy as np

from odrl_torch.rules import TreeRule

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    TreeRule(3).fit(rng.integers(0, 4, (100, 3)), rng.normal(size=100))  # from tables
    TreeRule(3).fit(rng.random((100, 2)), rng.normal(size=100))  # by sweeps
    TreeRule(2).fit(rng.random((70_000, 1)), rng.normal(size=70_000))  # with codes of 32 bits
