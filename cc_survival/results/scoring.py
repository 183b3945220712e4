"""Score a regression on data."""

from typing import Any

from cc_survival._messages import check_choice
from cc_survival.designs.source import names_a_column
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
        study = fit.request.source.read_for_score(frame, y, sample_weight, len(fit.sample))
        (study, estimator), sample = fit.for_scoring(study), study.sample
        if fit.sample.size_known:
            sample.require_size("The score")
        if scoring_method == "log_likelihood":
            return float(fit.log_likelihood(study, estimator) / sample.weights.sum())
        sample.require_size("The concordance")
        outcome, risk = (
            fit.ranked(study.follow_up),
            fit.risk_score(*fit.encode_for_ranks(study.frame)),
        )
        at_risk, events = estimator.weighting().weights[study.person], sample.weights[study.person]
        return concordance(outcome.duration, outcome.event, outcome.entry, risk, at_risk, events)
