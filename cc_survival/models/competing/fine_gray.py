"""Fine and Gray's (1999) model of one cause, as a Cox model with weights that vary in time.

The model for the cause's cumulative incidence F is::

    -log{1 - F(t | x)} = Lambda_0(t) exp(beta' x).

It is fitted by a partial likelihood in which someone with a competing event at time s stays in the
risk sets. At a later time t, their weight w is replaced by::

    w G(t-) / G(s-),

where G is the chance of being under observation (see `observation`). So that person gets an *added
row*, which starts at s. Its weight splits into a factor w / G(s-) for the row and a factor G(t-)
for the time, which keeps the sums linear in the rows. G is estimated from the same weights, and the
influence allows for that.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio, running_total
from cc_survival.models.competing.observation import Observation
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.models.steps import CombinedSteps, StepInfluence, Term

_NO_THEORY = (
    "Jackknife and Asymptotic have no theory for model='fine-gray'. Use Linearization() or "
    "MultiplierBootstrap()."
)
# An entry at exactly 0 takes in events at 0, at which the person's first row is still at risk.
_JUST_AFTER_ZERO = 1e-300


class SubdistributionRows:
    """The rows of the likelihood: those of the data, and an added one for each competing event.

    The likelihood has more slots than the design. First come the design's, then one for each added
    row, and then each event time's factor: 1 for the data's rows, and G(t-) for the added rows.

    Parameters
    ----------
    layout : Layout
        How the estimator would lay out a Cox model of the data.
    X : ndarray
        The data's rows by covariates.
    follow_up : tuple of ndarray
        Each row's exit, whether it ends in an event of any cause, and its entry or None.
    is_cause : ndarray
        Whether each row ends in the cause that is modelled.
    stratum : ndarray
        Each row's baseline stratum.

    Attributes
    ----------
    observation : Observation
        The chance G.
    competing : ndarray
        The rows of the data that end in a competing event.
    origin : ndarray
        For each of the data's rows and then each added row, the row of the data that it copies.
    slot : ndarray
        The design's slot for each row of the data.
    n_people : int
        The number of the design's slots.
    rows : CoxRows
        The likelihood's rows.
    added : ndarray
        Whether each of `rows` is an added one.
    row_of_time : ndarray
        For each event time of the cause, a row of the data that fails then.
    """

    def __init__(
        self,
        layout: Layout,
        X: Floats,
        follow_up: tuple[Floats, Bools, Floats | None],
        is_cause: Bools,
        stratum: Ints,
    ) -> None:
        exit, event, entry = follow_up
        n_rows = len(exit)
        self.slot = layout.risk_slot
        self.n_people = int(self.slot.max()) + 1
        self.observation = Observation(exit, event, entry, stratum, self.slot)
        self.competing = np.flatnonzero(event & ~is_cause)
        self.origin = np.append(np.arange(n_rows), self.competing)
        is_added = np.arange(len(self.origin)) >= n_rows

        slots = np.append(self.slot, self.n_people + np.arange(len(self.competing)))
        extra_case_weight = layout.extra_case_weight
        if extra_case_weight is not None:
            extra_case_weight = extra_case_weight[self.origin]
        extended_layout = Layout(
            risk_slot=slots,
            event_slot=slots,
            efron=layout.efron,
            layer=is_added.astype(int),
            extra_case_weight=extra_case_weight,
        )
        data_entry = np.zeros(n_rows) if entry is None else entry
        added_entry = np.maximum(exit[self.competing], _JUST_AFTER_ZERO)
        self.rows = extended_layout.rows(
            X[self.origin],
            np.where(is_added, exit.max(), exit[self.origin]),
            is_cause[self.origin] & ~is_added,
            np.append(data_entry, added_entry),
            stratum[self.origin],
        )
        self.added = is_added[self.rows.source]

        sets = self.rows.denominators.risk_sets
        first_event_of_time = sets.event_time.searchsorted(np.arange(len(sets.times)))
        self.row_of_time = self.rows.source[sets.event_rows[first_event_of_time]]

    def extend(self, weights: Floats) -> Floats:
        """Return the weights of the likelihood's slots, from a vector or matrix of the design's."""
        chance = self.observation.chance(weights, np.append(self.competing, self.row_of_time))
        at_competing_events, at_event_times = np.split(chance, [len(self.competing)])
        added_weights = ratio(weights[self.slot[self.competing]], at_competing_events)
        return np.concatenate(
            [weights, added_weights, np.ones_like(at_event_times), at_event_times]
        )


class FineGrayModel:
    """The fitted model of one cause, which is a part of a `CompetingModel`.

    Parameters
    ----------
    data : SubdistributionRows
        The rows of the likelihood.
    weights : ndarray
        The weight of each of the design's slots.
    scale : ndarray
        The spread of each covariate.

    Attributes
    ----------
    coef : ndarray
        The log subdistribution hazard ratios.
    solution : Solution
        Where the solver stopped.
    """

    def __init__(self, data: SubdistributionRows, weights: Floats, scale: Floats) -> None:
        self._data = data
        self._weights = weights
        extended_weights = data.extend(weights)
        likelihood = PartialLikelihood(data.rows, extended_weights)
        count = np.ones(len(data.origin))
        sampled_at_random = np.ones(len(data.origin), dtype=bool)
        self._cox = CoxModel(likelihood, extended_weights, scale, count, sampled_at_random)
        self.coef = self._cox.coef
        self.solution = self._cox.solution

    @cached_property
    def _now(self) -> Floats:
        """G(t-) at each event time t of the cause."""
        return self._data.observation.chance(self._weights, self._data.row_of_time)

    @property
    def likelihood(self) -> PartialLikelihood:
        """The weighted likelihood, whose rows go on after a competing event."""
        return self._cox.likelihood

    @cached_property
    def _influence(self) -> Floats:
        return self.score_influence(np.ones(len(self.likelihood.event_weight))) @ self._cox.bread

    def score_influence(self, time: Floats) -> Floats:
        """Return the derivative of the score in each weight: slots by coefficients.

        Each event's part of the score is multiplied by its entry of `time`. A person's weight acts
        directly, through their added row, and through the estimate of G.
        """
        data = self._data
        by_slot = self.likelihood.score_influence(self.coef, time)
        direct = by_slot[: data.n_people]

        # An added row's weight is w / G(s-), so this is the derivative in log w and in -log G(s-).
        added_slots = slice(data.n_people, data.n_people + len(data.competing))
        per_log_weight = by_slot[added_slots] * self._cox.weights[added_slots, None]
        slots = data.slot[data.competing]
        per_weight = per_log_weight / self._weights[slots, None]
        through_added_rows = group_sums(per_weight, slots, data.n_people)

        through_chance = data.observation.influence(
            self._weights,
            rows=np.append(data.row_of_time, data.competing),
            effects=np.vstack([self._score_per_log_chance(time), -per_log_weight]),
        )
        return direct + through_added_rows + through_chance

    def _score_per_log_chance(self, time: Floats) -> Floats:
        """Return the score's derivative in log G(t-), as event times by coefficients.

        G(t-) multiplies all the added rows in the risk set at t, and so moves its mean covariates.
        """
        data = self._data
        likelihood = self.likelihood
        sets = data.rows.denominators.risk_sets
        terms = likelihood.terms(self.coef)
        added_risk = terms.relative_risk * likelihood.risk_weight * data.added
        sums = sets.at_risk(np.column_stack([added_risk, data.rows.X * added_risk[:, None]]))
        sums = sums[sets.event_time]
        by_event = terms.mean_covariate * sums[:, :1] - sums[:, 1:]
        by_event *= (likelihood.term_weight * time / terms.denominator)[:, None]
        return sets.over_events(by_event) * self._now[:, None]

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients for each column of `weights`, with G estimated again."""
        return self._cox.refit(self._data.extend(weights))

    def deletion_influence(self, deletion: Deletion) -> NoReturn:
        """Raise an error, since there is no jackknife for this model."""
        raise ValueError(_NO_THEORY)

    def model_based(self) -> NoReturn:
        """Raise an error, since the weighted likelihood's information is not a variance."""
        raise ValueError(_NO_THEORY)

    def dependent_groups(self, person: Ints) -> None:
        """Return None, since no groups are needed without a jackknife."""

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return -log(1 - F), as times by subjects."""
        return self._cox.cumulative_hazard(X, stratum, times)

    def curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return one subject's `cumulative_hazard`, counted from `after` if that is given."""
        cox_curve = self._cox.curve(x, stratum, times, after)
        assert isinstance(cox_curve.steps, StepInfluence)

        def replicate(weights: Floats, coef: Floats) -> Floats:
            return cox_curve.replicate(self._data.extend(weights), coef)

        steps = self._steps(cox_curve.steps, stratum, times)
        return replace(cox_curve, replicate=replicate, steps=steps, influence=self.influence)

    def _steps(self, cox_steps: StepInfluence, stratum: int, times: Floats) -> CombinedSteps:
        """Turn a curve's direct response to the likelihood's weights into one to the design's.

        As in `score_influence`, a weight acts directly, through an added row, and through G.
        """
        data = self._data
        slot = data.slot[data.origin[data.rows.source]]
        relative_risk = cox_steps.relative_risk
        direct = replace(cox_steps, risk_slot=slot, relative_risk=relative_risk * ~data.added)

        added_risk = relative_risk * self._cox.weights[data.rows.risk_slot] * data.added
        through_added_rows = replace(
            direct,
            relative_risk=added_risk / self._weights[slot],
            per_risk=cox_steps.per_risk * self._now,
            per_event=np.zeros_like(direct.per_event),
        )
        through_chance = self._steps_through_chance(through_added_rows, added_risk, stratum, times)

        ones = np.ones(len(times))
        terms = [(direct, ones), (through_added_rows, ones), *through_chance]
        return CombinedSteps(terms, leading=[(direct, ones)])

    def _steps_through_chance(
        self, added_steps: StepInfluence, added_risk: Floats, stratum: int, times: Floats
    ) -> list[Term]:
        """Return the two terms by which a curve responds to the estimate of G.

        Let B(t) be the running sum of `added_steps.per_risk`, and R(u) the total `added_risk` of
        those whose competing event came by time u. A jump of log G at u scales the weights of just
        those people from then on, so it moves the curve at t by ``R(u) B(u) - R(u) B(t)``. The
        first part is fixed once u has passed, and the second grows with B(t).

        With delayed entry, log Y(u) also enters: it divides the added rows that start at u, and
        multiplies all that are at risk at an event at u.
        """
        data = self._data
        observation = data.observation
        cause_sets = added_steps.risk_sets
        n_times = len(observation.sets.times)

        def total_by_time(data_rows: Ints, values: Floats) -> Floats:
            """Sum values at the time of `observation.sets` that is at or next after each exit."""
            return np.bincount(observation.before[data_rows], values, n_times + 1)[:-1]

        in_stratum = cause_sets.stratum == stratum
        new_risk = total_by_time(data.origin[data.rows.source], added_risk * in_stratum)
        R = np.cumsum(new_risk) * observation.sets.window(stratum)
        B = running_total(added_steps.per_risk)
        B_at_u = B[cause_sets.position(stratum, observation.sets.times)]
        B_at_t = B[added_steps.position]
        fall_per_log_chance = total_by_time(
            data.row_of_time, added_steps.per_risk * cause_sets.at_risk(added_risk)
        )

        position = observation.sets.position(stratum, times)
        fixed = observation.steps(
            self._weights,
            per_log_jump=R * B_at_u,
            per_log_size=-new_risk * B_at_u - fall_per_log_chance,
            position=position,
        )
        growing = observation.steps(
            self._weights, per_log_jump=-R, per_log_size=new_risk, position=position
        )
        return [(fixed, np.ones(len(times))), (growing, B_at_t)]
