"""From a study to a product-limit curve for each group."""

from typing import Any

import numpy as np

from cc_survival._messages import quote, warn
from cc_survival.designs.balance import warn_if_unlike_roster
from cc_survival.designs.contradictions import warn_of_shifted_entries
from cc_survival.designs.study import Study
from cc_survival.fits.fit import Request
from cc_survival.fits.groups import CurvesFit
from cc_survival.inputs.columns import read_labels, read_timeline
from cc_survival.inputs.frames import as_list
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import fix_seed


def fit_groups(
    study: Study, request: Request, group_col: Any, label: str, timeline: Any, random_state: Any
) -> tuple[CurvesFit, RightCensored]:
    """Return the curves of any event, and the follow-up in the order of their rows."""
    sample, outcome, group_cols = study.sample, study.follow_up, as_list(group_col)
    sample.require_size("A Kaplan-Meier curve")
    group, labels = read_labels(study.frame, group_cols, "group_col")
    if (group != group[study.people.first_row][study.person]).any():
        raise ValueError(
            f"Column {quote(group_cols)} (group_col) changes between the rows of one person. "
            "A curve needs a fixed group; model a changing one with CaseCohortCoxFitter."
        )
    warn_if_unlike_roster(study, group_cols)
    warn_of_shifted_entries(study)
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
    seed = fix_seed(random_state)
    uncertainty = estimate_uncertainty(request.strategy, model, weighting, seed, False)
    labels = labels if group_cols else [label]
    shown = read_timeline(timeline)
    timeline = np.union1d(rows.duration, 0.0 if rows.entry is None else rows.entry)
    fit = CurvesFit(
        request,
        model,
        weighting,
        uncertainty,
        group_cols,
        labels,
        timeline,
        study.frame.index[study.people.first_row],
        shown=shown,
    )
    return fit, rows


def warn_of_degenerate_curves(fit: CurvesFit) -> None:
    """Warn of groups with no events, or whose curves end early."""
    model, labels = fit.model, list(enumerate(fit.labels))
    if eventless := [label for code, label in labels if not model.n_events[code]]:
        warn(
            f"Group {quote(eventless)} has no events, so its curve is flat and has no standard "
            "error or useful limits. Merge it with another group for those."
        )
    if ended := [
        label
        for code, label in labels
        if not model.survivors[model.risk_sets.own_times(code)][:-1].all()
    ]:
        warn(
            f"The curve of {quote(ended)} falls to zero early, because everyone at risk failed "
            "before others had entered. Start follow-up later, when more are at risk."
        )
