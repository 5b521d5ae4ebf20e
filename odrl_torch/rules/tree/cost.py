"""How long a search will take, judged from its size before it starts."""

import numpy as np

from odrl_torch.rules.tree.features import Feature

STEP_SECONDS = 4e-9  # one row entering one histogram, on both sides of a cut
CALL_SECONDS = 2e-4  # setting up the search of one node


def search_seconds(features: list[Feature], n: int, arms: int, depth: int, lookahead: int) -> float:
    """Rough seconds on one core, for gains that are mostly noise."""
    sizes, copies = np.unique([feature.size for feature in features], return_counts=True)
    pairs = arms * (arms - 1) / 2
    reach = min(depth, lookahead)
    if reach == 0 or not features:
        return 0.0

    def exact(rows: float, levels: int) -> float:
        ranks = np.minimum(sizes, rows)
        if levels == 1:
            return CALL_SECONDS + 3 * STEP_SECONDS * arms * rows * len(features)
        if levels == 2:
            table = np.outer(ranks, ranks) / rows
            steps = np.where(table <= 8, 1 + table, 2.5 + np.minimum(ranks, rows**0.5)[:, None] / 40)
            return exact(rows, 1) + STEP_SECONDS * pairs * rows * float(copies @ steps @ copies)
        cuts = float(copies @ np.minimum(ranks - 1, rows**0.5))
        return 2 * max(cuts, 1.0) * exact(max(rows / 2, 2.0), levels - 1)

    return exact(n, min(reach, 30)) * (depth - reach + 1)
