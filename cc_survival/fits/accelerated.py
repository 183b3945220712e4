"""The result of an accelerated hazards fit."""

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
from cc_survival.fits.pooling import barnard_rubin, pooled_chi_squared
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

NOT_IDENTIFIED = (
    "The time scale is not identified when the baseline hazard is constant (exponential), and "
    "only weakly when it is nearly so or events are few. Look at plot_profile() and "
    "plot_hazard(), and consider CaseCohortCoxFitter."
)


@dataclass(frozen=True)
class AcceleratedFit(PseudoLikelihoodFit):
    """The first coefficient rescales time. `profile` is its estimating function."""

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

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the design-weighted partial log-likelihood of a study, on the fitted clock."""
        if not study.sample.case.any():
            return 0.0
        outcome, (layout, weights) = study.follow_up, self.scoring_weights(study, estimator)
        X, coef = self.encode_for_ranks(study.frame)[0], self.model.coef
        data = StretchedData(layout, X, outcome.duration, outcome.event, outcome.entry)
        likelihood = PartialLikelihood(data.rows(coef[0]), weights)
        return likelihood.terms(np.append(-coef[0], coef[1:])).log_likelihood

    def small_sample_effects(self) -> SmallSampleEffects:
        """Measure how far the fit is from the large samples that its theory assumes."""
        model = self.model
        coef = np.append(-model.coef[0], model.coef[1:])
        inverse = invert(model.likelihood.information(coef))
        return self._small_sample_effects(
            coef, model.likelihood.score_influence(coef) @ inverse, inverse, model.bread
        )

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        weight = "log-rank" if self.model.is_log_rank else "weighted in time (log-rank is too flat)"
        return super().facts() | {"estimating function": weight}

    def notes_on(self, reported: CoefficientFit) -> list[str]:
        """Say how the time scale that is `reported` should be read."""
        name, factor = self.names[0], np.exp(reported.model.coef[0])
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

    def axis_key(self, x: Floats, stratum: Any) -> Any:
        """Return the arm: each has its own time axis."""
        return x[0].astype(np.intp)

    @cached_property
    def observed(self) -> ObservedTime:
        """When anybody was at risk, by arm."""
        data = self.model.data
        return ObservedTime(data.exit, data.entry, data.X[:, 0].astype(np.intp))

    def clock_speed(self, X: Floats) -> Floats:
        """Return how fast each encoded subject runs through the baseline hazard."""
        return np.exp(self.model.coef[0] * X[:, 0])

    def risk_score(self, X: Floats, stratum: Ints) -> Floats:
        """Rank encoded subjects by their log cumulative hazard at the horizon."""
        hazard = self.model.cumulative_hazard(X, stratum, np.array([[self.horizon]]))[0]
        return np.log(np.maximum(hazard, np.finfo(float).tiny))


def time_scale_profile(fit: CoefficientFit) -> pd.DataFrame:
    """Return the estimating function at each log time scale, pooled over any imputations.

    Each imputation's profile is interpolated, over the time scales that all of them tried. Its
    ``z`` has a variance of 1, so Rubin's rules pool it, and the result is given as a normal score.
    """
    profiles = [each.profile.dropna() for each in fit.completed]
    if len(profiles) == 1:
        return fit.completed[0].profile
    grid = np.unique(np.concatenate([profile.index for profile in profiles]))
    lowest = max(profile.index[0] for profile in profiles)
    highest = min(profile.index[-1] for profile in profiles)
    grid = grid[(grid >= lowest) & (grid <= highest)]
    score, z, misfit = (
        np.array([np.interp(grid, profile.index, profile[name]) for profile in profiles])
        for name in ("score", "z", "misfit")
    )
    between = (1 + 1 / len(z)) * z.var(axis=0, ddof=1)
    freedom = barnard_rubin(between / (1 + between), len(z), np.inf)
    student = z.mean(axis=0) / np.sqrt(1 + between)
    normal = -np.sign(student) * ndtri(np.maximum(stdtr(freedom, -np.abs(student)), 1e-300))
    columns = {"score": score.mean(axis=0), "z": normal, "misfit": pooled_chi_squared(misfit, 3)}
    return pd.DataFrame(columns, pd.Index(grid, name="coef"))


def time_scale_set(fit: CoefficientFit) -> Ranges:
    """Return the ranges of the log time scale that are not rejected, pooled if imputed."""
    sets = [each.time_scale_set for each in fit.completed]
    if len(sets) == 1:
        return list(sets[0])
    profile = time_scale_profile(fit)
    thetas = profile.index.to_numpy()
    excess = excess_over_limits(profile["z"].to_numpy(), profile["misfit"].to_numpy(), fit.level())
    crossings = np.flatnonzero(np.diff(excess < 0))
    shares = excess[crossings] / (excess[crossings] - excess[crossings + 1])
    edges = (thetas[crossings] + shares * np.diff(thetas)[crossings]).tolist()
    # Beyond what all the imputations tried, nothing is rejected that any of them allows.
    ends = [end for ranges in sets for pair in ranges for end in pair]
    if excess[0] < 0:
        edges.insert(0, min([thetas[0], *ends]))
    if excess[-1] < 0:
        edges.append(max([thetas[-1], *ends]))
    return as_ranges(edges)


def time_scale_doubt(fit: CoefficientFit) -> str | None:
    """Say so if the Wald interval misrepresents the time scales that are not rejected."""
    name, estimate = fit.names[0], fit.model.coef[0]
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
    # Changes of sign right beside the root are the steps of one crossing, not other roots.
    z = time_scale_profile(fit)["z"].dropna()
    crossings = z.index[1:][np.diff(z > 0)]
    cause = "has several roots" if (abs(crossings - estimate) > 0.5).any() else "is flat"
    return (
        f"The estimating function of {name!r} {cause}, so the estimate {estimate:.3g} and its "
        f"interval cannot be trusted. Report time_scale_set_: {_in_words(ranges)}. {NOT_IDENTIFIED}"
    )


def _in_words(ranges: Ranges) -> str:
    return " and ".join(f"{low:.3g} to {high:.3g}" for low, high in ranges) or "none"
