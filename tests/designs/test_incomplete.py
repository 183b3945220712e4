"""Failed assays, modelled and supplied chances, and subcohorts that serve several endpoints."""

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import cc_survival as cc
from cc_survival.fitters.base import result_of
from tests.literal import solve_cox
from tests.studies import (
    METHODS,
    SIMPLE,
    assert_same_fit,
    cox,
    design_for,
    ipw,
    kaplan_meier,
    sampled_rows,
    small_cohort,
    split_rows,
)

SUBJECT = {"x": 0.5, "z": 1}
LOSSY = cc.CaseCohort("subcohort", stratum_col="stratum", measured_col="measured")
CELLS = cc.TwoPhase("measured", stratum_col=["stratum", "event"])
MODELLED = cc.TwoPhase("measured", sampling_model="event + stratum + cheap")
SUPPLIED = cc.TwoPhase("measured", stratum_col="event", sampling_weight_col="supplied")
LOSS_MODEL = cc.CaseCohort("subcohort", measured_col="measured", measured_model="event + cheap")


@pytest.fixture(scope="module")
def data():
    cohort, rng = small_cohort(n=500), np.random.default_rng(5)
    cohort["cheap"] = cohort["x"] + rng.normal(size=500)
    cohort["assayed"] = rng.random(500) < 0.8 - 0.15 * cohort["event"]
    cohort["measured"] = cohort["assayed"] & (cohort["subcohort"] | cohort["event"].eq(1))
    share = cohort.groupby(["stratum", "event"])["measured"].transform("mean")
    return cohort.assign(
        x=cohort["x"].where(cohort["measured"]), supplied=(1 / share).where(cohort["measured"])
    )


def risk(fitter):
    return fitter.predict_absolute_risk(SUBJECT, 0, 4).to_numpy()


def test_failed_assays_make_a_two_phase_sample_of_cells(data):
    ours, cells = cox(data, LOSSY), cox(data, CELLS)
    assert_same_fit(ours, cells, 2e-3)
    assert_allclose(risk(ours), risk(cells), rtol=3e-3)
    assert_allclose(ours.weights_, data["supplied"].dropna())
    assert_allclose(ours.sampling_share_, cells.sampling_share_, rtol=0.01)
    assert_allclose(
        kaplan_meier(data, LOSSY).standard_errors_,
        kaplan_meier(data, CELLS).standard_errors_,
        rtol=0.01,
    )


def test_sampled_rows_with_sizes_give_the_rosters_fit_and_count_the_losses(data):
    sizes = data["stratum"].value_counts()
    design = cc.CaseCohort(
        "subcohort", stratum_col="stratum", cohort_size=sizes, measured_col="assayed"
    )
    fitter, rows = cox(sampled_rows(data), design), sampled_rows(data)
    assert_same_fit(fitter, cox(data, LOSSY))
    lost = (~rows["assayed"]).groupby([rows["stratum"], rows["event"]]).sum().unstack()
    assert_allclose(
        fitter.design_summary_[["controls not measured", "cases not measured"]].astype(int), lost
    )


def test_prentice_weights_both_events_and_members_for_the_losses(data):
    rows = sampled_rows(data).reset_index(drop=True)
    kept = rows["assayed"] / rows.groupby("event")["assayed"].transform("mean")
    rows, kept = rows[kept > 0].reset_index(drop=True), kept[kept > 0].to_numpy()
    expected = solve_cox(
        rows, kept, lambda i: kept * (rows["subcohort"].to_numpy() | (rows.index == i))
    )
    design = cc.CaseCohort("subcohort", measured_col="measured")
    assert_allclose(
        cox(data, design, method="prentice", fit={"entry_col": "entry"}).params_, expected
    )


def test_a_sampling_model_has_the_logistic_weights_and_the_projected_variance(data):
    Z = data[["event", "stratum", "cheap"]].assign(one=1.0).to_numpy()
    model = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-12, solver="newton-cholesky")
    p, Z = model.fit(Z, data["measured"]).predict_proba(Z)[data["measured"], 1], Z[data["measured"]]
    fitter = cox(data, MODELLED)
    assert_allclose(fitter.weights_, 1 / p, rtol=1e-6)
    D, root = result_of(fitter).model.influence(), np.sqrt(1 - p)[:, None]
    hat = root * Z @ np.linalg.pinv(root * Z)
    # The leverage correction scales each person's whole part in the second phase.
    rest = (np.eye(len(p)) - hat) @ (root * D / p[:, None]) / np.sqrt(1 - np.diag(hat))[:, None]
    assert_allclose(fitter.variance_matrix_, D.T @ (D / p[:, None]) + rest.T @ rest, rtol=1e-5)


