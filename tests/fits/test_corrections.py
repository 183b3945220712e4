"""Each small-sample correction, against a literal version that has it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cc_survival import (
    CaseCohortAcceleratedHazardsFitter,
    HybridBootstrap,
    Jackknife,
    Linearization,
    MultiplierBootstrap,
    TwoPhase,
    statistics,
)
from cc_survival.datasets import simulate_ding
from cc_survival.fits.bands import band_frame
from cc_survival.results.subjects import cumulative_hazards
from tests import literal
from tests.studies import SIMPLE, cox, ipw, kaplan_meier, sampled_rows, small_cohort

# Enough draws that the critical value is known to a third of a percent.
MANY_DRAWS = Linearization(n_draws=60_000)


@pytest.fixture(scope="module")
def study():
    """Return a roster with so few controls that every correction is large, its sample, weights."""
    roster = small_cohort(seed=3, n=120).assign(entry=0.0)
    controls = roster.index[roster["event"] == 0]
    roster["subcohort"] = roster.index.isin(controls[:22])
    rows = sampled_rows(roster).reset_index(drop=True)
    return roster, rows, ipw(roster, by=None)[sampled_rows(roster).index]


def event_times(rows):
    return np.sort(rows.loc[rows["event"] == 1, "time"])


def span_of(rows):
    """From the fifth event, for as long as ten controls (or, of a few, ten people) are at risk."""
    controls = rows[rows["event"] == 0]
    counted = controls if len(controls) >= 20 else rows
    return event_times(rows)[4], np.sort(counted["time"])[-10]


def grid_of(rows, start, end):
    times = event_times(rows)
    return np.union1d(times[(times > start) & (times < end)], [start, end])


def minus_log_survival(rows, weights, grid):
    return -np.log(literal.product_limit(rows, weights, grid))


def one_event(rows, weights, grid):
    """Return the latest event's weight over that of the people who outlive it."""
    latest = event_times(rows)[event_times(rows).searchsorted(grid, "right") - 1]
    return np.array([1 / weights[rows["time"] > time].sum() for time in latest])


def literal_band(hazard_of, rows, weights, last_jump):
    hazard = hazard_of(weights)
    influence = literal.derivatives(hazard_of, weights)
    covariance = literal.two_phase_covariance(influence, weights, rows["event"].to_numpy())
    critical = literal.critical_value(covariance, freedom=(rows["event"] == 0).sum() - 1)
    half_width = critical * np.sqrt(np.diag(covariance)) / (3 * hazard ** (2 / 3))
    low = (np.cbrt(hazard) - half_width) ** 3
    high = (np.cbrt(hazard) + half_width) ** 3 + last_jump
    return np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]


def assert_is_band(band, grid, low, high):
    assert_allclose(band.index, grid)
    assert_allclose(-np.log(band["upper"]), low, rtol=0.02)
    assert_allclose(-np.log(band["lower"]), high, rtol=0.008)


def test_the_kaplan_meier_band(study):
    roster, rows, weights = study
    grid = grid_of(rows, *span_of(rows))
    limits = literal_band(
        lambda w: minus_log_survival(rows, w, grid), rows, weights, one_event(rows, weights, grid)
    )
    km = kaplan_meier(roster, SIMPLE, MANY_DRAWS, group_col=None)
    assert_is_band(km.confidence_band()["KM_estimate"], grid, *limits)


def test_the_default_span_ends_while_ten_controls_are_at_risk(cohort):
    cohort["time"] = np.where(cohort["event"], cohort["time"], np.linspace(1, 5, len(cohort)))
    band = cox(cohort).confidence_band(cohort[:1])
    assert tuple(band.index[[0, -1]]) == span_of(sampled_rows(cohort))


def test_the_cox_band(study):
    roster, rows, weights = study
    grid = grid_of(rows, *span_of(rows))
    times = event_times(rows)

    def at_events(w):
        coef = literal.solve_cox(rows, w, lambda i: w)
        return literal.breslow(rows, coef, w, w, times)

    latest = times.searchsorted(grid, "right") - 1
    last_jump = np.diff(at_events(weights), prepend=0)[latest]
    limits = literal_band(lambda w: at_events(w)[latest], rows, weights, last_jump)
    band = cox(roster, SIMPLE, MANY_DRAWS).confidence_band({"x": 0, "z": 0})
    assert_is_band(band[0], grid, *limits)


