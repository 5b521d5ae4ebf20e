"""Each row's effect in the outcome's units, for a rule of any class.

It is a blend of a sparse Bayesian line and a few small nets, all under Robinson's loss. The default rule has
trained those already. For any other, they are trained here, briefly and without Lightning.
"""

import numpy as np
import torch

from odrl_torch.nn.backpropagation import Backpropagation
from odrl_torch.nn.schedule import BUILT_IN_RATE, RULE_DECAY, adamw, batch_size_for, cosine_rate, steps_for
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.nn.stacked import RULE_KNEE, noise_level, shrink_inputs_
from odrl_torch.policy.net import NetScorer
from odrl_torch.rules.net.blending import line_alone
from odrl_torch.rules.net.choice import Choice
from odrl_torch.rules.net.convert import net_scorer
from odrl_torch.rules.net.members import effect_net, room_for_terms
from odrl_torch.rules.net.selection import Candidate, Folded
from odrl_torch.rules.sample import Sample
from odrl_torch.training.devices import threads_for

_PENALTIES = (1.0, 1.25)
_HIDDEN = (24, 12)
_ROOM = room_for_terms(_HIDDEN)
_STEP_SHARE = 0.4  # of the nuisances' steps
_FOLDS = 4
_FEWEST_ROWS = 400  # with fewer, the nets add nothing to the line


def learn_effect(sample: Sample, seed: int) -> NetScorer:
    """A scorer whose ``ranking`` estimates the effect f(x) in E[z | x] = E[overlap | x] * f(x) / 2."""
    sample = sample.weighted_rows()
    clusters = len(sample) if sample.groups is None else len(np.unique(sample.groups))
    with threads_for(sample.covariates), torch.inference_mode(False), torch.no_grad():
        if len(sample) < _FEWEST_ROWS or clusters < _FOLDS:
            return _line(Folded(sample, np.zeros(len(sample), np.int64), ramps=False, room=_ROOM))
        folded = Folded(sample, sample.folds(_FOLDS, seed), ramps=False, room=_ROOM)
        candidates = [Candidate("robinson", penalty, False) for penalty in _PENALTIES]
        members = np.arange(len(candidates) * folded.n_held_out).reshape(len(candidates), -1)
        return Choice(folded, _train(folded, seed), candidates, members, None, folded.judged()).effect()


def _untrained(folded: Folded, members: int, seed: int) -> ScoreNet:
    net = ScoreNet(len(folded.design.names), hidden=_HIDDEN, members=members, random_state=seed)
    net.scaler.load_state_dict(folded.scaler.state_dict())
    return net


def _line(folded: Folded) -> NetScorer:
    net = effect_net(_untrained(folded, 1, 0), np.empty((0, 1), np.int64), folded.line(), line_alone())
    return net_scorer(net, folded.sample.covariates.schema, folded.design, [])


def _train(folded: Folded, seed: int) -> ScoreNet:
    """A member for each penalty and held-out fold, with scores in units of ``folded.unit``."""
    n, held_out = len(folded.sample), torch.arange(folded.n_held_out).repeat(len(_PENALTIES)).unsqueeze(1)
    steps, size = round(_STEP_SHARE * steps_for(n)), batch_size_for(n)
    net = _untrained(folded, len(held_out), seed)
    descent = Backpropagation(net.mlp)
    optimizer = adamw([descent.parameters], BUILT_IN_RATE, RULE_DECAY)
    penalty = torch.tensor(_PENALTIES).repeat_interleave(folded.n_held_out).view(-1, 1, 1)
    threshold, first_layer = noise_level(_HIDDEN[0], size / n) * penalty, net.mlp.weights[0].detach()
    gain_scale, overlap_scale = folded.rows.scales()
    rng, queue = np.random.default_rng([seed, 5]), np.empty(0, np.int64)
    for step in range(steps):
        if len(queue) < size:
            queue = rng.choice(n, min(n, size * steps), replace=False)
        rows, queue = queue[:size], queue[size:]
        z, weight, overlap, fold = folded.rows.columns[torch.from_numpy(rows)].T
        scores = descent.forward(torch.from_numpy(folded.inputs(rows)).unsqueeze(0)).squeeze(1)
        pull = scores * (overlap / overlap_scale) - z / gain_scale
        descent.backward(pull * (weight / size) * (fold != held_out))
        rate = optimizer.param_groups[0]["lr"] = BUILT_IN_RATE * cosine_rate(step, steps)
        optimizer.step()
        shrink_inputs_(first_layer, rate * threshold, RULE_KNEE)
    return net
