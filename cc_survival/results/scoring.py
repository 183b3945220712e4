"""Score a regression on data."""

from typing import Any

import numpy as np

from cc_survival._messages import check_choice
from cc_survival.checks.answers import visits_outside_support
from cc_survival.checks.people import sampling_weights
from cc_survival.checks.runner import warn_of
from cc_survival.checks.sampling import size_of_other_rows
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.base import declaration_of
from cc_survival.designs.source import names_a_column, read_sample_weight, reweighted
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.frames import as_frame
from cc_survival.models.concordance import concordance


class ScoreMixin:
    """The score that scikit-learn's and lifelines' cross-validation call."""

    _fitted: RegressionFit

    def score(
        self,
        X: Any,
        y: Any = None,
        scoring_method: str = "log_likelihood",
        sample_weight: Any = None,
    ) -> float:
        """Score the fit on data, with the design's weights. Higher is better.

        Parameters
        ----------
        X : DataFrame or array
            With no `y`, a frame like the one that was fitted, outcome and design included.
        y : DataFrame, optional
            A target from `to_xy`.
        scoring_method : {"log_likelihood", "concordance_index"}, default "log_likelihood"
            The log-likelihood for each person of the cohort, or Harrell's concordance.
        sample_weight : array, optional
            Multiplies the design's weights.

        Returns
        -------
        float
        """
        if names_a_column(y):  # lifelines' second argument
            y, scoring_method = None, y
        check_choice("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
        fit = self._fitted
        frame = as_frame(X) if y is None else fit.subject_frame(X)
        study = fit.analysis.source.read_for_score(frame, y)
        if y is None:
            declared = declaration_of(fit.analysis.source.design)
            warn_of(size_of_other_rows(study, declared, len(fit.sample)))
        else:
            labels = getattr(y, "index", None)
            warn_of(misaligned_rows(frame.index, labels, "X", may_be_positions=True))
        if sample_weight is not None:
            factor = read_sample_weight(study, sample_weight, len(frame))
            warn_of(sampling_weights(study.sample, factor, None, "sample_weight"))
            study = reweighted(study, factor)
        sample = study.sample
        study, estimator = fit.for_scoring(study)
        if fit.sample.size_known:
            sample.require_size("The score")
        if scoring_method == "log_likelihood":
            if fit.scoring_support is not None:
                visits = np.append(study.intervals.lower, study.intervals.upper)
                warn_of(visits_outside_support(fit.scoring_support, visits))
            return float(fit.log_likelihood(study, estimator) / sample.weights.sum())
        sample.require_size("The concordance")
        outcome, risk = (
            fit.ranked(study.follow_up),
            fit.risk_score(*fit.encode_for_ranks(study.frame)),
        )
        at_risk, events = estimator.weighting().weights[study.person], sample.weights[study.person]
        return concordance(outcome.duration, outcome.event, outcome.entry, risk, at_risk, events)
