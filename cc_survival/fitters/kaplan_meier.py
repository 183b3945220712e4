"""The Kaplan-Meier fitter."""

from typing import Any, Self

import numpy as np

from cc_survival._messages import quote, warn
from cc_survival.designs.base import Design
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.inputs.columns import read_labels
from cc_survival.inputs.frames import as_list
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.results.curve_bands import CurveBandsMixin
from cc_survival.results.curve_tables import CurveTablesMixin
from cc_survival.results.groups import CurvesFit
from cc_survival.results.reliability import warn_if_unreliable
from cc_survival.variance import VarianceStrategy
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import fix_seed


class CaseCohortKaplanMeierFitter(CurveTablesMixin, CurveBandsMixin, Fitter):
    """Design-weighted Kaplan-Meier and Nelson-Aalen curves, by an exposure known for the sampled.

    Tables have a column for each group. Without groups they have lifelines' shapes.

    Parameters
    ----------
    design : CaseCohort, TwoPhase or FullCohort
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
    ) -> Self:
        """Estimate the curves, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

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

        Returns
        -------
        self
        """
        self._start_fit()
        data, y = one_of("the data", X, df), one_of("duration_col", y, duration_col)
        named = {"event": event_col, "entry": entry_col}
        request = self._request(y, RightCensoredColumns, named, id=id_col, weights=weights_col)
        study = request.source.read_for_fit(data, y)
        sample, outcome, group_cols = study.sample, study.follow_up, as_list(group_col)
        sample.require_size("A Kaplan-Meier curve")
        group, labels = read_labels(study.frame, group_cols, "group_col")
        if (group != group[study.people.first_row][study.person]).any():
            raise ValueError(
                f"Column {quote(group_cols)} (group_col) changes between the rows of one person. "
                "A curve needs a fixed group; model a changing one with CaseCohortCoxFitter."
            )
        order = np.argsort(outcome.duration)
        rows, person = outcome.take(order), study.person[order]
        weighting = sample.weighting()
        model = ProductLimit(
            RiskSets(rows.duration, rows.event, rows.entry, group[order]),
            person,
            weighting.weights,
            sample.count[person],
            sample.by_chance[person],
            greenwood=sample.analysis_weight is None,
        )
        seed = fix_seed(self.random_state)
        uncertainty = estimate_uncertainty(request.strategy, model, weighting, seed, False)
        labels = labels if group_cols else [label]
        timeline = np.union1d(rows.duration, 0.0 if rows.entry is None else rows.entry)
        self._fitted = CurvesFit(
            request,
            model,
            weighting,
            uncertainty,
            group_cols,
            labels,
            timeline,
            study.frame.index[study.people.first_row],
        )
        _warn_of_degenerate_curves(model, labels)
        warn_if_unreliable(self._fitted.verdict())
        return self


def _warn_of_degenerate_curves(model: ProductLimit, labels: list[Any]) -> None:
    for code, label in enumerate(labels):
        survivors = model.survivors[model.risk_sets.own_times(code)]
        if not len(survivors):
            warn(
                f"Group {label!r} has no events, so its curve stays at 1 and has no standard "
                "error or useful limits. Merge it with another group for those."
            )
        elif not survivors[:-1].all():
            warn(
                f"The curve of {label!r} falls to zero early, because everyone at risk failed "
                "before others had entered. Start follow-up later, when more are at risk."
            )
