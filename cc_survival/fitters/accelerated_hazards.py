"""The accelerated hazards fitter."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cc_survival.designs.base import Design
from cc_survival.fits.accelerated import time_scale_profile, time_scale_set
from cc_survival.fits.pooling import average
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.accelerated_settings import OFFERED_METHODS, AcceleratedSettings
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.steps import (
    check_method,
)
from cc_survival.models.accelerated.time_scale import StretchedData
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.results.contrasts import ContrastMixin
from cc_survival.results.life_tables import smoothed_hazards
from cc_survival.results.plotting import plot_curves, plot_profile
from cc_survival.results.prediction import PredictionMixin
from cc_survival.results.risks import RiskMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import VarianceStrategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CaseCohortAcceleratedHazardsFitter(
    SummaryMixin, ContrastMixin, PredictionMixin, RiskMixin, ScoreMixin, Fitter
):
    """Accelerated hazards regression (Chen and Wang 2000; Ding et al. 2018).

    The hazard is ``h0(t * exp(b1 * treatment)) * exp(b2 @ covariates)``. The treatment runs the
    hazard's clock faster or slower, so the arms start alike and their curves may cross. The
    baseline frames describe the untreated, and the partial hazard leaves the treatment out.

    Parameters
    ----------
    design : Design
    variance : VarianceStrategy, optional
        By default `Linearization`.
    treatment : str or int
        The binary column that rescales time, or its position if `X` is an array.
    method : {"ipw", "prentice", "self-prentice"}, default "ipw"
        The design's own weights, or the paper's equations (6) and (10). Where the log-rank
        function cannot identify the time scale, ``"ipw"`` tries one that is weighted in time.
    ties : {"efron", "breslow"}, default "efron"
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
        treatment: Any,
        method: str = "ipw",
        ties: str = "efron",
        alpha: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.design = design
        self.variance = variance
        self.treatment = treatment
        self.method = method
        self.ties = ties
        self.alpha = alpha
        self.random_state = random_state

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        event_col: Any = None,
        *,
        df: Any = None,
        duration_col: Any = None,
        entry_col: Any = None,
        formula: str | None = None,
        cluster_col: Any = None,
        weights_col: Any = None,
        show_progress: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit the model, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, df, y, duration_col, event_col, entry_col, cluster_col, weights_col, show_progress
            As for `CaseCohortCoxFitter.fit`. Time zero must be the start of treatment.
        formula : str, optional
            The proportional covariates. The treatment is included whether or not it is named.
        context : mapping, optional
            The values and functions that a formula names, in the place of the caller's variables.

        Returns
        -------
        self
        """
        return self._fit(
            one_of("the data", X, df),
            one_of("duration_col", y, duration_col),
            event_col,
            show_progress,
            entry_col=entry_col,
            formula=formula,
            context=context,
            cluster_col=cluster_col,
            weights_col=weights_col,
        )

    def _settings(self) -> AcceleratedSettings:
        check_method(self.method, self.ties, OFFERED_METHODS)
        return AcceleratedSettings(self.treatment, self.method, self.ties)

    @property
    def profile_(self) -> pd.DataFrame:
        """The treatment's estimating function at each log time-scale factor that was tried.

        Its value is ``score``, and its ratio to its standard error is ``z``. ``misfit`` is the
        chi-squared statistic, on 3 degrees of freedom, for the arms' whole curves differing.
        """
        return time_scale_profile(self._fitted).copy()

    @property
    def time_scale_set_(self) -> list[tuple[float, float]]:
        """The ranges of the log time-scale factor that the data do not reject, at level `alpha`.

        It holds even where the Wald interval does not. An infinite end means that the data set no
        limit, and an empty list that no time scale fits.
        """
        return time_scale_set(self._fitted_with_errors)

    @property
    def time_scale_factor_(self) -> float:
        """How many times faster the hazard runs its course under treatment."""
        return float(np.exp(self._fitted.model.coef[0]))

    @property
    def horizon_(self) -> float:
        """The time at which `predict` ranks people: the last that both arms support."""
        return min(each.horizon for each in self._fitted.completed)

    def score(
        self,
        X: Any,
        y: Any = None,
        scoring_method: str = "concordance_index",
        sample_weight: Any = None,
    ) -> float:
        """Score the fit on data, with the design's weights. Higher is better.

        Curves that cross have no one order, so `predict` ranks people by their log cumulative
        hazard at `horizon_`, and the concordance is that of this ranking.

        Parameters
        ----------
        X, y, sample_weight
            As for `CaseCohortCoxFitter.score`.
        scoring_method : {"concordance_index", "log_likelihood"}, default "concordance_index"
            The second is the partial likelihood on the fitted clock. The time scale does not
            maximise it, so it cannot compare fits whose time scales differ.

        Returns
        -------
        float
        """
        return super().score(X, y, scoring_method, sample_weight)

    def plot_profile(self, ax: "Axes | None" = None) -> "Axes":
        """Plot `profile_`, and mark `time_scale_set_`.

        A well-identified time scale crosses the shaded strip once, steeply.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fitted_with_errors
        z = time_scale_profile(fit)["z"]
        return plot_profile(
            z, fit.model.coef[0], time_scale_set(fit), fit.level(), fit.names[0], ax
        )

    def plot_hazard(
        self, bandwidth: float | None = None, ax: "Axes | None" = None, **kwargs: Any
    ) -> "Axes":
        """Plot each arm's smoothed, design-weighted hazard. It does not use the model.

        Parameters
        ----------
        bandwidth : float, optional
            The half-width of the kernel. By default, a fifth of the span of the events.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fitted
        fit.sample.require_size("A hazard")
        labels = pd.Index([0, 1], name=fit.names[0])
        weights = fit.sample.weights[fit.rows.person]

        def smoothed(data: StretchedData) -> pd.DataFrame:
            by_arm = RiskSets(data.exit, data.event, data.entry, data.X[:, 0].astype(np.intp))
            return smoothed_hazards(by_arm, weights, labels, bandwidth)

        hazards = average(smoothed(each.model.data) for each in fit.completed)
        return plot_curves(hazards, None, ("Time", "Smoothed hazard"), False, ax, **kwargs)