def test_the_band_of_a_difference(study):
    roster, rows, weights = study
    groups = [(rows[rows["z"] == z], (rows["z"] == z).to_numpy()) for z in (0, 1)]
    start = max(span_of(group_rows)[0] for group_rows, _ in groups)
    grid = grid_of(rows, start, 4.0)

    def curves(w):
        return np.exp(
            [-minus_log_survival(group_rows, w[in_group], grid) for group_rows, in_group in groups]
        )

    influence = literal.derivatives(lambda w: np.subtract(*curves(w)), weights)
    covariance = literal.two_phase_covariance(influence, weights, rows["event"].to_numpy())
    steps = curves(weights) * [
        one_event(group_rows, weights[in_group], grid) for group_rows, in_group in groups
    ]
    half_width = literal.critical_value(covariance, 21) * np.sqrt(np.diag(covariance)) + steps.max(
        axis=0
    )
    km = kaplan_meier(roster, SIMPLE, MANY_DRAWS)
    band = statistics.survival_difference(km, 0, 1, grid)
    assert_allclose(band["upper"] - band["difference"], half_width, rtol=0.01)
    # Before each group's fifth event, the band is no narrower than there.
    early = statistics.survival_difference(km, 0, 1, span=(0, 4)).eval("upper - difference")
    assert (early.loc[:start] >= early.loc[start] - 1e-12).all()
    assert early.index[1] < start


def test_the_logrank_test(study):
    roster, rows, weights = study
    time = rows["time"].to_numpy()
    z = rows["z"].to_numpy()
    case = rows["event"].to_numpy()

    def variances(size):
        """Return the expected events of group 1, and both phases, if the groups had these sizes."""
        expected = 0.0
        whole_cohort = 0.0
        influence = np.zeros(len(rows))
        for i in np.flatnonzero(case):
            at_risk = weights * (time >= time[i])
            total = at_risk.sum()
            inflation = 1 / (1 - at_risk @ at_risk / total**2)
            resized = at_risk * size[z]
            share = resized @ z / resized.sum()
            expected += share
            whole_cohort += inflation * share * (1 - share) * (1 - 1 / total)
            influence -= inflation * (at_risk > 0) * np.sqrt(size[z]) * (z - share) / resized.sum()
        weight = weights.max()
        return expected, whole_cohort, 22 * weight * (weight - 1) * influence[case == 0].var(ddof=1)

    expected, whole_cohort, sampling = variances(np.ones(2))
    score = case @ z - expected
    shifts = score * np.array([-1 / (case.sum() - expected), 1 / expected])
    _, *at_pooled_sizes = variances(1 + sampling / (whole_cohort + sampling) * shifts)
    statistic = score**2 / sum(at_pooled_sizes)
    result = statistics.logrank_test(kaplan_meier(roster, SIMPLE))
    assert_allclose(
        [result.test_statistic, result.p_value], [statistic, stats.f.sf(statistic, 1, 21)], 1e-3
    )
    assert abs(score**2 / (whole_cohort + sampling) / statistic - 1) > 0.02


def critical_values(fitter, subject, time):
    """Return a band's half-width at one time in standard errors, and its draws' 95% point."""
    fit = fitter._fitted
    fitted_subject = fit.subject(0) if subject is None else fit.subjects(subject)[0]
    estimate = fit.estimate(fitted_subject.curve_at(np.array([time])))
    error = estimate.standard_error()[0]
    normal = np.quantile(np.abs(np.hstack(list(estimate.errors().draws()))), 0.95) / error
    return estimate.half_widths(0.05, kind="equal-precision")[0] / error, max(normal, 1.959964)


def student(normal, freedom):
    return stats.t.isf(stats.norm.sf(normal), freedom)


@pytest.mark.parametrize("seed", range(3))
def test_monte_carlo_error_never_takes_a_band_inside_the_pointwise_limits(study, seed):
    fitter = cox(study[0], SIMPLE, Linearization(n_draws=20), random_state=seed)
    assert critical_values(fitter, {"x": 0, "z": 0}, 3.0)[0] >= stats.t.isf(0.025, 21) - 1e-9


def test_the_hybrid_band_has_students_correction(study):
    km = kaplan_meier(study[0], SIMPLE, HybridBootstrap(200), group_col=None)
    critical, normal = critical_values(km, None, 3.0)
    assert_allclose(critical, student(normal, 21), rtol=1e-6)


def test_students_correction_fades_as_sampling_does():
    roster = small_cohort(n=200).assign(few=lambda d: d.index < 30, seen=lambda d: d.index >= 20)
    km = kaplan_meier(roster, TwoPhase("seen", stratum_col="few"), group_col=None)
    critical, normal = critical_values(km, None, 3.0)
    assert_allclose(critical, student(normal, (10 - 1) / (4 * 20 / 200) ** 2), rtol=1e-6)


