"""Huang's percentile limits and his band, against refits that are made one event at a time."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival import MultiplierBootstrap, WacholderBootstrap, statistics
from cc_survival.datasets import simulate_ding, simulate_zhou
from cc_survival.fitters.base import result_of
from cc_survival.reporting import report
from cc_survival.variance.percentiles import percentile_limits
from cc_survival.variance.streams import Stream
from tests import literal
from tests.studies import (
    SIMPLE,
    STRATIFIED,
    competing_cohort,
    cox,
    kaplan_meier,
    sampled_rows,
    small_cohort,
)

pytestmark = pytest.mark.filterwarnings("ignore::cc_survival.ReliabilityWarning")

N_RESAMPLES = 60
PERCENTILE = MultiplierBootstrap(N_RESAMPLES, interval="percentile")
WALD = MultiplierBootstrap(N_RESAMPLES)
LOG_BAND = "log-equal-precision"
SUBJECT = {"x": 0.5, "z": 1}
TIMES = np.array([1.5, 3.0, 4.5])
LIMITS = ["lower", "upper"]


def replicate_weights(fitter):
    """Return the weights that the bootstrap drew, as replicates by sampled people."""
    source = result_of(fitter).uncertainty.curves
    blocks = [source.draw(block.rng(Stream.RESAMPLES), block.size) for block in source.blocks]
    return np.hstack(blocks).T


def tails(replicates):
    """Return the 95% limits as columns, from a row for each replicate."""
    return np.quantile(replicates, [0.025, 0.975], axis=0).T


class Refits:
    """A Cox fit, and literal refits under the weights of its replicates."""

    def __init__(self):
        roster = small_cohort()
        # The marker is known only in the sample, so a standardised risk is a mean over that.
        self.sample = sampled_rows(roster)
        self.roster = roster.assign(x=self.sample["x"])
        self.fitter = self.fit(PERCENTILE)
        self.weights = replicate_weights(self.fitter)
        self.coef = np.array([self.solve(weights) for weights in self.weights])

    def fit(self, variance):
        return cox(self.roster, variance=variance, ties="breslow", fit={"entry_col": "entry"})

    def solve(self, weights):
        return literal.solve_cox(self.sample, weights, lambda case: weights)

    def baselines(self, times):
        """Return the baseline cumulative hazards, as replicates by times."""
        refits = zip(self.coef, self.weights, strict=True)
        return np.array([literal.breslow(self.sample, b, w, w, times) for b, w in refits])

    def hazards(self, times):
        """Return those of `SUBJECT`."""
        return self.baselines(times) * np.exp(self.coef @ list(SUBJECT.values()))[:, None]

    def mean_risks(self, people, among=True):
        """Return the weighted mean risk of some people, as replicates by `TIMES`."""
        hazard_ratios = np.exp(self.coef @ people[["x", "z"]].to_numpy().T)
        risks = 1 - np.exp(-hazard_ratios[:, :, None] * self.baselines(TIMES)[:, None, :])
        weights = self.weights * among
        return np.einsum("bi,bit->bt", weights, risks) / weights.sum(axis=1)[:, None]


@pytest.fixture(scope="module")
def refits():
    return Refits()


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.5, 0.99])
@pytest.mark.parametrize("n_blocks", [1, 7, 101])
def test_the_tails_alone_give_numpys_quantiles(alpha, n_blocks):
    replicates = np.random.default_rng(0).standard_normal((4, 101))
    replicates[1, ::3] = np.nan
    blocks = [np.empty((4, 0)), *np.array_split(replicates, n_blocks, axis=1)]
    expected = np.nanquantile(replicates, [alpha / 2, 1 - alpha / 2], axis=1)
    assert_allclose(percentile_limits(blocks, 120, alpha), expected)


def test_infinite_replicates_count():
    replicates = np.array([[np.inf] * 10, [1.0] * 8 + [np.inf] * 2, [np.nan] * 10])
    lower, upper = percentile_limits([replicates], 10, 0.05)
    assert_allclose(lower, [np.inf, 1.0, np.nan])
    assert_allclose(upper, [np.inf, np.inf, np.nan])


def test_curves_and_risks_have_the_quantiles_of_literal_refits(refits):
    hazards = refits.hazards(TIMES)
    band = refits.fitter.confidence_band(SUBJECT, TIMES, kind="pointwise")[0]
    assert_allclose(-np.log(band[["upper", "lower"]]), tails(hazards), rtol=1e-4)
    baseline = refits.fitter.confidence_band({"x": 0, "z": 0}, TIMES, kind="pointwise")[0]
    assert_allclose(-np.log(baseline[["upper", "lower"]]), tails(refits.baselines(TIMES)), 1e-4)
    risk = refits.fitter.predict_absolute_risk(SUBJECT, TIMES[0], TIMES[2])
    assert_allclose(-np.log1p(-risk[LIMITS]), [tails(hazards[:, 2] - hazards[:, 0])], rtol=1e-4)


def test_contrasts_have_the_quantiles_of_literal_refits(refits):
    contrast = refits.fitter.contrast({"x": 2, "z": 0}, {"x": 0, "z": 1})
    assert_allclose(np.log(contrast[LIMITS]), [tails(refits.coef @ [2, -1])], atol=1e-4)
    unit = refits.fitter.dose_response("x", values=[1], reference=0, kind="pointwise")
    assert_allclose(np.log(unit[LIMITS]), refits.fitter.confidence_intervals_.loc[["x"]])


def test_standardised_risks_have_the_quantiles_of_literal_refits(refits):
    fitted = refits.fitter, refits.roster
    sample = refits.sample
    exposed = refits.mean_risks(sample.assign(z=1))
    unexposed = refits.mean_risks(sample.assign(z=0))
    observed = refits.mean_risks(sample)
    in_stratum = refits.mean_risks(sample, among=sample["stratum"].to_numpy() == 1)
    pairs = [
        (statistics.standardized_risk(*fitted, "z", 1, TIMES), exposed),
        (statistics.standardized_contrast(*fitted, "z", 1, 0, TIMES), exposed - unexposed),
        (
            statistics.standardized_contrast(*fitted, "z", 1, 0, TIMES, scale="efficacy"),
            1 - exposed / unexposed,
        ),
        (statistics.attributable_fraction(*fitted, "z", 0, TIMES), 1 - unexposed / observed),
        (statistics.marginal_risk(*fitted, TIMES, by="stratum").loc[1], in_stratum),
    ]
    for table, replicates in pairs:
        # A limit lies between two replicates, and is interpolated on a scale of its own.
        assert_allclose(table[LIMITS], tails(replicates), atol=2e-3)


def test_a_roster_adds_the_error_of_its_covariates():
    # With a strong covariate and a common outcome, much of the error is that of its mean.
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    failure = rng.exponential(np.exp(-4 * x))
    people = pd.DataFrame({"x": x, "z": np.arange(200) % 2, "event": failure < 2})
    people["time"] = np.minimum(failure, 2)
    people["subcohort"] = people.index % 10 > 0
    fitter = cox(people, SIMPLE, MultiplierBootstrap(300, interval="percentile"))
    risk = statistics.standardized_risk(fitter, people, "z", 1, 1.0)
    assert_allclose(risk["upper"] - risk["lower"], 2 * 1.96 * risk["se"], rtol=0.15)


@pytest.mark.filterwarnings("ignore::cc_survival.DataWarning")
@pytest.mark.parametrize("model", ["cause-specific", "fine-gray"])
def test_a_standardised_incidence_with_no_other_covariate_is_a_subjects(model):
    cohort = competing_cohort()
    fitter = cc.CaseCohortCompetingRisksFitter(
        cc.FullCohort(), PERCENTILE, model=model, random_state=0
    ).fit(cohort, "time", "event", formula="z")
    standardized = statistics.standardized_risk(fitter, cohort, "z", 1, 4.0)
    of_subject = fitter.predict_absolute_risk({"z": 1}, 0, 4.0)
    assert_allclose(standardized[LIMITS], of_subject[LIMITS], rtol=2e-3)


def test_a_ratio_survives_resamples_with_no_event_yet():
    cohort = small_cohort()
    strategy = WacholderBootstrap(N_RESAMPLES, interval="percentile")
    fitter = cox(cohort, SIMPLE, strategy, fit={"formula": "z"})
    first_event = cohort.query("event == 1")["time"].min()
    ratio = statistics.standardized_contrast(fitter, cohort, "z", 1, 0, first_event, scale="ratio")
    # So early, a ratio of risks is the hazard ratio.
    assert_allclose(np.log(ratio[LIMITS]), fitter.confidence_intervals_, atol=0.02)


@pytest.mark.filterwarnings("ignore::cc_survival.DataWarning")
def test_group_curves_and_their_comparisons_have_the_quantiles_of_literal_curves():
    cohort = small_cohort().assign(entry=0.0)
    sample = sampled_rows(cohort)
    fitter = kaplan_meier(cohort, variance=PERCENTILE)
    grid = np.append(0, np.sort(sample.query("event == 1 and time < 4")["time"]))

    def curves_of(z):
        rows = (sample["z"] == z).to_numpy()
        weights = replicate_weights(fitter)[:, rows]
        return np.array([literal.product_limit(sample[rows], each, grid) for each in weights])

    first = curves_of(1)
    second = curves_of(0)
    limits = fitter.confidence_interval_.loc[grid, ["1_lower_0.95", "1_upper_0.95"]]
    assert_allclose(limits, tails(first), atol=5e-4)
    difference = statistics.survival_difference(fitter, 1, 0, grid, kind="pointwise")
    assert_allclose(difference[LIMITS], tails(first - second), atol=1e-10)

    widths = np.diff(grid, append=4)
    means = statistics.restricted_mean_survival_time(fitter, 4)
    assert_allclose(means.loc[1, LIMITS], tails(first @ widths))
    gain = statistics.restricted_mean_difference(fitter, 1, 0, 4)
    assert_allclose(gain[LIMITS], tails((first - second) @ widths))
    wald = statistics.restricted_mean_difference(kaplan_meier(cohort, variance=WALD), 1, 0, 4)
    assert_allclose(gain[["se", "p"]], wald[["se", "p"]])
    assert "bootstrap percentile" in report(fitter)


def other_regressions(variance):
    accelerated = cc.CaseCohortAcceleratedHazardsFitter(
        SIMPLE, variance, treatment="z1", random_state=0
    )
    accelerated.fit(simulate_ding(random_state=1), "time", "event", formula="z2")
    yield accelerated, {"z1": 1, "z2": 0.0}, 0.3
    visits = simulate_zhou(random_state=0)
    sieve = cc.CaseCohortIntervalCoxFitter(SIMPLE, variance, random_state=0)
    yield sieve.fit(visits, "lower", "upper", formula="z"), {"z": 0.0}, visits["lower"].median()


def test_the_other_regressions_have_the_quantiles_of_their_replicates():
    for fitter, subject, time in other_regressions(MultiplierBootstrap(20, interval="percentile")):
        fit = result_of(fitter)
        curve = fit.subjects(subject)[0].curve_at(np.array([time]))
        hazards = np.hstack(list(fit.uncertainty.curves.replicates(curve)))[0]
        risk = fitter.predict_absolute_risk(subject, 0, time)
        assert_allclose(-np.log1p(-risk[LIMITS]), [tails(hazards)], rtol=1e-6)


def test_errors_tests_and_bands_do_not_depend_on_the_kind_of_interval(refits):
    def answers(fitter):
        return [
            fitter.confidence_band(SUBJECT),
            fitter.confidence_band(SUBJECT, kind=LOG_BAND),
            fitter.dose_response("x"),
            fitter.contrast({"x": 1}, {"x": 0}).drop(columns=LIMITS),
            statistics.standardized_risk(fitter, refits.roster, "z", 1, TIMES, band="time"),
        ]

    for ours, wald in zip(answers(refits.fitter), answers(refits.fit(WALD)), strict=True):
        pd.testing.assert_frame_equal(ours, wald)


def test_a_fit_that_was_stored_without_the_flag_keeps_its_limits(refits):
    stored = pickle.loads(pickle.dumps(refits.fitter))
    del vars(result_of(stored).uncertainty.curves)["percentile"]
    wald = refits.fit(WALD)
    assert_allclose(stored.confidence_intervals_, refits.fitter.confidence_intervals_)
    assert_allclose(stored.contrast({"x": 1}, {"x": 0}), wald.contrast({"x": 1}, {"x": 0}))
    assert_allclose(
        stored.predict_absolute_risk(SUBJECT, 0, 3), wald.predict_absolute_risk(SUBJECT, 0, 3)
    )


def imputed(variance):
    cohort = small_cohort()
    cohort["x"] = cohort["x"].mask(cohort.index % 10 == 0)
    fitter = cc.CaseCohortCoxFitter(STRATIFIED, variance, random_state=0)
    pooled = cc.MultiplyImputed(fitter, "x", n_imputations=2, random_state=0)
    return pooled.fit(cohort, "time", "event", formula="x + z")


def test_pooled_imputations_say_that_their_limits_are_rubins():
    with pytest.warns(cc.DataWarning, match="by Rubin's rules on the bootstrap's variances"):
        pooled = imputed(PERCENTILE)
    wald = imputed(WALD)
    assert "percentiles-not-pooled" not in set(wald.findings_["code"])
    assert_allclose(pooled.summary, wald.summary)
    assert_allclose(
        pooled.predict_absolute_risk(SUBJECT, 0, 3), wald.predict_absolute_risk(SUBJECT, 0, 3)
    )
    assert "bootstrap percentile" not in report(pooled)


def test_the_log_band_is_the_papers(refits):
    sample = refits.sample
    events = np.sort(sample.query("event == 1 and time < 4")["time"])
    hazard = refits.fitter.predict_cumulative_hazard(SUBJECT, events).to_numpy().ravel()
    errors = np.log(refits.hazards(events)) - np.log(hazard)
    spread = errors.std(axis=0, ddof=1)
    critical = np.quantile(np.abs(errors / spread).max(axis=1), 0.95)
    lower = np.exp(-hazard * np.exp(critical * spread))
    upper = np.exp(-hazard * np.exp(-critical * spread))

    band = refits.fitter.confidence_band(SUBJECT, span=(0, 4), kind=LOG_BAND)[0]
    # A falling curve that is above a later lower limit is above it now, and likewise for the upper.
    tightest_lower = [lower[k:].max() for k in range(len(events))]
    tightest_upper = [upper[: k + 1].min() for k in range(len(events))]
    assert_allclose(band.loc[events, "lower"], tightest_lower, rtol=1e-4)
    assert_allclose(band.loc[events, "upper"], tightest_upper, rtol=1e-4)
    assert_allclose(band.loc[0], [1, tightest_lower[0], 1], rtol=1e-4)


@pytest.mark.parametrize("variance", [None, cc.Jackknife(), cc.HybridBootstrap(20)])
def test_the_log_band_needs_refits(cohort, variance):
    with pytest.raises(ValueError, match=r"needs the refitted curves.*MultiplierBootstrap\(\)"):
        kaplan_meier(cohort, variance=variance).confidence_band(kind=LOG_BAND)
    band = kaplan_meier(cohort, variance=WALD).confidence_band(kind=LOG_BAND)[1]
    assert (band["lower"] < band["upper"]).all()


def test_the_log_band_is_refused_where_it_has_no_meaning(cohort):
    with pytest.raises(ValueError, match="no imputation"):
        imputed(WALD).confidence_band(SUBJECT, kind=LOG_BAND)
    with pytest.raises(ValueError, match="kind must be one of"):
        cox(cohort, variance=WALD).dose_response("x", kind=LOG_BAND)
    with pytest.raises(ValueError, match="kind must be one of"):
        statistics.survival_difference(kaplan_meier(cohort, variance=WALD), 0, 1, kind=LOG_BAND)


def test_the_log_band_says_from_when_every_resample_has_had_an_event(cohort):
    fitter = cox(cohort, SIMPLE, WacholderBootstrap(N_RESAMPLES))
    with pytest.raises(ValueError, match="no event by time") as refused:
        fitter.confidence_band(SUBJECT, span=(0, 4), kind=LOG_BAND)
    start = float(re.search(r"Start span at (\S+)", str(refused.value))[1])
    band = fitter.confidence_band(SUBJECT, span=(start, 4), kind=LOG_BAND)[0]
    assert (band["lower"] > 0).all()
