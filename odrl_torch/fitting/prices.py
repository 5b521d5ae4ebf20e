"""The shadow prices of some limits, from the effect model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.fitting.first_stage import FirstStage
from odrl_torch.limits.kinds import Harm, Limit, People, harm_columns, refuse_conflicts, stacked
from odrl_torch.limits.programme import Programme, net_gains
from odrl_torch.policy.allocation import people_in
from odrl_torch.policy.limited import HarmModel, Linear, arm_scores, with_control
from odrl_torch.policy.scorer import Scorer
from odrl_torch.problems.harms import scored_harms
from odrl_torch.problems.rows import propensity_floor

_HARM_ROUNDS = 2
_POOLED_PEOPLE = 30  # an arm's harm is corrected as if so many more, of the average kind, were given it
_PROJECTED_ROWS = 50_000


class Pricing:
    """What the training rows would gain and use under each arm, and the price of each bound.

    Without an effect model, the scores of a ``pilot`` rule say who gains more.

    Attributes:
        programme: The gains, and the uses on which the limits are held.
        bounds: The bound of each of those uses.
        owners: The position in ``limits`` of each.
        harms: The model of each harm, by its column.
        harm_scores: Each harm's doubly robust effects.
        prices: What one more unit of each bound would gain.
    """

    def __init__(self, first: FirstStage, limits: Sequence[Limit], pilot: Scorer | None = None) -> None:
        self.first, self.limits, self.inputs = first, tuple(limits), first.study.tailored
        self.people, gains = people_in(first.study, limits), _gains(first, pilot)
        self.harms: dict[str, HarmModel] = {}
        self.harm_scores: dict[str, np.ndarray] = {}
        if harm_columns(limits):
            self._fit_harms(gains)
        refuse_conflicts(limits, self.people)
        uses, self.bounds, self.owners = stacked(limits, self.people)
        self.programme = Programme(gains, uses, self.people.weight)
        self._predicted = self.linear_uses(None)
        self.prices = Programme(gains, self._foreseen(self.inputs), self.people.weight).prices(self.bounds)

    def charge(self, inputs: Features, prices: np.ndarray | None = None) -> np.ndarray:
        """What each arm's uses cost, of shape (people, arms)."""
        return np.tensordot(self.prices if prices is None else prices, self._foreseen(inputs), 1)

    def linear_uses(self, proxies: Sequence[int] | None) -> Linear:
        """Each bound's uses, as linear functions of the rule's inputs.

        They are exact where the rule may read the limit's columns. Otherwise, and for a harm, they are
        predictions from the inputs at ``proxies``, or from all for None.
        """
        study, lines = self.first.study, []
        tailor = study.tailor or range(len(self.inputs.schema.columns))
        for k, limit in enumerate(self.limits):
            named = study.covariates.schema.locate("limits", limit.columns) if limit.columns else ()
            known = set(named) <= set(tailor) and not isinstance(limit, Harm)
            uses = self.programme.uses[self.owners == k].swapaxes(0, 1)
            lines.append(self.projected(uses, [tailor.index(j) for j in named] if known else proxies))
        return Linear(lines[0].design, np.concatenate([line.coefficients for line in lines], axis=1))

    def projected(self, targets: np.ndarray, columns: Sequence[int] | None) -> Linear:
        """Least squares on the inputs at ``columns``, or a ridge regression on all of them for None."""
        weight, table = self.people.weight, self.inputs.table
        mean = np.average(targets, axis=0, weights=weight)
        if table is None:
            return Linear(None, mean[None])
        design, rows = Design.fit(table), np.flatnonzero(weight)
        rows = rows[:: 1 + len(rows) // _PROJECTED_ROWS]
        terms = np.flatnonzero(np.isin(design.source, design.source if columns is None else columns))
        x, weight = design.transform(table.take(rows))[:, terms], weight[rows]
        center, scale = np.average(x, axis=0, weights=weight), design.scale[terms]
        x, y = (x - center) / scale, (targets[rows] - targets[rows[0]]).reshape(len(rows), -1)
        ridge = (len(terms) if columns is None else 1e-9 * weight.sum()) * np.eye(len(terms))
        slopes = np.linalg.solve(x.T * weight @ x + ridge, x.T * weight @ y) / scale[:, None]
        coefficients = np.zeros((1 + len(design.names), y.shape[1]))
        coefficients[0] = targets[rows[0]].ravel() + np.average(y, axis=0, weights=weight) - center @ slopes
        coefficients[1 + terms] = slopes
        return Linear(design, coefficients.reshape(-1, *mean.shape))

    def _foreseen(self, inputs: Features) -> np.ndarray:
        """What a rule can know of the uses, of shape (bounds, people, arms)."""
        uses = np.array(self._predicted(inputs).swapaxes(0, 1))
        for k, limit in enumerate(self.limits):
            if isinstance(limit, Harm):
                uses[self.owners == k] = self.harms[limit.column](inputs)
        return uses

    def _fit_harms(self, gains: np.ndarray) -> None:
        """Fit each harm's effects, and correct them by doubly robust scores.

        A rule seeks out those whose harm is underestimated. So each arm's correction comes from the people
        who get it at the limits' prices, by models that never saw them.
        """
        first, weight, table = self.first, self.people.weight, require_table(self.inputs, "A limit on harm")
        learner, clip = first.problem.learners(first.nuisance)["outcome"], propensity_floor(first.study, None)
        context, held_out = replace(first.context, workdir=None), {}
        scored = scored_harms(first.study, harm_columns(self.limits), first.nuisances, learner, clip, context)
        for column, rows in scored.items():
            fit = FirstStage(rows.problem, rows.nuisances, context=context).effects
            assert fit is not None
            self.harms[column] = HarmModel(fit.model, np.zeros(gains.shape[1]))
            self.harm_scores[column] = rows.benefits - rows.benefits[:, :1]
            held_out[column] = with_control(fit.held_out(table))
        effects = {column: model(self.inputs) for column, model in self.harms.items()}

        def correct(given: np.ndarray) -> None:
            counted = weight[:, None] * (given + _POOLED_PEOPLE / len(given))
            for column, model in self.harms.items():
                errors = self.harm_scores[column] - effects[column]
                self.harms[column] = model._replace(correction=np.average(errors, axis=0, weights=counted))

        def corrected(tables: dict[str, np.ndarray]) -> People:
            harms = {column: tables[column] + model.correction for column, model in self.harms.items()}
            return replace(self.people, harms=harms)

        correct(np.ones(gains.shape))
        for _ in range(_HARM_ROUNDS):
            uses, bounds, _ = stacked(self.limits, corrected(held_out))
            arms = net_gains(gains, uses, Programme(gains, uses, weight).prices(bounds)).argmax(axis=1)
            correct(np.eye(gains.shape[1])[arms])
        self.people = corrected(effects)


def _gains(first: FirstStage, pilot: Scorer | None) -> np.ndarray:
    """Each arm's effect net of cost, of shape (people, arms)."""
    study = first.study
    if first.effects is not None:
        return first.benefits if study.cost is None else first.benefits - study.cost
    # Robinson's regression of each arm's raw gain on a constant and on the pilot's score.
    sample, gains = first.sample(denoise=False), np.zeros((len(study), study.n_arms))
    scores = np.zeros_like(gains) if pilot is None else arm_scores(pilot, study.tailored)
    for arm in range(1, study.n_arms):
        x = np.column_stack([np.ones(len(study)), scores[:, arm]])
        raw = sample.weight * (sample.rewards[:, arm] - sample.rewards[:, 0])
        gains[:, arm] = x @ np.linalg.lstsq(x.T * sample.overlap_weight @ x, x.T @ raw, rcond=None)[0]
    return gains
