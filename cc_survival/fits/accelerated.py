"""The result of an accelerated hazards fit, and the time scales that the data allow.

With a binary treatment Z1 and other covariates Z2, the hazard is

    lambda(t | Z) = lambda_0(t exp(b1 Z1)) exp(b2' Z2)

(Chen and Wang 2000; Ding et al. 2018, whose text writes the factor exp(b1) as beta_1). On the
rescaled clock this is a Cox model with the coefficients (-b1, b2).

The estimating function of b1 may be flat or have several roots, so that Wald's interval misleads.
A fit therefore also keeps the set of b1 that a test made at each b1 does not reject.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr

from cc_survival._arrays import Floats, Ints
from cc_survival.designs.study import Study
from cc_survival.fits.coefficients import CoefficientFit
from cc_survival.fits.cox import PseudoLikelihoodFit
from cc_survival.fits.pooling import SMALLEST_P_VALUE, barnard_rubin, pooled_chi_squared
from cc_survival.fits.reliability import SmallSampleEffects
from cc_survival.models.accelerated.identification import (
    Ranges,
    as_ranges,
    excess_over_limits,
    misrepresents,
)
from cc_survival.models.accelerated.model import AcceleratedHazardsModel
from cc_survival.models.accelerated.time_scale import StretchedData
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.models.solvers.newton import invert
from cc_survival.weights.estimators import Estimator

# The misfit of the arms' curves is a chi-squared statistic of this many scores.
_MISFIT_DF = 3
# Changes of sign this near the root, in b1, are the steps of one crossing and not other roots.
_SAME_ROOT = 0.5

NOT_IDENTIFIED = (
    "The time scale is not identified when the baseline hazard is constant (exponential), and "
    "only weakly when it is nearly so or events are few. Look at plot_profile() and "
    "plot_hazard(), and consider CaseCohortCoxFitter."
)


@dataclass(frozen=True)
class AcceleratedFit(PseudoLikelihoodFit):
    """A fitted accelerated hazards model. Its first coefficient is the log time scale b1.

    Attributes
    ----------
    profile : DataFrame
        For each b1 that was tried: the estimating function (``score``), its standardised value
        (``z``), and a chi-squared statistic that compares the arms' whole curves (``misfit``).
    time_scale_set : list of tuple
        The ranges of b1 that are not rejected.
    unsettled_names : tuple of str
        The coefficients that are heading for infinity.
    """

    model: AcceleratedHazardsModel
    profile: pd.DataFrame
    time_scale_set: Ranges
    unsettled_names: tuple[str, ...] = ()

    @property
    def proportional(self) -> slice:
        """The coefficients that are log hazard ratios."""
        return slice(1, None)

    @property
    def horizon(self) -> float:
        """The last time that both arms support."""
        return min(self.model.time_axis(np.array([arm]), 0).supported[1] for arm in (0, 1))

    @property
    def _cox_coef(self) -> Floats:
        """The coefficients (-b1, b2) of the Cox model on the rescaled clock."""
        return np.append(-self.model.coef[0], self.model.coef[1:])

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the design-weighted partial log-likelihood of a study, on the fitted clock."""
        if not study.sample.case.any():
            return 0.0
        outcome = study.follow_up
        layout, weights = self.scoring_weights(study, estimator)
        X, _ = self.encode_for_ranks(study.frame)
        data = StretchedData(layout, X, outcome.duration, outcome.event, outcome.entry)
        likelihood = PartialLikelihood(data.rows(self.model.coef[0]), weights)
        return likelihood.terms(self._cox_coef).log_likelihood

    def small_sample_effects(self) -> SmallSampleEffects:
        """Measure how far the fit is from the large samples that its theory assumes."""
        likelihood = self.model.likelihood
        coef = self._cox_coef
        inverse_information = invert(likelihood.information(coef))
        influence = likelihood.score_influence(coef) @ inverse_information
        return self._small_sample_effects(coef, influence, inverse_information, self.model.bread)

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        weight = "log-rank" if self.model.is_log_rank else "weighted in time (log-rank is too flat)"
        return super().facts() | {"estimating function": weight}

    def notes_on(self, reported: CoefficientFit) -> list[str]:
        """Say how the time scale that is `reported` should be read."""
        name = self.names[0]
        factor = np.exp(reported.model.coef[0])
        allowed = (
            f"{name}: values of coef not rejected at {100 * (1 - self.level()):g}%: "
            f"{_in_words(time_scale_set(reported))}."
        )
        if time_scale_doubt(reported) is not None:
            allowed += "\nReport these, and not the interval above."
        meaning = (
            f"{name}: exp(coef) is a time-scale factor, not a hazard ratio. The treated have at "
            f"time t\nthe hazard that the untreated have at {factor:.3g} t."
        )
        return [meaning, allowed]

    @property
    def unsettled(self) -> list[str]:
        """The coefficients that are heading for infinity."""
        return list(self.unsettled_names)

    def name_model(self) -> str:
        """Return what a methods paragraph calls the model."""
        return (
            f"an accelerated hazards model (Chen and Wang 2000), in which {self.names[0]} rescales "
            "time,"
        )

    def effects(self) -> list[str]:
        """Say what each exponentiated coefficient is."""
        return ["time-scale factor"] + ["hazard ratio"] * (len(self.names) - 1)

    def label_effects(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """Return a table of coefficients as a plot should label it, and the axis's name."""
        treatment = self.names[0]
        return table.rename({treatment: f"{treatment} (time scale)"}), "HR or time-scale factor"

    def axis_key(self, x: Floats, stratum: Ints) -> Ints:
        """Return the arm: each has its own time axis."""
        return x[0].astype(np.intp)

    @cached_property
    def observed(self) -> ObservedTime:
        """When anybody was at risk, by arm."""
        data = self.model.data
        return ObservedTime(data.exit, data.entry, data.X[:, 0].astype(np.intp))

    def hazard_weights(self) -> tuple[Floats, Floats]:
        """Return each row's weights in a model-free hazard: while at risk, and as an event.

        They are the design's. But a subcohort estimator drops the earlier start-stop rows of the
        cases outside the subcohort, so there the subcohort alone stands for those at risk.
        """
        has_start_stop_rows = "id_col" in self.analysis.source.follow_up_arguments
        if has_start_stop_rows and not self.sample.estimator(self.method).reads_whole_follow_up:
            layout = self.model.data.layout
            return self.model.weights[layout.risk_slot], self.model.weights[layout.event_slot]
        weights = self.sample.weights[self.rows.person]
        return weights, weights

    def clock_speed(self, X: Floats) -> Floats:
        """Return how fast each encoded subject runs through the baseline hazard."""
        return np.exp(self.model.coef[0] * X[:, 0])

    def risk_score(self, X: Floats, stratum: Ints) -> Floats:
        """Rank encoded subjects by their log cumulative hazard at the horizon."""
        hazard = self.model.cumulative_hazard(X, stratum, np.array([[self.horizon]]))[0]
        return np.log(np.maximum(hazard, np.finfo(float).tiny))


def time_scale_profile(fit: CoefficientFit) -> pd.DataFrame:
    """Return the estimating function at each log time scale, pooled over any imputations.

    Each imputation's profile is interpolated, over the time scales that all of them tried.
    """
    if len(fit.completed_fits) == 1:
        return fit.completed_fits[0].profile
    profiles = [completed.profile.dropna() for completed in fit.completed_fits]
    grid = np.unique(np.concatenate([profile.index for profile in profiles]))
    lowest = max(profile.index[0] for profile in profiles)
    highest = min(profile.index[-1] for profile in profiles)
    grid = grid[(grid >= lowest) & (grid <= highest)]

    def on_grid(column: str) -> Floats:
        return np.array([np.interp(grid, profile.index, profile[column]) for profile in profiles])

    columns = {
        "score": on_grid("score").mean(axis=0),
        "z": _pooled_normal_score(on_grid("z")),
        "misfit": pooled_chi_squared(on_grid("misfit"), _MISFIT_DF),
    }
    return pd.DataFrame(columns, pd.Index(grid, name="coef"))


def _pooled_normal_score(z: Floats) -> Floats:
    """Pool statistics of variance 1, with a row for each imputation, by Rubin's rules.

    The pooled statistic is Student's. The result is the normal score that has its p-value.
    """
    m = len(z)
    between = (1 + 1 / m) * z.var(axis=0, ddof=1)
    freedom = barnard_rubin(between / (1 + between), m, np.inf)
    student = z.mean(axis=0) / np.sqrt(1 + between)
    one_tail = np.maximum(stdtr(freedom, -np.abs(student)), SMALLEST_P_VALUE)
    return -np.sign(student) * ndtri(one_tail)


def time_scale_set(fit: CoefficientFit) -> Ranges:
    """Return the ranges of the log time scale that are not rejected, pooled if imputed."""
    sets = [completed.time_scale_set for completed in fit.completed_fits]
    if len(sets) == 1:
        return list(sets[0])
    profile = time_scale_profile(fit)
    grid = profile.index.to_numpy()
    # A time scale is rejected where the excess is not negative. Its zeros are interpolated.
    excess = excess_over_limits(profile["z"].to_numpy(), profile["misfit"].to_numpy(), fit.level())
    crossings = np.flatnonzero(np.diff(excess < 0))
    share_of_step = excess[crossings] / (excess[crossings] - excess[crossings + 1])
    edges = (grid[crossings] + share_of_step * np.diff(grid)[crossings]).tolist()
    # Beyond what all the imputations tried, nothing is rejected that any of them allows.
    ends = [end for ranges in sets for pair in ranges for end in pair]
    if excess[0] < 0:
        edges.insert(0, min([grid[0], *ends]))
    if excess[-1] < 0:
        edges.append(max([grid[-1], *ends]))
    return as_ranges(edges)


def time_scale_doubt(fit: CoefficientFit) -> str | None:
    """Say so if the Wald interval misrepresents the time scales that are not rejected."""
    name = fit.names[0]
    estimate = fit.model.coef[0]
    ranges = time_scale_set(fit)
    half_width = ndtri(1 - fit.level() / 2) * np.sqrt(fit.uncertainty.covariance[0, 0])
    if not misrepresents(estimate, half_width, ranges):
        return None
    if not ranges:
        return (
            f"No time scale of {name!r} makes the arms' whole curves agree, so the model does not "
            "fit and its estimates cannot be trusted. Look at plot_hazard(), and compare the arms "
            "with CaseCohortKaplanMeierFitter."
        )
    z = time_scale_profile(fit)["z"].dropna()
    crossings = z.index[1:][np.diff(z > 0)]
    has_other_roots = (abs(crossings - estimate) > _SAME_ROOT).any()
    trouble = "has several roots" if has_other_roots else "is flat"
    return (
        f"The estimating function of {name!r} {trouble}, so the estimate {estimate:.3g} and its "
        f"interval cannot be trusted. Report time_scale_set_: {_in_words(ranges)}. {NOT_IDENTIFIED}"
    )


def _in_words(ranges: Ranges) -> str:
    return " and ".join(f"{low:.3g} to {high:.3g}" for low, high in ranges) or "none"
