"""What variance strategies, bands and predictions may ask of a model.

A model is a function of one vector of weights. A position in that vector is a *slot*. Under
inverse-probability weighting each person has one slot. Under the subcohort estimators a case
has several, since it counts once as an event and differently in the risk sets.

An estimate's *influence* is its derivative with respect to each weight. A *unit* is a set of slots
that vary together: those of one person, or of one cluster of people. A model's *parameters* are
all that it solves for: its coefficients, and then any others, such as those of a smooth baseline.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Deletion:
    """What a jackknife deletes in turn. Each array has an entry for each slot.

    Attributes
    ----------
    weights : ndarray
        The weights of the fit.
    person : ndarray
        Whose slot it is.
    unit : ndarray
        What is deleted at once: that person, or a group of people.
    share : ndarray
        The part of the weight that goes: less than all, where an entry counts several people.
    whole_stratum : ndarray
        Whether the unit is a whole baseline stratum, and so takes its risk sets with it.
    """

    weights: Floats
    person: Ints
    unit: Ints
    share: Floats
    whole_stratum: Bools


class Model(Protocol):
    """A fitted estimator, seen as a function of the weights."""

    @property
    def coef(self) -> Floats:
        """The coefficients."""

    @property
    def n_parameters(self) -> int:
        """The length of a row of `refit`, which is zero for an estimator in closed form."""

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight: slots by coefficients."""

    def refit(self, weights: Floats) -> Floats:
        """Solve again for each column of `weights`, giving a row of parameters for each.

        `weights` is slots by replicates. A row of the result starts with the coefficients, and is
        NaN if the fit failed.
        """

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence: slots by parameters.

        Summed over a unit with the weights that are deleted, it is what the parameters lose.
        """

    def dependent_groups(self, person: Ints) -> Ints | None:
        """Return the groups of people that a jackknife must delete together, or None if none.

        `person` says whose each slot is. The result has each slot's group, or -1 if it is in none.
        """

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the whole-cohort covariance under the model, and the influence to go with it."""


class PhaseOne(Protocol):
    """The error that a curve would have in the whole cohort, where it has a closed form."""

    def variance(self) -> Floats:
        """Return the variance at each time."""

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Return Gaussian draws: times by `size`."""


class Curve(Protocol):
    """An estimate at a set of times, or any other vector, seen as a function of the weights."""

    @property
    def values(self) -> Floats:
        """The estimate at each time."""

    @property
    def phase_one(self) -> PhaseOne | None:
        """The whole-cohort error, if the model has it in closed form."""

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom of a Student correction, or infinity if none is needed.

        They are finite where the model's tuning, such as an estimated slope, adds noise that the
        influence does not show.
        """

    @property
    def event_size(self) -> Floats | float:
        """How much the latest single event moved the curve; zero for a smooth curve."""

    def tangent(self, change: Floats) -> Floats:
        """Return the first-order response to changes of the weights.

        `change` is slots by columns, and the result is values by columns.
        """

    def under_deletion(self, deletion: Deletion, influence: Floats) -> "Curve":
        """Return the curve as it responds to deletion, given the model's `deletion_influence`."""

    def adjoint(self, mix: Floats, n_slots: int) -> Floats:
        """Return the influence of each slot on linear combinations of the values.

        `mix` is values by combinations, and the result is slots by combinations. This applies the
        transpose of the matrix that `tangent` applies.
        """

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return the sum over the units of their squared influence, for each value.

        `unit` and `scale` have an entry for each slot, and a unit's influence is the sum of its
        slots' influences times their `scale`. So this is the variance if each unit moves its
        weights by `scale` times an independent standard normal.
        """

    def replicate(self, weights: Floats, parameters: Floats) -> Floats:
        """Return the curve under other weights, as values by replicates.

        `weights` is slots by replicates, and `parameters` is what `Model.refit` gives for them.
        """


@dataclass(frozen=True)
class TimeAxis:
    """Where a subject's curve is defined, and where the data support a band.

    Attributes
    ----------
    knots : ndarray
        The times at which a step curve jumps, or a fine grid for a smooth one.
    supported : tuple of float
        The range with enough events, and enough people at risk, for normal theory.
    end : float
        The last time of follow-up.
    informed : ndarray, optional
        The only times at which the data inform the curve, if it is interpolated between them.
    """

    knots: Floats
    supported: tuple[float, float]
    end: float
    informed: Floats | None = None


class RegressionModel(Model, Protocol):
    """A model that predicts a cumulative hazard from centred covariates and a baseline stratum."""

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return the cumulative hazards, as times by subjects.

        `X` has a row, and `stratum` a baseline stratum, for each subject. `times` has one column
        for all the subjects, or one for each.
        """

    def curve(self, x: Floats, stratum: int, times: Floats, after: float | None = None) -> Curve:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return the time axis of one subject's curve."""
