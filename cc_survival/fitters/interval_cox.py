"""The fitter for interval-censored times."""

from collections.abc import Mapping
from copy import copy
from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival.designs.base import Design
from cc_survival.fits.pooling import average, stacked
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.sieve_settings import SieveSettings
from cc_survival.results.contrasts import ContrastMixin
from cc_survival.results.plotting import plot_against_turnbull
from cc_survival.results.prediction import PredictionMixin
from cc_survival.results.risks import RiskMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import MultiplierBootstrap, VarianceStrategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    _fitted: RegressionFit
    _fitted_with_errors: RegressionFit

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
        context: Mapping[str, Any] | None = None,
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
        context : mapping, optional
            The values and functions that a formula names, in the place of the caller's variables.

        Returns
        -------
        self
        """
        if event_col is not None and upper_bound_col is not None:
            raise ValueError(
                "There is no event flag here: equal bounds are an exact time. Leave out event_col."
            )
        return self._fit(
            one_of("the data", X, df),
            one_of("lower_bound_col", y, one_of("lower_bound_col", duration_col, lower_bound_col)),
            one_of("upper_bound_col", event_col, upper_bound_col),
            show_progress,
            formula=formula,
            context=context,
            strata=strata,
            entry_col=entry_col,
            cluster_col=cluster_col,
            weights_col=weights_col,
        )

    fit_interval_censoring = fit

    def _settings(self) -> SieveSettings:
        return SieveSettings(copy(self.degree), copy(self.knots), copy(self.support))

    @property
    def aic_table_(self) -> pd.DataFrame:
        """The weighted ``log_likelihood``, ``AIC``, convergence and ``knots`` of each candidate."""
        return stacked([each.aic_table for each in self._fitted.completed])

    @property
    def degree_(self) -> int:
        """The degree that was used: the highest, if strata or imputations differ."""
        return max(each.degree for each in self._fitted.completed)

    @property
    def knots_(self) -> Any:
        """The times at which the baseline's pieces join; with strata, a dict of them by label."""
        fit = self._fitted
        by_stratum = zip(*(each.model.bases for each in fit.completed), strict=True)
        knots = [
            reduce(np.union1d, (basis.knots.copy() for basis in bases)) for bases in by_stratum
        ]
        if not fit.encoding.strata:
            return knots[0]
        return dict(zip(fit.encoding.stratum_labels, knots, strict=True))

    @property
    def support_(self) -> tuple[float, float]:
        """The times that the baseline covers."""
        starts, ends = zip(*(each.support for each in self._fitted.completed), strict=True)
        return max(starts), min(ends)

    @property
    def log_likelihood_(self) -> float:
        """The design-weighted log-likelihood."""
        return average(each.model.log_likelihood for each in self._fitted.completed)

    @property
    def AIC_(self) -> float:
        """The paper's criterion for the degree. It counts every coefficient of the baseline."""
        return average(each.model.aic for each in self._fitted.completed)

    @property
    def bernstein_coefficients_(self) -> Floats:
        """The Bernstein coefficients of `baseline_cumulative_hazard_`, over `support_`.

        With knots they are its B-spline coefficients, and with strata one follows another.
        """
        fit = self._fitted
        bases = [
            [(basis.degree, *basis.knots) for basis in each.model.bases] for each in fit.completed
        ]
        if any(of_fit != bases[0] for of_fit in bases):
            raise AttributeError(
                "The imputations chose different degrees or knots, so bernstein_coefficients_ "
                "cannot be pooled. Give the fitter one degree."
            )
        return average(each.baseline_coefficients(fit.encoding.center) for each in fit.completed)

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
        by_stratum = zip(*(each.beside_turnbull() for each in self._fitted.completed), strict=True)
        curves = [
            (
                each[0][0],
                _mean_curve([fitted for _, fitted, _ in each]),
                _mean_curve([steps for *_, steps in each]),
            )
            for each in by_stratum
        ]
        return plot_against_turnbull(curves, ax)

    def _default_strategy(self) -> VarianceStrategy:
        return MultiplierBootstrap()


def _mean_curve(curves: list[pd.Series]) -> pd.Series:
    """Return the mean of the imputations' survival curves, at the first one's times."""
    if len(curves) == 1:
        return curves[0]
    times = curves[0].index
    return pd.Series(average(np.interp(times, curve.index, curve) for curve in curves), times)
