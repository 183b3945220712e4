"""The Kaplan-Meier fitter."""

from typing import Any, Self

from cc_survival.designs.base import Design
from cc_survival.fits.groups import CurvesFit
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.curve_settings import (
    CurveSettings,
    frame_of_arrays,
    is_call_with_arrays,
    read_limit_names,
    refuse_arrays,
)
from cc_survival.results.follow_up import FollowUpMixin
from cc_survival.results.group_survival import GroupSurvivalMixin
from cc_survival.variance import VarianceStrategy


class CaseCohortKaplanMeierFitter(GroupSurvivalMixin, FollowUpMixin, Fitter):
    """Design-weighted Kaplan-Meier and Nelson-Aalen curves, by an exposure known for the sampled.

    Tables have a column for each group. Without groups they have lifelines' shapes.

    Parameters
    ----------
    design : Design
    variance : Linearization, HybridBootstrap or MultiplierBootstrap, optional
        By default `Linearization`: Greenwood's variance plus that of sampling.
    alpha : float, default 0.05
        One less the confidence level.
    random_state : int or numpy.random.Generator, optional
        Governs bootstraps and bands.
    """

    _fitted: CurvesFit
    _fitted_with_errors: CurvesFit

    def __init__(
        self,
        design: Design,
        variance: VarianceStrategy | None = None,
        *,
        alpha: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.design = design
        self.variance = variance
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
        group_col: Any = None,
        entry_col: Any = None,
        id_col: Any = None,
        weights_col: Any = None,
        label: str = "KM_estimate",
        timeline: Any = None,
        alpha: float | None = None,
        ci_labels: Any = None,
        durations: Any = None,
        event_observed: Any = None,
        entry: Any = None,
        weights: Any = None,
    ) -> Self:
        """Estimate the curves, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Under `FullCohort`, lifelines' ``fit(durations, event_observed)`` works too.

        Parameters
        ----------
        X, df : DataFrame
            The roster or the sampled rows; or the `X` of ``design.to_xy``.
        y, duration_col : str or DataFrame
            The column of durations; or the `y` of ``design.to_xy``.
        event_col : str, optional
            Without it, every row ends in an event.
        group_col : str or list of str, optional
            A curve is estimated for each value. It may be missing for the unsampled.
        entry_col, id_col, weights_col : str, optional
            As for `CaseCohortCoxFitter.fit`.
        label : str, default "KM_estimate"
            The name of the curve if there are no groups.
        timeline : array, optional
            The times of the tables.
        alpha : float, optional
            In place of the fitter's, for this fit.
        ci_labels : (str, str), optional
            The names of the lower and upper limits, if there are no groups.
        durations, event_observed, entry, weights : array, optional
            The data as lifelines takes them.

        Returns
        -------
        self
        """
        data = one_of("durations", one_of("the data", X, df), durations)
        y = one_of("event_observed", one_of("duration_col", y, duration_col), event_observed)
        if is_call_with_arrays(data, y):
            timeline = one_of("timeline", event_col, timeline)  # lifelines' third argument
            arrays = {"duration": data, "event": y, "entry": entry, "weights": weights}
            data, (y, event_col, entry_col, weights_col) = frame_of_arrays(self.design, arrays)
        else:
            refuse_arrays(entry, weights)
        return self._fit(
            data,
            y,
            event_col,
            changes={"settings": CurveSettings(label, read_limit_names(ci_labels, group_col))},
            group_col=group_col,
            entry_col=entry_col,
            id_col=id_col,
            weights_col=weights_col,
            timeline=timeline,
            alpha=alpha,
        )

    fit_right_censoring = fit

    def _settings(self) -> CurveSettings:
        return CurveSettings()
