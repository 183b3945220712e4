"""The fitter for interval-censored times."""

from typing import Any, Self

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, weighted_gram
from cc_survival._messages import check_whole_number, warn
from cc_survival.designs.designs import Design
from cc_survival.designs.schemes import design_weighting
from cc_survival.designs.study import Study, outcome_columns
from cc_survival.designs.weighting import Weighting
from cc_survival.fitters.base import one_of
from cc_survival.fitters.regression import Problem, warn_of_divergence
from cc_survival.fitters.regression_bands import RegressionFitter
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_list
from cc_survival.inputs.identifiability import refuse_collinear, refuse_constant
from cc_survival.inputs.outcomes import IntervalCensored, OutcomeColumns
from cc_survival.models.bernstein import RisingBasis
from cc_survival.models.interval_likelihood import IntervalLikelihood
from cc_survival.models.sieve import SieveModel
from cc_survival.variance import MultiplierBootstrap, VarianceStrategy

_AIC_DEGREES = range(3, 9)


def _intervals(study: Study) -> IntervalCensored:
    """Return the outcome as intervals. A right-censored `y` has exact times and open ends."""
    outcome = study.outcome
    if isinstance(outcome, IntervalCensored):
        return outcome
    if (
        outcome.entry is not None
        or study.people.id_col is not None
        or (outcome.duration[outcome.event] == 0).any()
    ):
        raise ValueError(
            "The interval-censored fitter has no delayed entry, start-stop rows or events at time "
            "zero. Make y with design.to_xy(df, lower_bound_col=..., upper_bound_col=...)."
        )
    return IntervalCensored(outcome.duration, np.where(outcome.event, outcome.duration, np.inf))


