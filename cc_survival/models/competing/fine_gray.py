"""Fine and Gray's (1999) model of one cause, as a Cox model with weights that vary in time.

Someone with a competing event gets one more row, from then on. Its weight is the chance of being
under observation now over that chance then. That ratio splits into a factor for the row and one for
the time, so the sums stay linear in the rows.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio, running_total
from cc_survival.models.competing.observation import Observation
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.models.steps import CombinedSteps

_NO_THEORY = (
    "Jackknife and Asymptotic have no theory for model='fine-gray'. Use Linearization() or "
    "MultiplierBootstrap()."
)


class SubdistributionRows:
    """The rows of the likelihood. Its slots are the people's, the added rows', and the times'."""

    def __init__(
        self,
        layout: Layout,
        X: Floats,
        follow_up: tuple[Floats, Bools, Floats | None],
        is_cause: Bools,
        stratum: Ints,
    ) -> None:
        (exit, event, entry), slot = follow_up, layout.risk_slot
        self.observation = Observation(exit, event, entry, stratum, slot)
        self.competing = competing = np.flatnonzero(event & ~is_cause)
        self.origin, self.slot = np.append(np.arange(len(exit)), competing), slot
        self.n_people, added = int(slot.max()) + 1, np.arange(len(self.origin)) >= len(exit)
        slots = np.append(slot, self.n_people + np.arange(len(competing)))
        extra = None if layout.extra_case_weight is None else layout.extra_case_weight[self.origin]
        self.rows = rows = Layout(
            slots, slots, layout.efron, layer=added * 1, extra_case_weight=extra
        ).rows(
            X[self.origin],
            np.where(added, exit.max(), exit[self.origin]),
            is_cause[self.origin] & ~added,
            np.append(0 * exit if entry is None else entry, np.maximum(exit[competing], 1e-300)),
            stratum[self.origin],
        )
        sets, self.added = rows.denominators.risk_sets, added[rows.source]
        first = sets.event_time.searchsorted(np.arange(len(sets.times)))
        self.row_of_time = rows.source[sets.event_rows[first]]

    def extend(self, weights: Floats) -> Floats:
        """Return the weight of every slot, from the people's or a block of them."""
        chance = self.observation.chance(weights, np.append(self.competing, self.row_of_time))
        then, now = np.split(chance, [len(self.competing)])
        return np.concatenate(
            [weights, ratio(weights[self.slot[self.competing]], then), 1 + 0 * now, now]
        )


class FineGrayModel:
    """The solved model. Its influence includes that of estimating the chance of observation."""

    def __init__(self, data: SubdistributionRows, weights: Floats, scale: Floats) -> None:
        self._data, self._weights, extended = data, weights, data.extend(weights)
        ones = np.ones(len(data.origin))
        self._cox = CoxModel(
            PartialLikelihood(data.rows, extended), extended, scale, ones, ones > 0
        )
        self.coef, self.solution = self._cox.coef, self._cox.solution

    @cached_property
    def _now(self) -> Floats:
        return self._data.observation.chance(self._weights, self._data.row_of_time)

    @property
    def likelihood(self) -> PartialLikelihood:
        """The weighted likelihood, whose rows go on after a competing event."""
        return self._cox.likelihood

    @cached_property
    def _influence(self) -> Floats:
        return self.score_influence(np.ones(len(self.likelihood.event_weight))) @ self._cox.bread

    def score_influence(self, time: Floats) -> Floats:
        """Return the derivative of the score, with each event's part multiplied by its `time`.

        A person's weight acts directly, through the row that follows their competing event, and
        through the estimated chance of being under observation.
        """
        data, likelihood = self._data, self.likelihood
        sets, terms = data.rows.denominators.risk_sets, likelihood.terms(self.coef)
        by_slot = likelihood.score_influence(self.coef, time)

        # The chance at an event's time multiplies all the added rows in its risk set.
        risk = terms.relative_risk * likelihood.risk_weight * data.added
        sums = sets.at_risk(np.column_stack([risk, data.rows.X * risk[:, None]]))[sets.event_time]
        pull = terms.mean_covariate * sums[:, :1] - sums[:, 1:]
        pull *= (likelihood.term_weight * time / terms.denominator)[:, None]
        of_times = sets.over_events(pull) * self._now[:, None]

        # The chance at a competing event's time divides that person's added row.
        added = slice(data.n_people, data.n_people + len(data.competing))
        of_added_rows = by_slot[added] * self._cox.weights[added, None]
        through_chance = data.observation.influence(
            self._weights,
            np.append(data.row_of_time, data.competing),
            np.vstack([of_times, -of_added_rows]),
        )
        slots = data.slot[data.competing]
        through_added = group_sums(of_added_rows / self._weights[slots, None], slots, data.n_people)
        return by_slot[: data.n_people] + through_added + through_chance

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients for each column of `weights`, with the chances made again."""
        return self._cox.refit(self._data.extend(weights))

    def deletion_influence(self, deletion: Deletion) -> NoReturn:
        """Refuse."""
        raise ValueError(_NO_THEORY)

    def model_based(self) -> NoReturn:
        """Refuse: the weighted likelihood's information is not a variance."""
        raise ValueError(_NO_THEORY)

    def dependent_groups(self, person: Ints) -> None:
        """Return None."""

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return minus the log of one less the incidence, as times by subjects."""
        return self._cox.cumulative_hazard(X, stratum, times)

    def curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return one subject's `cumulative_hazard`, counted from `after` if that is given."""
        plain, data = self._cox.curve(x, stratum, times, after), self._data

        def replicate(weights: Floats, coef: Floats) -> Floats:
            return plain.replicate(data.extend(weights), coef)

        steps = self._steps(plain.steps, stratum, times)
        return replace(plain, replicate=replicate, steps=steps, influence=self.influence)

    def _steps(self, plain: Any, stratum: int, times: Floats) -> CombinedSteps:
        data, observation, ones = self._data, self._data.observation, np.ones(len(times))
        origin, n_times = data.origin[data.rows.source], len(observation.sets.times)
        slot, risk = data.slot[origin], plain.relative_risk
        weighted = risk * self._cox.weights[data.rows.risk_slot] * data.added
        own = replace(plain, risk_slot=slot, relative_risk=risk * ~data.added)
        per_risk, per_weight = plain.per_risk * self._now, weighted / self._weights[slot]
        kept = replace(
            own, relative_risk=per_weight, per_risk=per_risk, per_event=0 * own.per_event
        )

        # The chance at a time u weighs on those who left before it, at each later event.
        mass = np.bincount(
            observation.before[origin], weighted * (plain.risk_sets.stratum == stratum), n_times + 1
        )[:-1]
        window, reach = observation.sets.window(stratum), running_total(per_risk)
        gone, passed = (
            np.cumsum(mass) * window,
            reach[plain.risk_sets.position(stratum, observation.sets.times)],
        )
        at_events = per_risk * plain.risk_sets.at_risk(weighted)
        at_events = np.bincount(observation.before[data.row_of_time], at_events, n_times + 1)[:-1]
        position = observation.sets.position(stratum, times)
        fixed = observation.steps(
            self._weights, gone * passed, -mass * passed - at_events, position
        )
        growing = observation.steps(self._weights, -gone, mass, position)
        terms = [(own, ones), (kept, ones), (fixed, ones), (growing, reach[plain.position])]
        return CombinedSteps(terms, terms[:1])