@pytest.fixture(scope="module")
def trial():
    return simulate_ding(2500, 300, random_state=1)


def accelerated(trial, variance=None):
    fitter = CaseCohortAcceleratedHazardsFitter(SIMPLE, variance, treatment="z1", random_state=0)
    return fitter.fit(trial, "time", "event", formula="z1")


@pytest.mark.parametrize("variance", [None, MultiplierBootstrap(60)])
def test_an_estimated_slope_costs_the_accelerated_band_degrees_of_freedom(trial, variance):
    noisiness = 1 / (4 * np.sqrt(trial["event"].sum()))
    if variance is None:
        noisiness += 1 / ((trial["subcohort"] & (trial["event"] == 0)).sum() - 1)
    critical, normal = critical_values(accelerated(trial, variance), {"z1": 0}, 0.3)
    assert_allclose(critical, student(normal, 1 / noisiness), rtol=1e-6)


def test_the_accelerated_slope_is_taken_across_a_confidence_interval(trial):
    fitter = accelerated(trial)
    rows = sampled_rows(trial)
    weights = ipw(trial, by=None)[rows.index]
    z = rows["z1"].to_numpy()
    case = rows["event"].to_numpy() == 1
    theta = fitter.params_.item()

    def residuals(theta):
        time = rows["time"].to_numpy() * np.exp(theta * z)
        risk = np.exp(-theta * z)
        at_risk = (time >= time[case, None]) * risk
        total = at_risk @ weights
        centered = z - (at_risk @ (weights * z) / total)[:, None]
        score_residuals = -(at_risk * centered / total[:, None]).sum(axis=0)
        score_residuals[case] += centered[:, case].diagonal()
        return score_residuals

    spread = fitter._fitted.model.spread
    shifts = 1.5 * spread * stats.norm.ppf((np.arange(12) + 0.5) / 12)
    slope = np.polyfit(shifts, [weights @ residuals(theta + shift) for shift in shifts], 1)[0]
    variance = literal.two_phase_covariance(residuals(theta)[:, None], weights, case).item()
    assert_allclose(fitter.standard_errors_.item(), np.sqrt(variance) / abs(slope), rtol=2e-3)
    assert_allclose(spread, fitter.standard_errors_.item(), rtol=0.15)


def test_the_jackknifes_band(study):
    roster, rows, weights = study
    fit = cox(roster, SIMPLE, Jackknife(n_draws=60_000))._fitted
    grid = grid_of(rows, *span_of(rows))
    times = event_times(rows)
    subject = {"x": 1.5, "z": 1}
    curve = fit.subjects(subject)[0].curve_at(grid)
    deleted = curve.under_deletion(
        fit.uncertainty.curves.deletion, fit.uncertainty.curves.influence
    )
    influence = deleted.tangent(np.eye(len(rows))).T
    covariance = literal.two_phase_covariance(influence, weights, rows["event"].to_numpy())
    variance = np.diag(covariance)
    controls = influence[rows["event"] == 0] * weights.max()
    fourth = ((controls - controls.mean(axis=0) * (1 - 1 / weights.max())) ** 4).sum(axis=0)
    freedom = np.minimum(2 * variance**2 / fourth, (len(rows) - 1) / 1.5)
    half_width = literal.critical_value(covariance, stats.hmean(freedom)) * np.sqrt(variance)

    jumps = np.diff(cumulative_hazards(fit, subject, times)[0], prepend=0)
    latest = times.searchsorted(grid, "right") - 1
    hazard = curve.values
    power = np.cumsum(jumps**2)[latest] / variance / 3
    top = hazard + jumps[latest]
    low = hazard * (1 - power * half_width / hazard) ** (1 / power)
    high = top * (1 + power * half_width / np.sqrt(top * hazard)) ** (1 / power)
    band = band_frame(
        fit.subjects(subject), fit.uncertainty.curves, None, None, "equal-precision", 0.05
    )[0]
    assert_allclose(-np.log(band["upper"]), np.maximum.accumulate(low), rtol=0.03)
    assert_allclose(-np.log(band["lower"]), np.minimum.accumulate(high[::-1])[::-1], rtol=0.03)
    last = fit.estimate(fit.subjects(subject)[0].curve_at(grid[-1:]))
    assert_allclose(
        last.half_widths(0.05) / last.standard_error(), stats.t.isf(0.025, freedom[-1]), rtol=0.01
    )
