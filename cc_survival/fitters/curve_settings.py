"""From a study to a product-limit curve for each group."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cc_survival._messages import quote
from cc_survival.checks.runner import warn_of
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.base import Design, declaration_of
from cc_survival.designs.source import names_a_column
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis, ModelSettings
from cc_survival.fits.competing import IncidenceFit
from cc_survival.fits.findings import Log
from cc_survival.fits.groups import CurvesFit
from cc_survival.fitters.steps import choose_cause, read_groups
from cc_survival.inputs.outcomes import CompetingColumns
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.weights.estimators import Estimator


@dataclass(frozen=True)
class CurveSettings(ModelSettings):
    """The `label` of a curve with no groups, and any names for its limits."""

    label: Any = "KM_estimate"
    limit_names: tuple[str, str] | None = None

    strata_argument: ClassVar[str] = "group_col"

    def complete_terms(self, analysis: Analysis, study: Study) -> None:
        """Return None: a curve has no terms."""

    def estimator(self, analysis: Analysis, study: Study) -> Estimator:
        """Return the design's own way of weighting, if it has weights for people."""
        study.sample.require_size(analysis.fitter_name)
        return super().estimator(analysis, study)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> CurvesFit:
        """Return the curves of any event. Their rows are in the order of the durations."""
        sample, group_cols = study.sample, list(analysis.strata)
        group, labels = read_groups(study, group_cols, "group_col", log)
        if (group != group[study.people.first_row][study.person]).any():
            raise ValueError(
                f"Column {quote(group_cols)} (group_col) changes between the rows of one person. "
                "A curve needs a fixed group; model a changing one with CaseCohortCoxFitter."
            )
        order = np.argsort(study.follow_up.duration)
        rows = study.follow_up.take(order)
        person = study.person[order]
        weighting = sample.weighting()
        model = ProductLimit(
            RiskSets(rows.duration, rows.event, rows.entry, group[order]),
            person,
            weighting.weights,
            sample.count[person],
            sample.sampled_at_random[person],
            greenwood=sample.analysis_weight is None,
        )
        return CurvesFit(
            analysis,
            model,
            weighting,
            estimate_uncertainty(analysis.strategy, model, weighting, analysis.seed, False),
            group_cols,
            labels if group_cols else [self.label],
            timeline=np.union1d(rows.duration, 0.0 if rows.entry is None else rows.entry),
            people=study.frame.index[study.people.first_row],
            limit_names=self.limit_names,
        )


@dataclass(frozen=True)
class IncidenceSettings(CurveSettings):
    """The same for competing events. The user may give the incidence an `incidence_label`."""

    label: Any = "event-free"
    incidence_label: Any = None

    takes_causes: ClassVar[bool] = True

    def outcome_columns(self, first: Any, second: Any, entry: Any) -> CompetingColumns:
        """Return the outcome that two columns and an entry make."""
        return CompetingColumns(first, second, entry)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> IncidenceFit:
        """Return the curves of any event, with the cause of each."""
        causes, interest = choose_cause(study, analysis.event_of_interest)
        rows = study.follow_up.take(np.argsort(study.follow_up.duration))
        return (
            super()
            .solve(analysis, study, estimator, log, show_progress)
            .recast(
                IncidenceFit,
                cause=np.where(rows.event, 0, -1) if rows.cause is None else rows.cause,
                causes=causes,
                interest=interest,
                incidence_label=self.incidence_label,
            )
        )


def read_limit_names(ci_labels: Any, group_col: Any) -> tuple[str, str] | None:
    """Return lifelines' ``ci_labels``, having checked them."""
    if ci_labels is None:
        return None
    if group_col is not None or len(ci_labels) != 2:
        raise ValueError("ci_labels must be two names, and needs a fit without group_col.")
    return ci_labels[0], ci_labels[1]


def is_call_with_arrays(first: Any, second: Any) -> bool:
    """Tell whether `fit` was given durations and events, as lifelines takes them."""
    return _is_vector(first) and (second is None or _is_vector(second))


def _is_vector(values: Any) -> bool:
    if names_a_column(values) or hasattr(values, "columns") or isinstance(values, dict):
        return False
    return np.ndim(values) == 1 and not getattr(np.asarray(values).dtype, "names", None)


def frame_of_arrays(design: Design, arrays: dict[str, Any]) -> tuple[pd.DataFrame, list[Any]]:
    """Return lifelines' arrays as a frame, and the name of each one's column or else None."""
    if isinstance(design, Design) and declaration_of(design).columns:
        raise ValueError(
            "Durations and events alone do not say who was sampled. Call fit(df, duration_col, "
            "event_col), with group_col= for a curve in each group."
        )
    given = {name: values for name, values in arrays.items() if values is not None}
    if len({len(values) for values in given.values()}) > 1:
        raise ValueError(f"The arrays for {quote(given)} must have the same length.")
    index = getattr(given["duration"], "index", None)
    for name, values in given.items():
        warn_of(misaligned_rows(getattr(values, "index", None), index, name, "durations"))
    frame = pd.DataFrame({name: pd.Series(values).array for name, values in given.items()})
    return frame, [name if name in given else None for name in arrays]


def refuse_arrays(entry: Any, weights: Any) -> None:
    """Refuse lifelines' arrays beside a frame."""
    if entry is not None or weights is not None:
        raise ValueError("With a DataFrame, name its columns in entry_col and weights_col.")