class CaseCohortIntervalCoxFitter(RegressionFitter):
    """Cox regression where events are known only to lie between visits (Zhou, Zhou and Cai 2017).

    The cumulative baseline hazard is a rising Bernstein polynomial. A case is anyone with a
    finite upper bound.

    Parameters
    ----------
    design : CaseCohort, TwoPhase or FullCohort
    variance : VarianceStrategy, optional
        By default `MultiplierBootstrap`.
    degree : int, list of int or "aic", default "aic"
        The polynomial's degree, or those to choose among by AIC. ``"aic"`` tries 3 to 8.
    support : (float, float), optional
        The times that the polynomial covers. By default, the range of the sample's visits.
    alpha : float, default 0.05
        One less the confidence level.
    random_state : int or numpy.random.Generator, optional
        Governs bootstraps and bands.

    Attributes
    ----------
    aic_table_ : DataFrame
        The weighted ``log_likelihood``, ``AIC`` and convergence of each degree that was tried.
    """

    _steps = False

    def __init__(
        self,
        design: Design,
        variance: VarianceStrategy | None = None,
        *,
        degree: Any = "aic",
        support: tuple[float, float] | None = None,
        alpha: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.design = design
        self.variance = variance
        self.degree = degree
        self.support = support
        self.alpha = alpha
        self.random_state = random_state

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        upper_bound_col: Any = None,
        *,
        df: Any = None,
        lower_bound_col: Any = None,
        formula: str | None = None,
        cluster_col: Any = None,
        weights_col: Any = None,
        show_progress: bool = False,
        duration_col: Any = None,
        event_col: Any = None,
    ) -> Self:
        """Fit the model, as ``fit(df, lower_bound_col, upper_bound_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, df : DataFrame or array
            The roster or the sampled rows; or the `X` of ``design.to_xy``.
        y, lower_bound_col : str or DataFrame
            The last time known to be event-free, 0 or NaN if there is none; or the `y` of
            ``design.to_xy``.
        upper_bound_col : str
            The first time known to be after the event, infinite or NaN if there is none. Equal
            bounds are an exact time.
        formula, cluster_col, weights_col, show_progress
            As for `CaseCohortCoxFitter.fit`.
        duration_col, event_col : str, optional
            The lower and upper bounds again, under the names by which lifelines'
            ``k_fold_cross_validation`` passes its two columns.

        Returns
        -------
        self
        """
        self._start_fit()
        if event_col is not None and upper_bound_col is not None:
            raise ValueError(
                "There is no event flag here: equal bounds are an exact time. Leave out event_col."
            )
        self._fit_regression(
            self.design,
            one_of("the data", X, df),
            one_of("lower_bound_col", y, one_of("lower_bound_col", duration_col, lower_bound_col)),
            {"upper": one_of("upper_bound_col", event_col, upper_bound_col)},
            {"cluster": cluster_col, "weights": weights_col},
            formula,
            None,
            show_progress,
        )
        return self

    fit_interval_censoring = fit

    @property
    def degree_(self) -> int:
        """The degree that was used."""
        return self._fitted.model.basis.degree

    @property
    def support_(self) -> tuple[float, float]:
        """The times that the baseline covers."""
        return self._fitted.model.basis.start, self._fitted.model.basis.end

    @property
    def log_likelihood_(self) -> float:
        """The design-weighted log-likelihood."""
        return self._fitted.model.log_likelihood

    @property
    def AIC_(self) -> float:
        """The paper's criterion for the degree. It counts every coefficient of the polynomial."""
        return self._fitted.model.aic

    @property
    def bernstein_coefficients_(self) -> Floats:
        """The Bernstein coefficients of `baseline_cumulative_hazard_`, over `support_`."""
        return np.cumsum(self._fitted.model.increments)

    def _outcome_columns(self, first: Any, **named: Any) -> OutcomeColumns:
        return outcome_columns(lower=first, **named)

    def _default_strategy(self) -> VarianceStrategy:
        return MultiplierBootstrap()

    def _degrees(self, n_visit_times: int) -> list[int]:
        automatic = isinstance(self.degree, str) and self.degree == "aic"
        given = _AIC_DEGREES if automatic else self.degree
        degrees = list(given) if isinstance(given, range) else as_list(given)
        for degree in degrees or [self.degree]:
            check_whole_number("degree, unless it is 'aic' or a list,", degree, 1)
        needed = min(degrees) if automatic else max(degrees)
        if n_visit_times <= needed:
            remedy = (
                f"Use degree={n_visit_times - 1} or less."
                if n_visit_times > 1
                else ("With one visit time, use a regression for a binary outcome instead.")
            )
            raise ValueError(
                f"The bounds hold {n_visit_times} distinct visit times, too few for degree "
                f"{needed}, which needs {needed + 1}. {remedy}"
            )
        return sorted({int(degree) for degree in degrees if degree < n_visit_times})

    def _support(self, visits: Floats) -> tuple[float, float]:
        if self.support is None:
            return float(visits[0]), float(visits[-1])
        ends = read_time_points(self.support, "support")
        if len(ends) != 2 or not (0 <= ends[0] <= visits[0] and visits[-1] <= ends[1] < np.inf):
            raise ValueError(
                f"support={self.support!r} must be (lower, upper), finite, and hold every visit: "
                f"they run from {visits[0]:g} to {visits[-1]:g}."
            )
        return float(ends[0]), float(ends[1])

    def _solve(self, problem: Problem) -> tuple[SieveModel, Weighting]:
        outcome, weighting = _intervals(problem.study), design_weighting(problem.study.sample)
        X, scale = problem.X, problem.scale
        refuse_constant(scale, problem.names)
        refuse_collinear(weighted_gram(X, weighting.weights), scale, problem.names)
        visits = np.union1d(outcome.lower[outcome.lower > 0], outcome.upper[outcome.event])
        degrees, support = self._degrees(len(visits)), self._support(visits)
        if not outcome.lower.any():
            raise ValueError(
                "Every lower bound is zero or missing, so nobody is known to have been event-free "
                "at any time. Give each person's last event-free visit as the lower bound."
            )
        best, rows = None, []
        for degree in degrees:
            basis = RisingBasis(degree, *support)
            model = SieveModel(X, outcome.lower, outcome.upper, weighting.weights, scale, basis)
            rows.append((model.log_likelihood, model.aic, not model.unsettled.any()))
            if best is None or (model.unsettled.any(), model.aic) < (
                best.unsettled.any(),
                best.aic,
            ):
                best = model
        assert best is not None
        best.degree_was_chosen = len(degrees) > 1
        self.aic_table_ = pd.DataFrame(
            rows, pd.Index(degrees, name="degree"), ["log_likelihood", "AIC", "converged"]
        )
        warn_of_divergence(best.unsettled, problem.names)
        return best, weighting

    def _timeline(self, study: Study, model: SieveModel) -> Floats:
        return np.union1d(0.0, model.grid)

    def _check_times(self, times: Floats) -> None:
        start, end = self.support_
        if times.max() > end * (1 + 1e-12):
            raise ValueError(
                f"Time {times.max():g} is past the support of the baseline hazard, which ends at "
                f"{end:g}. The data say nothing there: use earlier times."
            )
        if ((times > 0) & (times < start)).any():
            warn(
                f"Some times lie before the support of the baseline hazard, which starts at "
                f"{start:g}; the cumulative hazard is taken to rise linearly up to there. Use "
                "later times, or fit with a support that starts at 0."
            )

    def _log_likelihood(self, study: Study) -> float:
        outcome, model = _intervals(study), self._fitted.model
        lower, upper = outcome.lower, outcome.upper
        start, end = self.support_
        bounds = np.append(lower[lower > 0], upper[outcome.event])
        if len(bounds) and (bounds.min() < start or bounds.max() > end):
            warn(
                f"Some visits lie outside the support, {start:g} to {end:g}, and are scored at its "
                "ends. In cross-validation, give support= the range of the whole study."
            )
        # An interval that runs past the end says only that the event came after its start.
        upper = np.where(upper > end, np.inf, np.maximum(upper, start))
        lower = np.where(
            (lower < start) & outcome.event, 0.0, np.clip(lower, start * (lower > 0), end)
        )
        X, _ = self._fitted.encoding(study.frame)
        likelihood = IntervalLikelihood(X, lower, upper, model.basis)
        with np.errstate(divide="ignore"):
            return likelihood.value(
                model.point[None], design_weighting(study.sample).weights[None]
            )[0]

    def _model_facts(self) -> dict[str, Any]:
        chosen = " (by AIC)" if len(self.aic_table_) > 1 else ""
        return {
            "method": "Bernstein sieve, with the design's weights",
            "degree": f"{self.degree_}{chosen}",
            "support": "{:g} to {:g}".format(*self.support_),
            "AIC": f"{self.AIC_:.2f}",
        }
