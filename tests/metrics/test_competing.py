"""The metrics and scorers under competing events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import StandardScaler

import cc_survival as cc
from cc_survival import metrics
from cc_survival.model_selection import CaseCohortKFold
from cc_survival.pipeline import make_survival_pipeline
from tests.fitters.test_competing import DATA, MODELS, TIMES, regress
from tests.studies import STRATIFIED


def test_metrics_count_competing_events_as_known_outcomes():
    data = DATA[DATA["event"] > 0].copy()
    data.loc[data["time"] > 5, ["time", "event"]] = [5.0, 0]
    X, y = cc.FullCohort().to_xy(data, "time", "event")
    happened = ((y["cause"] == 1) & (y["duration"] <= 3)).to_numpy()
    risk = stats.norm.cdf(X["x"] - 0.6)
    options = {"event_of_interest": 1}
    assert metrics.brier_score(y, risk, 3, **options) == pytest.approx(
        np.mean((happened - risk) ** 2)
    )
    wins = stats.mannwhitneyu(risk[happened], risk[~happened]).statistic
    assert metrics.time_dependent_auc(y, risk, 3, **options) == pytest.approx(
        wins / happened.sum() / (~happened).sum()
    )
    calibration = metrics.calibration_curve(y, risk, 3, n_bins=1, **options)
    assert calibration["observed"][0] == pytest.approx(happened.mean())
    with pytest.raises(ValueError, match="Name one as event_of_interest"):
        metrics.brier_score(y, risk, 3)


@pytest.mark.parametrize("model", MODELS)
def test_pipelines_and_scorers_understand_causes(model):
    X, y = STRATIFIED.to_xy(DATA.drop(columns="entry"), "time", "event")
    pipeline = make_survival_pipeline(
        StandardScaler(), cc.CaseCohortCompetingRisksFitter(STRATIFIED, model=model)
    )
    expected = regress(DATA, model=model).predict_cumulative_incidence(X, TIMES)
    assert_allclose(pipeline.fit(X, y).predict_cumulative_incidence(X, TIMES), expected, rtol=1e-6)
    scorer = metrics.make_survival_scorer(metrics.brier_score, times=TIMES)
    assert scorer(pipeline, X, y) == pytest.approx(
        -metrics.brier_score(y, expected, event_of_interest=1).mean()
    )
    auc = metrics.make_survival_scorer(metrics.time_dependent_auc, times=4.0)
    assert cross_val_score(pipeline, X, y, cv=CaseCohortKFold(2), scoring=auc).mean() > 0.6
    assert pipeline.score(X, y) > pipeline.score(-X, y)
    assert pipeline.score(X, y, scoring_method="concordance_index") > 0.6


def test_the_concordance_of_another_cause_is_refused():
    X, y = STRATIFIED.to_xy(DATA, "time", "event")
    fitter = cc.CaseCohortCompetingRisksFitter(STRATIFIED).fit(X[["x", "z"]], y)
    with pytest.raises(ValueError, match="ranks people by cause 1"):
        metrics.make_survival_scorer("concordance_index", event_of_interest=2)(fitter, X, y)
