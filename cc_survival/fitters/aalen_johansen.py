"""The Aalen-Johansen fitter."""

from typing import Any, Self

import numpy as np

from cc_survival.designs.base import Design
from cc_survival.fits.competing import IncidenceFit
from cc_survival.fits.reliability import warn_if_unreliable
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.group_steps import fit_groups, warn_of_degenerate_curves
from cc_survival.fitters.steps import choose_cause
from cc_survival.inputs.outcomes import CompetingColumns
from cc_survival.results.group_incidences import GroupIncidenceMixin
from cc_survival.variance import VarianceStrategy


class CaseCohortAalenJohansenFitter(GroupIncidenceMixin, Fitter):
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

    _fitted: IncidenceFit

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
    ) -> Self:
        """Estimate the curves, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, y, df, duration_col, group_col, entry_col, id_col, weights_col, timeline
            As for `CaseCohortKaplanMeierFitter.fit`.
        event_col : str
            0 for censoring, and any other number or label for a cause.
        event_of_interest : optional
            The cause that results are for, unless they are given another. By default, 1.

        Returns
        -------
        self
        """
        self._start_fit()
        data, y = one_of("the data", X, df), one_of("duration_col", y, duration_col)
        named = {"event": event_col, "entry": entry_col}
        request = self._request(y, CompetingColumns, named, id=id_col, weights=weights_col)
        study = request.source.read_for_fit(data, y)
        causes, interest = choose_cause(study, event_of_interest)
        fit, rows = fit_groups(study, request, group_col, "event-free", timeline, self.random_state)
        cause = np.where(rows.event, 0, -1) if rows.cause is None else rows.cause
        self._fitted = fit.recast(IncidenceFit, cause=cause, causes=causes, interest=interest)
        self.causes_, self.event_of_interest_ = causes, causes[interest]
        warn_of_degenerate_curves(self._fitted.of_cause())
        warn_if_unreliable(self._fitted.verdict())
        return self
