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

G may differ between *censoring groups*, which by default are the baseline strata. The added rows of
one group share their factor for the time, so each group of a baseline stratum is a *layer* of its
own (see `risk_sets.segments`).

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio, running_total
from cc_survival.models.competing.drift import drift_in_score
from cc_survival.models.competing.observation import Observation
from cc_survival.models.cox.deletion import deletion_influence, lost_from_weighted_score
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.models.steps import CombinedSteps, StepInfluence, Term

# An entry at exactly 0 takes in events at 0, at which the person's first row is still at risk.
_JUST_AFTER_ZERO = 1e-300


class SubdistributionRows:
    """The rows of the likelihood: those of the data, and an added one for each competing event.

    The likelihood has more slots than the design. First come the design's, then one for each added
    row, and then each event time's factors: 1 for the data's rows, and G(t-) for each layer of
    added rows.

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
    censoring_group : ndarray, optional
        Each row's censoring group. By default, its baseline stratum.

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
        For each layer of added rows in turn, and each event time of the cause, a row of
        `observation` that is in the layer's censoring group and ends then.
    """

    def __init__(
        self,
        layout: Layout,
        X: Floats,
        follow_up: tuple[Floats, Bools, Floats | None],
        is_cause: Bools,
        stratum: Ints,
        censoring_group: Ints | None = None,
    ) -> None:
        exit, event, entry = follow_up
        n_rows = len(exit)
        self.slot = layout.risk_slot
        self.n_people = int(self.slot.max()) + 1
        group = stratum if censoring_group is None else censoring_group
        layer, group_of_layer = _layers(stratum, group)
        self.competing = np.flatnonzero(event & ~is_cause)
        self.origin = np.append(np.arange(n_rows), self.competing)
        is_added = np.arange(len(self.origin)) >= n_rows

        slots = np.append(self.slot, self.n_people + np.arange(len(self.competing)))
        case_sampling = layout.case_sampling
        if case_sampling is not None:
            case_sampling = case_sampling.take(self.origin)
        extended_layout = Layout(
            risk_slot=slots,
            event_slot=slots,
            efron=layout.efron,
            layer=np.append(np.zeros(n_rows, dtype=np.intp), 1 + layer[self.competing]),
            case_sampling=case_sampling,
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
        case_of_time = self.rows.source[sets.event_rows[first_event_of_time]]
        n_layers = self.rows.denominators.layer.max()
        wanted_group = group_of_layer[:n_layers, stratum[case_of_time]].ravel()
        self.row_of_time = np.tile(case_of_time, n_layers)

        # Where the case is of another group, a probe copies its follow-up into the one wanted.
        needs_probe = wanted_group != group[self.row_of_time]
        copied = np.append(np.arange(n_rows), self.row_of_time[needs_probe])
        self.row_of_time[needs_probe] = np.arange(n_rows, len(copied))
        self.observation = Observation(
            exit[copied],
            event[copied],
            None if entry is None else entry[copied],
            np.append(group, wanted_group[needs_probe]),
            self.slot[copied],
            is_probe=np.arange(len(copied)) >= n_rows,
        )

    @property
    def n_times(self) -> int:
        """The number of the cause's event times."""
        return self.rows.denominators.n_times

    def extend(self, weights: Floats) -> Floats:
        """Return the weights of the likelihood's slots, from a vector or matrix of the design's."""
        chance = self.observation.chance(weights, np.append(self.competing, self.row_of_time))
        at_competing_events, at_event_times = np.split(chance, [len(self.competing)])
        added_weights = ratio(weights[self.slot[self.competing]], at_competing_events)
        ones = np.ones((self.n_times, *weights.shape[1:]))
        return np.concatenate([weights, added_weights, ones, at_event_times])

    def design_slot(self) -> Ints:
        """Return the design's slot that each of the likelihood's belongs to, or 0 for a factor."""
        for_factors = np.zeros(self.n_times + len(self.row_of_time), dtype=np.intp)
        return np.concatenate([np.arange(self.n_people), self.slot[self.competing], for_factors])


def _layers(stratum: Ints, group: Ints) -> tuple[Ints, Ints]:
    """Number the censoring groups within each baseline stratum.

    Return each row's number, and a table of numbers by baseline strata that holds the group. Where
    a stratum has fewer groups than the table has rows, its last group fills the rest.
    """
    n_groups = int(group.max()) + 1
    pairs, pair_of_row = np.unique(stratum * n_groups + group, return_inverse=True)
    bounds = (pairs // n_groups).searchsorted(np.arange(stratum.max() + 2))
    numbers = np.arange(np.diff(bounds).max())[:, None]
    pair_in_table = np.minimum(bounds[:-1] + numbers, bounds[1:] - 1)
    return pair_of_row - bounds[stratum], pairs[pair_in_table] % n_groups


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
    count : ndarray
        How many people each row of the data holds.

    Attributes
    ----------
    coef : ndarray
        The log subdistribution hazard ratios.
    solution : Solution
        Where the solver stopped.
    """

    def __init__(
        self, data: SubdistributionRows, weights: Floats, scale: Floats, count: Floats
    ) -> None:
        self._data = data
        self._weights = weights
        extended_weights = data.extend(weights)
        likelihood = PartialLikelihood(data.rows, extended_weights)
        sampled_at_random = np.ones(len(data.origin), dtype=bool)
        self._cox = CoxModel(
            likelihood, extended_weights, scale, count[data.origin], sampled_at_random
        )
        self.coef = self._cox.coef
        self.solution = self._cox.solution

    @cached_property
    def _now(self) -> Floats:
        """G(t-) at each event time t of the cause, for one layer after another."""
        return self._data.observation.chance(self._weights, self._data.row_of_time)

    @property
    def likelihood(self) -> PartialLikelihood:
        """The weighted likelihood, whose rows go on after a competing event."""
        return self._cox.likelihood

    @cached_property
    def _influence(self) -> Floats:
        score_influence = self.score_influence(np.ones(len(self.likelihood.event_weight)))
        return self._cox.with_feedback(score_influence @ self._cox.bread)

    def score_influence(self, time: Floats) -> Floats:
        """Return the derivative of the score in each weight: slots by coefficients.

        Each event's part of the score is multiplied by its entry of `time`. A person's weight acts
        directly, through their added row, and through the estimate of G.
        """
        by_slot = self._score_influence_by_slot(time)
        return self._for_design_slots(by_slot)

    def score_slope(self, time: Floats) -> Floats:
        """Return minus the score's slope in `coef`, with each event's part times its `time`."""
        return self._cox.score_slope(time)

    def _score_influence_by_slot(self, time: Floats) -> Floats:
        """Return `score_influence` for the likelihood's slots, with G's part in the design's."""
        data = self._data
        by_slot = self._cox.score_influence(time)
        per_log_weight = by_slot * self._cox.weights[:, None]
        # An added row's weight is w / G(s-), so its log falls as log G(s-) rises.
        per_log_chance_then = -per_log_weight[data.n_people :][: len(data.competing)]
        per_log_chance_now = per_log_weight[-len(self._now) :] + self._score_per_log_chance(time)
        by_slot[: data.n_people] += data.observation.influence(
            self._weights,
            rows=np.append(data.row_of_time, data.competing),
            effects=np.vstack([per_log_chance_now, per_log_chance_then]),
        )
        return by_slot

    def _for_design_slots(self, by_slot: Floats) -> Floats:
        """Add the influence of each added row's weight, w / G(s-), to that of its person's w."""
        data = self._data
        slots = data.slot[data.competing]
        added = slice(data.n_people, data.n_people + len(slots))
        per_weight = by_slot[added] * (self._cox.weights[added] / self._weights[slots])[:, None]
        return by_slot[: data.n_people] + group_sums(per_weight, slots, data.n_people)

    def _score_per_log_chance(self, time: Floats) -> Floats:
        """Return the score's derivative in each log G(t-) of `_now`, by coefficients.

        G(t-) multiplies a layer's added rows in the risk set at t, and so moves its mean
        covariates.
        """
        rows = self.likelihood.rows
        segments = rows.denominators.segments
        assert segments is not None
        terms = self.likelihood.terms(self.coef)
        risk = (terms.relative_risk * self.likelihood.risk_weight)[:, None]
        jump = (self.likelihood.term_weight * time / terms.denominator)[:, None]
        over_events = rows.denominators.risk_sets.over_events
        per_factor = segments.per_factor(risk, over_events(jump * terms.mean_covariate))
        per_factor -= segments.per_factor(risk * rows.X, over_events(jump))
        return per_factor[self._data.n_times :] * self._now[:, None]

    def _expected_of_added_rows(self) -> tuple[Ints, Floats]:
        """Return the events that the added rows expect, by when their G is read.

        The first array has rows of `observation`. The second has what each layer expects at each
        event time, and then minus what each added row expects in all, so it adds up to zero.
        """
        data = self._data
        likelihood = self.likelihood
        rows = likelihood.rows
        segments = rows.denominators.segments
        assert segments is not None
        terms = likelihood.terms(self.coef)
        risk = terms.relative_risk * likelihood.risk_weight
        jumps = rows.denominators.risk_sets.over_events(likelihood.term_weight / terms.denominator)
        by_time = segments.per_factor(risk[:, None], jumps[:, None])[data.n_times :, 0] * self._now
        expected = risk * rows.denominators.accumulate(jumps, likelihood.factors)
        by_added_row = np.bincount(rows.source, expected)[len(data.slot) :]
        return np.append(data.row_of_time, data.competing), np.append(by_time, -by_added_row)

    def bias_from_observation(self) -> tuple[Floats, Floats]:
        """Return the bias of `coef` if entry or censoring depends on the covariates (see `drift`).

        The second array is that estimate's influence: slots by coefficients.
        """
        observation = self._data.observation
        rows = self.likelihood.rows
        X = np.zeros((len(observation.slot), len(self.coef)))
        is_data = ~self._data.added
        X[rows.source[is_data]] = rows.X[is_data]
        drift, influence = drift_in_score(
            observation, X, self._weights, *self._expected_of_added_rows()
        )
        return self._cox.bread @ drift, influence @ self._cox.bread

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients for each column of `weights`, with G estimated again."""
        return self._cox.refit(self._data.extend(weights))

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence.

        A person's added row is deleted with them. Their effect on G is taken to first order.
        """
        return self._for_design_slots(self._changes_by_slot(self._with_added_rows(deletion)))

    def _with_added_rows(self, deletion: Deletion) -> Deletion:
        """Return what is deleted, for each of the likelihood's slots."""
        slot = self._data.design_slot()
        return Deletion(
            self._cox.weights,
            deletion.person[slot],
            deletion.unit[slot],
            deletion.share[slot],
            deletion.whole_stratum[slot],
        )

    def _changes_by_slot(self, deletion: Deletion) -> Floats:
        """Return `deletion_influence` for the likelihood's slots."""
        score_influence = self._score_influence_by_slot(np.ones(len(self.likelihood.event_weight)))
        return self._cox.with_feedback(
            deletion_influence(
                self.likelihood, self.coef, score_influence, self._cox.bread, deletion
            )
        )

    def lost_from_score(self, time: Floats, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of `score_influence`."""
        extended = self._with_added_rows(deletion)
        by_slot = lost_from_weighted_score(
            self.likelihood,
            self.coef,
            time,
            self._score_influence_by_slot(time),
            self._changes_by_slot(extended),
            extended,
        )
        return self._for_design_slots(by_slot)

    def replicate_score(self, time: Floats, weights: Floats, coef: Floats) -> Floats:
        """Return the score for each column of `weights` and the matching row of `coef`."""
        return self._cox.replicate_score(time, self._data.extend(weights), coef)

    def model_based(self) -> NoReturn:
        """Raise an error, since the weighted likelihood's information is not a variance."""
        raise ValueError(
            "Asymptotic has no theory for model='fine-gray'. Use Linearization(), Jackknife() or "
            "MultiplierBootstrap()."
        )

    def dependent_groups(self, person: Ints) -> Ints | None:
        """Return, for each slot, its person's tiny baseline stratum or -1; or None if none is."""
        groups = self._cox.dependent_groups(person[self._data.design_slot()])
        return None if groups is None else groups[: len(person)]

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

        ones = np.ones(len(times))
        terms = [(direct, ones)]

        risk = relative_risk * self._cox.weights[data.rows.risk_slot]
        layer = data.rows.denominators.layer
        in_stratum = direct.risk_sets.stratum == stratum
        for code in np.unique(layer[data.added & in_stratum]):
            added_risk = risk * (layer == code) * in_stratum
            of_layer = slice((code - 1) * data.n_times, code * data.n_times)
            through_added_rows = replace(
                direct,
                relative_risk=added_risk / self._weights[slot],
                per_risk=cox_steps.per_risk * self._now[of_layer],
                per_event=np.zeros_like(direct.per_event),
            )
            terms.append((through_added_rows, ones))
            terms += self._steps_through_chance(
                through_added_rows, added_risk, data.row_of_time[of_layer], stratum, times
            )
        return CombinedSteps(terms, leading=[(direct, ones)])

    def _steps_through_chance(
        self,
        added_steps: StepInfluence,
        added_risk: Floats,
        row_of_time: Ints,
        stratum: int,
        times: Floats,
    ) -> list[Term]:
        """Return the two terms by which a curve responds to one censoring group's G.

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

        origin = data.origin[data.rows.source]
        group = observation.sets.stratum[origin[added_risk.argmax()]]
        new_risk = total_by_time(origin, added_risk)
        R = np.cumsum(new_risk) * observation.sets.window(group)
        B = running_total(added_steps.per_risk)
        B_at_u = B[cause_sets.position(stratum, observation.sets.times)]
        B_at_t = B[added_steps.position]
        fall_per_log_chance = total_by_time(
            row_of_time, added_steps.per_risk * cause_sets.at_risk(added_risk)
        )

        position = observation.sets.position(group, times)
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