def test_a_saturated_model_and_supplied_shares_give_the_strata(data):
    cells = cox(data, CELLS)
    supplied = cc.TwoPhase(
        "measured", stratum_col=["stratum", "event"], sampling_weight_col="supplied"
    )
    for design in (cc.TwoPhase("measured", sampling_model="stratum * event"), supplied):
        assert_same_fit(cox(data, design), cells, 1e-3)
        assert_allclose(risk(cox(data, design)), risk(cells), rtol=3e-3)
    independent = cc.TwoPhase("measured", sampling_weight_col="supplied", bernoulli=True)
    assert_same_fit(cox(data, independent), cox(data, CELLS, cc.Robust()))


@pytest.mark.parametrize("design", [LOSSY, MODELLED, SUPPLIED, LOSS_MODEL])
def test_the_bootstrap_estimates_the_chances_again(data, design):
    weighting = result_of(cox(data, design)).weighting
    # The number of cases barely varies once the chances follow the sample.
    cases = 1.0 * weighting.sample.case[:, None]
    totals = weighting.multiplier_weights(np.random.default_rng(0), 1500).T @ cases
    linearised, fixed = (
        own.covariance(cases).item() for own in (weighting.noise(), weighting.fixed_noise())
    )
    assert totals.var() == pytest.approx(linearised, rel=0.12) and linearised < 0.8 * fixed


@pytest.mark.parametrize("design", [LOSSY, MODELLED, SUPPLIED, LOSS_MODEL])
def test_targets_selectors_start_stop_rows_and_the_jackknife_agree(data, design):
    plain = cox(data, design, fit={"entry_col": "entry"})
    X, y = design.to_xy(data, "time", "event", "entry")
    pipeline = make_pipeline(
        SelectKBest(lambda X, y: np.ones(2), k=2), cc.CaseCohortCoxFitter(design)
    )
    assert_same_fit(pipeline.fit(X[["x", "z"]], y)[-1], plain)
    assert_same_fit(cc.CaseCohortCoxFitter(design).fit(X[["x", "z"]], y.to_numpy()), plain)
    if design is not SUPPLIED:
        assert_same_fit(
            cox(split_rows(data), design, fit={"entry_col": "entry", "id_col": "id"}), plain
        )
    jackknife = cox(data, design, cc.Jackknife(), method="ipw-debiased", fit={"entry_col": "entry"})
    assert_allclose(risk(jackknife), risk(plain), rtol=0.12)


def test_a_subgroup_of_a_target_takes_no_credit_for_the_whole_samples_counts(data):
    X, y = MODELLED.to_xy(data, "time", "event")
    few = X.index[::8]
    fitter = cc.CaseCohortCoxFitter(MODELLED).fit(X.loc[few, ["x"]], y.loc[few])
    weighting, ones = result_of(fitter).weighting, np.ones((len(few), 1))
    assert weighting.noise().covariance(ones) > 0.85 * weighting.fixed_noise().covariance(ones)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_losses_and_shared_cases(data, method):
    design = design_for(method).get_params() | {
        "measured_col": "assayed",
        "case_col": ["event", "other"],
    }
    complete = small_cohort(n=500).assign(assayed=data["assayed"], other=np.arange(500) % 7 == 0)
    plain = cox(complete, cc.CaseCohort(**design), method=method)
    assert_allclose(plain.params_, cox(complete, cc.FullCohort()).params_, atol=0.3)
    for variance in (cc.Asymptotic(), cc.MultiplierBootstrap(200)):
        fitter = cox(complete, cc.CaseCohort(**design), variance, method=method)
        assert_allclose(fitter.standard_errors_, plain.standard_errors_, rtol=0.15)


def test_many_strata_give_the_variance_of_their_cells():
    cohort = small_cohort(n=4000).assign(stratum=np.arange(4000) % 35)
    cohort["measured"] = (cohort["subcohort"] | cohort["event"].eq(1)) & (np.arange(4000) % 11 > 1)
    assert_allclose(risk(cox(cohort, LOSSY)), risk(cox(cohort, CELLS)), rtol=3e-3)


def test_resampling_strategies_take_plain_losses_and_refuse_models(data):
    plain = kaplan_meier(data, CELLS).confidence_band([2, 4])
    assert_allclose(
        kaplan_meier(data, LOSSY, cc.HybridBootstrap(400)).confidence_band([2, 4]),
        plain,
        atol=0.015,
    )
    assert_allclose(
        cox(data, LOSSY, cc.WacholderBootstrap(300)).standard_errors_,
        cox(data, CELLS).standard_errors_,
        rtol=0.15,
    )
    with pytest.raises(ValueError, match="WacholderBootstrap resamples cells of equal weights"):
        cox(data, LOSS_MODEL, cc.WacholderBootstrap(10))
    with pytest.raises(ValueError, match="measured_col"):
        cox(data, LOSSY, time_varying_weights=True)


