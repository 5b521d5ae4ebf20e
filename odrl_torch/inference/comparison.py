"""The one evaluator: a rule's value, its gains, and what they allow one to recommend."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odrl_torch.inference.basis import OBSERVED, RULE, Basis, once
from odrl_torch.stats.estimate import Estimate

MOST_UNSUPPORTED = 0.05  # of the rows; a gain that needs the outcomes of more is not claimed


class BestConstant(NamedTuple):
    """The constant rule with the best estimate, among those that are allowed and that the data can judge.

    Attributes:
        name: Its name.
        beaten: The other allowed ones that the data show to be worse.
        unclear: Those that the data cannot tell from it.
        unjudged: Those that give many people an arm that such people almost never received. If all do,
            ``name`` is the one that does so least.
    """

    name: str
    beaten: list[str]
    unclear: list[str]
    unjudged: list[str]

    @property
    def settled(self) -> bool:
        """Whether the data show that no other is as good."""
        return not self.unclear and not self.unjudged


class Comparison:
    """A rule beside all that it is compared with, for any kind of treatment and any number of stages."""

    def __init__(self, basis: Basis) -> None:
        own = basis.scored[RULE]
        self.basis, self.estimate = basis, basis.value(own)
        self.baselines: dict[str, Estimate] = {}
        self.contrasts: dict[str, Estimate] = {}
        self.unsupported: dict[str, float] = {}
        for name, theirs in basis.baselines():
            difference = own - theirs
            self.unsupported[name] = basis.unsupported_share(name, difference)
            if name == OBSERVED:  # alone, it is a plain mean, in which every row counts alike
                theirs = replace(theirs, leverage=np.broadcast_to(1.0, theirs.leverage.shape))
            self.baselines[name] = basis.value(theirs)
            self.contrasts[name] = basis.possible(basis.gain(difference), self.estimate, self.baselines[name])
        self.too_close = {name for name, other in basis.rivals.items() if basis.too_close(basis.rule, other)}

    def comparable(self, name: str) -> bool:
        """Whether the data can tell the rule from one of the ``baselines`` at all."""
        return name not in self.too_close and self.unsupported[name] <= MOST_UNSUPPORTED

    def beats(self, name: str) -> bool:
        """Whether a gain over one of the ``baselines`` can be claimed."""
        return not self.estimate.optimistic and self.contrasts[name].ci[0] > 0 and self.comparable(name)

    def loses_to(self, name: str) -> bool:
        """Whether the data show that the rule does worse than one of the ``baselines``."""
        return self.contrasts[name].ci[1] < 0 and self.comparable(name)

    @property
    def beats_allowed(self) -> bool:
        """Whether they show a gain over every constant rule that keeps the limits."""
        return self.basis.alternatives.complete and all(map(self.beats, self.basis.alternatives.allowed))

    @property
    def better_alternatives(self) -> list[str]:
        """What could be done in place of the rule, and is shown to be better. The best leads."""
        allowed = self.basis.alternatives.allowed
        unlimited = len(allowed) == len(self.basis.constants)  # or practice may have spent more
        better = filter(self.loses_to, allowed + [OBSERVED] * unlimited)
        return sorted(better, key=lambda name: self.contrasts[name].value)

    @property
    def fallback(self) -> str:
        """The constant rule to use if the rule is not. A baseline is left only for one that beats it."""
        baseline, best = self.basis.alternatives.baseline, self.best_constant
        return baseline if baseline is not None and baseline in best.unclear else best.name

    @property
    def recommendation(self) -> Hashable:
        if self.beats_allowed:
            return OBSERVED if self.better_alternatives else None
        return self.basis.alternatives.labels.get(self.fallback, self.fallback)

    @cached_property
    def best_constant(self) -> BestConstant:
        basis, rules, scored = self.basis, self.basis.constants, self.basis.scored
        names = sorted(basis.alternatives.allowed, key=lambda name: self.contrasts[name].value)
        shares = {name: basis.intervals.unsupported_share(scored[name]) for name in names}
        unjudged = [name for name in names if shares[name] > MOST_UNSUPPORTED]
        judged = [name for name in names if name not in unjudged]
        best, *others = judged or [min(names, key=shares.__getitem__)]
        ahead = (name for name in others if basis.gain(scored[best] - scored[name]).ci[0] > 0)
        beaten = [name for name in ahead if not basis.too_close(rules[best], rules[name])]
        return BestConstant(best, beaten, [name for name in others if name not in beaten], unjudged)


comparison = once(Comparison)
