"""The fitter for interval-censored times."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._threads import blas_threads_for
from cc_survival.designs.base import Design
from cc_survival.designs.contradictions import warn_of_shifted_entries
from cc_survival.designs.study import outcome_columns
from cc_survival.fits.reliability import warn_if_unreliable
from cc_survival.fits.sieve import SieveFit
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.sieve_options import fit_sieve
from cc_survival.fitters.steps import (
    Problem,
    record_features,
)
from cc_survival.inputs.outcomes import OutcomeColumns
from cc_survival.results.contrasts import ContrastMixin
from cc_survival.results.plotting import plot_against_turnbull
from cc_survival.results.prediction import PredictionMixin
from cc_survival.results.risks import RiskMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import MultiplierBootstrap, VarianceStrategy
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import fix_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _bounds(lower: Any, upper: Any, entry: Any) -> OutcomeColumns:
    return outcome_columns(entry=entry, lower=lower, upper=upper)


class CaseCohortIntervalCoxFitter(
    SummaryMixin, ContrastMixin, PredictionMixin, RiskMixin, ScoreMixin, Fitter
):
    """Cox regression where events are known only to lie between visits (Zhou, Zhou and Cai 2017).

    The cumulative baseline hazard is a rising spline with knots where the cases are or, given
    a `degree`, the paper's Bernstein polynomial. A case is anyone with a finite upper bound.

    Parameters
    ----------
    design : CaseCohort, TwoPhase or FullCohort
    variance : VarianceStrategy, optional
        By default `MultiplierBootstrap`.
    degree : int, list of int or "aic", default "aic"
        The baseline's degree, or those to choose among by AIC. Given `knots`, ``"aic"`` tries 1
        to 3, or with ``knots=0`` the polynomials of degree 3 to 8.
    knots : "auto", int or list of float, default "auto"
        A number of knots, or their times. ``"auto"`` searches for them, unless a `degree` is
        given: then there are none.
    support : (float, float), optional
        The times that the baseline covers. By default, up to the sample's last visit.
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
        knots: Any = "auto",
        support: tuple[float, float] | None = None,
        alpha: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.design = design
        self.variance = variance
        self.degree = degree
        self.knots = knots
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
        strata: Any = None,
        entry_col: Any = None,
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
        formula : str, optional
            The covariates; ``"1"`` gives a curve with none.
        entry_col : str, optional
            When each person, then event-free, came under observation.
        strata, cluster_col, weights_col, show_progress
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
        outcome = {
            "upper": one_of("upper_bound_col", event_col, upper_bound_col),
            "entry": entry_col,
        }
        request = self._request(y, _bounds, outcome, cluster=cluster_col, weights=weights_col)
        problem = Problem.encode(
            request.source.read_for_fit(data, y), request, formula, strata, may_be_empty=True
        )
        warn_of_shifted_entries(problem.study)
        weighting, seed = problem.study.sample.weighting(), fix_seed(self.random_state)
        with blas_threads_for(*problem.X.shape):
            model, aic_table = fit_sieve(
                problem, weighting.weights, self.degree, self.knots, self.support
            )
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
        """The weighted ``log_likelihood``, ``AIC``, convergence and ``knots`` of each candidate."""
        return self._fitted.aic_table.copy()

    @property
    def degree_(self) -> int:
        """The degree that was used."""
        return self._fitted.degree

    @property
    def knots_(self) -> Any:
        """The times at which the baseline's pieces join; with strata, a dict of them by label."""
        fit = self._fitted
        knots = [basis.knots.copy() for basis in fit.model.bases]
        return (
            dict(zip(fit.encoding.stratum_labels, knots, strict=True))
            if fit.encoding.strata
            else knots[0]
        )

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
        """The paper's criterion for the degree. It counts every coefficient of the baseline."""
        return self._fitted.model.aic

    @property
    def bernstein_coefficients_(self) -> Floats:
        """The Bernstein coefficients of `baseline_cumulative_hazard_`, over `support_`.

        With knots they are its B-spline coefficients, and with strata one follows another.
        """
        model = self._fitted.model
        by_stratum = np.split(
            model.increments, np.cumsum([basis.size for basis in model.bases])[:-1]
        )
        return np.concatenate([np.cumsum(own) for own in by_stratum])

    def plot_baseline_fit(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the cohort's fitted survival against the design-weighted Turnbull estimate.

        The fit is averaged over the people of each stratum. Turnbull's estimate assumes no model,
        so a gap between the two shows a baseline that is too stiff.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_against_turnbull(self._fitted.beside_turnbull(), ax)

    def _default_strategy(self) -> VarianceStrategy:
        return MultiplierBootstrap()
