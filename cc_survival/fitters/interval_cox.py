"""The fitter for interval-censored times."""

from typing import Any, Self

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, weighted_gram
from cc_survival._messages import check_whole_number
from cc_survival._threads import blas_threads_for
from cc_survival.designs.base import Design
from cc_survival.designs.study import outcome_columns
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.steps import (
    Problem,
    record_features,
    warn_of_divergence,
)
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_list
from cc_survival.inputs.identifiability import refuse_collinear, refuse_constant
from cc_survival.inputs.outcomes import OutcomeColumns
from cc_survival.models.sieve.basis import RisingBasis
from cc_survival.models.sieve.model import SieveModel
from cc_survival.results.prediction import PredictionMixin
from cc_survival.results.reliability import warn_if_unreliable
from cc_survival.results.risks import RiskMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.sieve import SieveFit
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import MultiplierBootstrap, VarianceStrategy
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import fix_seed

_AIC_DEGREES = range(3, 9)


def _bounds(lower: Any, upper: Any) -> OutcomeColumns:
    return outcome_columns(lower=lower, upper=upper)


class CaseCohortIntervalCoxFitter(SummaryMixin, PredictionMixin, RiskMixin, ScoreMixin, Fitter):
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
    """

    _fitted: SieveFit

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
        data = one_of("the data", X, df)
        y = one_of("lower_bound_col", y, one_of("lower_bound_col", duration_col, lower_bound_col))
        outcome = {"upper": one_of("upper_bound_col", event_col, upper_bound_col)}
        request = self._request(y, _bounds, outcome, cluster=cluster_col, weights=weights_col)
        problem = Problem.encode(request.source.read_for_fit(data, y), request, formula)
        weighting, seed = problem.study.sample.weighting(), fix_seed(self.random_state)
        with blas_threads_for(*problem.X.shape):
            model, aic_table = self._solve(problem, weighting.weights)
            uncertainty = estimate_uncertainty(
                request.strategy, model, weighting, seed, show_progress
            )
        times = np.union1d(0.0, model.grid)
        self._fitted = SieveFit(
            request, model, weighting, uncertainty, problem.encoding, problem.rows, times, aic_table
        )
        record_features(self, self._fitted, data)
        warn_if_unreliable(self._fitted.verdict())
        return self

    fit_interval_censoring = fit

    @property
    def aic_table_(self) -> pd.DataFrame:
        """The weighted ``log_likelihood``, ``AIC`` and convergence of each degree tried."""
        return self._fitted.aic_table.copy()

    @property
    def degree_(self) -> int:
        """The degree that was used."""
        return self._fitted.model.basis.degree

    @property
    def support_(self) -> tuple[float, float]:
        """The times that the baseline covers."""
        return self._fitted.support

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

    def _solve(self, problem: Problem, weights: Floats) -> tuple[SieveModel, pd.DataFrame]:
        outcome, X, scale = problem.study.intervals, problem.X, problem.scale
        refuse_constant(scale, problem.names)
        refuse_collinear(weighted_gram(X, weights), scale, problem.names)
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
            model = SieveModel(X, outcome.lower, outcome.upper, weights, scale, basis)
            rows.append((model.log_likelihood, model.aic, not model.unsettled.any()))
            if best is None or (model.unsettled.any(), model.aic) < (
                best.unsettled.any(),
                best.aic,
            ):
                best = model
        assert best is not None
        best.degree_was_chosen = len(degrees) > 1
        table = pd.DataFrame(
            rows, pd.Index(degrees, name="degree"), ["log_likelihood", "AIC", "converged"]
        )
        warn_of_divergence(best.unsettled, problem.names)
        return best, table
