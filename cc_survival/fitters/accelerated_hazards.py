"""The accelerated hazards fitter."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cc_survival._threads import blas_threads_for
from cc_survival.designs.base import Design
from cc_survival.designs.study import Study
from cc_survival.fits.accelerated import AcceleratedFit
from cc_survival.fits.fit import Request
from cc_survival.fits.reliability import warn_if_unreliable
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.steps import (
    Problem,
    choose_estimator,
    record_features,
    warn_of_empty_risk_sets,
)
from cc_survival.fitters.time_scale_search import solve_time_scale, warn_if_unidentified
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.results.contrasts import ContrastMixin
from cc_survival.results.life_tables import smoothed_hazards
from cc_survival.results.plotting import plot_curves, plot_profile
from cc_survival.results.prediction import PredictionMixin
from cc_survival.results.risks import RiskMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import VarianceStrategy
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import Stream, fix_seed, generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = ("ipw", "prentice", "self-prentice")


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

    _fitted: AcceleratedFit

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
    ) -> Self:
        """Fit the model, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, df, y, duration_col, event_col, entry_col, cluster_col, weights_col, show_progress
            As for `CaseCohortCoxFitter.fit`. Time zero must be the start of treatment.
        formula : str, optional
            The proportional covariates. The treatment is included whether or not it is named.

        Returns
        -------
        self
        """
        self._start_fit()
        data, y = one_of("the data", X, df), one_of("duration_col", y, duration_col)
        outcome = {"event": event_col, "entry": entry_col}
        request = self._request(
            y, RightCensoredColumns, outcome, cluster=cluster_col, weights=weights_col
        )
        self._fitted = self._fit_study(
            request.source.read_for_fit(data, y), request, formula, show_progress
        )
        record_features(self, self._fitted, data)
        warn_if_unidentified(self._fitted)
        warn_if_unreliable(self._fitted.verdict())
        return self

    def _fit_study(
        self, study: Study, request: Request, formula: str | None, show_progress: bool
    ) -> AcceleratedFit:
        method, ties, seed = self.method, self.ties, fix_seed(self.random_state)
        estimator = choose_estimator(study, request, method, ties, _METHODS)
        study = study.as_read_by(estimator)
        problem = Problem.encode(study, request, formula, treatment=self._treatment_in(study))
        layout = estimator.layout(study.sample_follow_up, ties, generator(seed, Stream.MODEL))
        weighting = estimator.weighting()
        with blas_threads_for(*problem.X.shape):
            model, profile, ranges = solve_time_scale(
                problem, layout, weighting, request.alpha, may_reweight=method == "ipw"
            )
            warn_of_empty_risk_sets(model.likelihood, method)
            uncertainty = estimate_uncertainty(
                request.strategy, model, weighting, seed, show_progress
            )
        knots = [model.time_axis(np.array([arm]), 0).knots for arm in (0, 1)]
        times = np.concatenate([study.follow_up.duration, *knots])
        return AcceleratedFit(
            request,
            model,
            weighting,
            uncertainty,
            problem.encoding,
            problem.rows,
            times,
            method,
            ties,
            profile,
            ranges,
        )

    def _treatment_in(self, study: Study) -> Any:
        name, columns = self.treatment, study.frame.columns
        by_position = isinstance(name, int) and name not in columns and 0 <= name < len(columns)
        return columns[name] if by_position else name

    @property
    def profile_(self) -> pd.DataFrame:
        """The treatment's estimating function at each log time-scale factor that was tried.

        Its value is ``score``, and its ratio to its standard error is ``z``. ``misfit`` is the
        chi-squared statistic, on 3 degrees of freedom, for the arms' whole curves differing.
        """
        return self._fitted.profile.copy()

    @property
    def time_scale_set_(self) -> list[tuple[float, float]]:
        """The ranges of the log time-scale factor that the data do not reject, at level `alpha`.

        It holds even where the Wald interval does not. An infinite end means that the data set no
        limit, and an empty list that no time scale fits.
        """
        return list(self._fitted.time_scale_set)

    @property
    def time_scale_factor_(self) -> float:
        """How many times faster the hazard runs its course under treatment."""
        return float(np.exp(self._fitted.model.coef[0]))

    @property
    def horizon_(self) -> float:
        """The time at which `predict` ranks people: the last that both arms support."""
        return self._fitted.horizon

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
        fit = self._fitted
        return plot_profile(
            fit.profile["z"], fit.model.coef[0], fit.time_scale_set, fit.level(), fit.names[0], ax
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
        data, sample = fit.model.data, fit.sample
        sample.require_size("A hazard")
        by_arm = RiskSets(data.exit, data.event, data.entry, data.X[:, 0].astype(np.intp))
        labels = pd.Index([0, 1], name=fit.names[0])
        hazards = smoothed_hazards(by_arm, sample.weights[fit.rows.person], labels, bandwidth)
        return plot_curves(hazards, None, ("Time", "Smoothed hazard"), False, ax, **kwargs)