def test_calibration_still_gives_the_rosters_totals(data):
    weights = cox(
        data, cc.CaseCohort("subcohort", measured_col="measured", calibrate_to=["cheap"])
    ).weights_
    assert weights @ data.loc[weights.index, "cheap"] == pytest.approx(data["cheap"].sum())
    assert weights.sum() == pytest.approx(len(data))


def test_other_endpoints_cases_are_used_with_a_weight_of_one(cohort):
    cohort["any"] = cohort["event"].eq(1) | (cohort.index % 5 == 0)
    shared, weights = (
        cc.CaseCohort("subcohort", stratum_col="stratum", case_col="any"),
        ipw(cohort.assign(event=cohort["any"])),
    )
    fitter = cox(cohort, shared, fit={"entry_col": "entry"})
    assert_allclose(fitter.params_, solve_cox(cohort, weights, lambda i: weights))
    cells = cc.TwoPhase("taken", stratum_col=["any", "stratum"])
    assert_same_fit(
        fitter, cox(cohort.assign(taken=weights > 0), cells, fit={"entry_col": "entry"})
    )
    # Prentice's estimator has no use for them.
    assert_same_fit(
        cox(cohort, cc.CaseCohort("subcohort", case_col="any"), method="prentice"),
        cox(cohort, SIMPLE, method="prentice"),
    )


def test_follow_up_may_be_cut_at_either_end(cohort):
    cut = cohort.assign(
        case=cohort["event"],
        entry=cohort["time"].clip(upper=1),
        time=cohort["time"].clip(upper=4),
        event=cohort["event"] * cohort["time"].between(1, 4),
    )
    design, weights = (
        cc.CaseCohort("subcohort", stratum_col="stratum", case_col="case"),
        ipw(cohort),
    )
    assert_allclose(
        cox(cut, design, fit={"entry_col": "entry"}).params_,
        solve_cox(cut, weights, lambda i: weights),
    )


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (
            {"measured": lambda d: d["measured"] & ~(d["event"].eq(1) & d["stratum"].eq(0))},
            LOSSY,
            "None of the .* sampled cases of stratum 0",
        ),
        ({"measured": False}, LOSSY, "marks none of the sampled"),
        ({"x": np.nan}, LOSSY, "all its values are missing"),
        (
            {"measured": lambda d: d["measured"] & d["stratum"].eq(0)},
            MODELLED,
            "no chance of being sampled",
        ),
        (
            {"cheap": lambda d: d["cheap"].where(d["measured"])},
            MODELLED,
            "sampling_model needs it for those who were not",
        ),
        ({"supplied": lambda d: 1 / d["supplied"]}, SUPPLIED, "give it as sampling_fraction"),
        (
            {},
            cc.TwoPhase("measured", sampling_model="event", stratum_col="z"),
            "Put the strata in its formula",
        ),
        ({}, cc.CaseCohort("subcohort", measured_model="event"), "needs measured_col"),
    ],
)
def test_what_cannot_be_weighted_is_refused(data, change, design, message):
    with pytest.raises(ValueError, match=message):
        cox(data.assign(**change), design)


def test_a_model_pools_a_cell_with_nobody_measured(data):
    lost = data.assign(
        measured=data["measured"] & ~(data["event"].eq(1) & (data.index < 12)),
        stratum=data.index < 12,
    )
    with pytest.raises(ValueError, match="measured_model that names the event"):
        cox(lost, LOSSY)
    weights = cox(
        lost,
        cc.CaseCohort(
            "subcohort", stratum_col="stratum", measured_col="measured", measured_model="event"
        ),
    ).weights_
    assert weights @ lost.loc[weights.index, "event"] == pytest.approx(lost["event"].sum())


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (
            {"supplied": lambda d: 3 * d["supplied"]},
            SUPPLIED,
            "adds up to 1,500 in the cohort, which has 500",
        ),
        ({}, cc.TwoPhase("measured", sampling_model="stratum"), "Add the event column"),
    ],
)
@pytest.mark.filterwarnings("ignore:The weighted sample disagrees")
def test_doubtful_chances_are_warned_of(data, change, design, message):
    with pytest.warns(StatisticalWarning, match=message):
        cox(data.assign(**change), design)
