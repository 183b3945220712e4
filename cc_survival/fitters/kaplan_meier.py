"""The Kaplan-Meier fitter."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cc_survival._messages import check_alpha, quote
from cc_survival.designs.base import Design, declaration_of
from cc_survival.designs.source import names_a_column
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.reliability import warn_if_unreliable
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.group_steps import fit_groups, warn_of_degenerate_curves
from cc_survival.inputs.frames import warn_if_misaligned
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.results.curve_bands import CurveBandsMixin
from cc_survival.results.curve_tables import CurveTablesMixin
from cc_survival.results.lifelines_curves import LifelinesCurvesMixin
from cc_survival.variance import VarianceStrategy


class CaseCohortKaplanMeierFitter(CurveTablesMixin, CurveBandsMixin, LifelinesCurvesMixin, Fitter):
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
        self._start_fit()
        data, y = one_of("the data", X, df), one_of("duration_col", y, duration_col)
        data, y = one_of("durations", data, durations), one_of("event_observed", y, event_observed)
        if _is_vector(data) and (y is None or _is_vector(y)):
            arrays = {"duration": data, "event": y, "entry": entry, "weights": weights}
            data, timeline = self._frame_of(arrays), one_of("timeline", event_col, timeline)
            y, event_col, entry_col, weights_col = (
                name if name in data else None for name in arrays
            )
        elif entry is not None or weights is not None:
            raise ValueError("With a DataFrame, name its columns in entry_col and weights_col.")
        if ci_labels is not None and (group_col is not None or len(ci_labels) != 2):
            raise ValueError("ci_labels must be two names, and needs a fit without group_col.")
        named = {"event": event_col, "entry": entry_col}
        request = self._request(y, RightCensoredColumns, named, id=id_col, weights=weights_col)
        request = request if alpha is None else replace(request, alpha=check_alpha(alpha))
        study = request.source.read_for_fit(data, y)
        fit = fit_groups(study, request, group_col, label, timeline, self.random_state)[0]
        self._fitted = replace(fit, limit_names=ci_labels and tuple(ci_labels))
        warn_of_degenerate_curves(fit)
        warn_if_unreliable(self._fitted.verdict())
        return self

    fit_right_censoring = fit

    def _frame_of(self, arrays: dict[str, Any]) -> pd.DataFrame:
        if declaration_of(self.design).columns:
            raise ValueError(
                "Durations and events alone do not say who was sampled. Call fit(df, duration_col, "
                "event_col), with group_col= for a curve in each group."
            )
        given = {name: own for name, own in arrays.items() if own is not None}
        if len({len(own) for own in given.values()}) > 1:
            raise ValueError(f"The arrays for {quote(given)} must have the same length.")
        index = getattr(given["duration"], "index", None)
        for name, own in given.items():
            warn_if_misaligned(getattr(own, "index", None), index, name, "durations")
        return pd.DataFrame({name: pd.Series(own).array for name, own in given.items()})


def _is_vector(values: Any) -> bool:
    if names_a_column(values) or hasattr(values, "columns") or isinstance(values, dict):
        return False
    return np.ndim(values) == 1 and not getattr(np.asarray(values).dtype, "names", None)
