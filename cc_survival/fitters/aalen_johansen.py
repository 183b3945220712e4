"""The Aalen-Johansen fitter."""

from typing import Any, Self

from cc_survival.designs.base import Design
from cc_survival.fits.groups import CurvesFit
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.curve_settings import (
    IncidenceSettings,
    frame_of_arrays,
    is_call_with_arrays,
    read_limit_names,
    refuse_arrays,
)
from cc_survival.results.follow_up import FollowUpMixin
from cc_survival.results.group_incidences import GroupIncidenceMixin
from cc_survival.variance import VarianceStrategy


class CaseCohortAalenJohansenFitter(GroupIncidenceMixin, FollowUpMixin, Fitter):
    """Design-weighted cumulative incidence under competing events, by group.

    Parameters
    ----------
    design : Design
        In a `CaseCohort`, every event is a sampled case unless `case_col` says otherwise.
    variance, alpha, random_state
        As for `CaseCohortKaplanMeierFitter`.

    Attributes
    ----------
    causes_ : list
    event_of_interest_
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
        event_of_interest: Any = None,
        group_col: Any = None,
        entry_col: Any = None,
        id_col: Any = None,
        weights_col: Any = None,
        timeline: Any = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Any = None,
        durations: Any = None,
        event_observed: Any = None,
        entry: Any = None,
        weights: Any = None,
    ) -> Self:
        """Estimate the curves, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Under `FullCohort`, lifelines' ``fit(durations, event_observed, event_of_interest)`` works
        too.

        Parameters
        ----------
        X, y, df, duration_col, group_col, entry_col, id_col, weights_col, timeline
            As for `CaseCohortKaplanMeierFitter.fit`.
        event_col : str
            0 for censoring, and any other number or label for a cause.
        event_of_interest : optional
            The cause that results are for, unless they are given another. By default, 1.
        label : str, optional
            The name of the curve if there are no groups. By default, ``CIF_`` and the cause.
        alpha, ci_labels, durations, event_observed, entry, weights
            As for `CaseCohortKaplanMeierFitter.fit`.

        Returns
        -------
        self
        """
        data = one_of("durations", one_of("the data", X, df), durations)
        y = one_of("event_observed", one_of("duration_col", y, duration_col), event_observed)
        if is_call_with_arrays(data, y):
            # lifelines' third argument
            event_of_interest = one_of("event_of_interest", event_col, event_of_interest)
            arrays = {"duration": data, "event": y, "entry": entry, "weights": weights}
            data, (y, event_col, entry_col, weights_col) = frame_of_arrays(self.design, arrays)
        else:
            refuse_arrays(entry, weights)
        limit_names = read_limit_names(ci_labels, group_col)
        return self._fit(
            data,
            y,
            event_col,
            changes={"settings": IncidenceSettings(limit_names=limit_names, incidence_label=label)},
            event_of_interest=event_of_interest,
            group_col=group_col,
            entry_col=entry_col,
            id_col=id_col,
            weights_col=weights_col,
            timeline=timeline,
            alpha=alpha,
        )

    fit_right_censoring = fit

    def _settings(self) -> IncidenceSettings:
        return IncidenceSettings()
