"""Known, modelled and supplied chances, failed assays, and subcohorts for several endpoints."""

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import cc_survival as cc
from cc_survival.fitters.base import result_of
from tests.inputs.shorthands import KNOWN_CHANCES, fit_wilms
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
def lossy_roster():
    cohort = small_cohort(n=500)
    rng = np.random.default_rng(5)
    cohort["cheap"] = cohort["x"] + rng.normal(size=500)
    cohort["assayed"] = rng.random(500) < 0.8 - 0.15 * cohort["event"]
    cohort["measured"] = cohort["assayed"] & (cohort["subcohort"] | cohort["event"].eq(1))
    share = cohort.groupby(["stratum", "event"])["measured"].transform("mean")
    return cohort.assign(
        x=cohort["x"].where(cohort["measured"]), supplied=(1 / share).where(cohort["measured"])
    )


def risk(fitter):
    return fitter.predict_absolute_risk(SUBJECT, 0, 4).to_numpy()


@pytest.mark.parametrize("blank", ["", "."])
def test_blank_text_is_no_probability_for_the_unsampled(cohort, blank):
    rows = cohort.assign(p=np.where(cohort["subcohort"] | cohort["event"], 0.3, np.nan))
    as_text = rows.assign(p=rows["p"].map({0.3: "0.3"}).fillna(blank))
    assert_same_fit(cox(as_text, KNOWN_CHANCES), cox(rows, KNOWN_CHANCES))


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_probabilities_may_be_blank_for_the_unsampled(wilms, blank):
    data = wilms.eval("sampled = subcohort + event > 0")
    data["p"] = np.where(data["event"] == 1, 1, 583 / 3457)
    design = cc.TwoPhase("sampled", sampling_fraction="p")
    gaps = data["p"].where(data["sampled"], blank)
    assert_same_fit(fit_wilms(data.assign(p=gaps), design), fit_wilms(data, design))
    with pytest.raises(ValueError, match="correct the probabilities"):
        fit_wilms(data.assign(p=gaps.where(gaps == 1, gaps * 3)), design)


def test_the_remedy_for_unmeasured_covariates(wilms):
    failed = (wilms["event"] == 1) & (wilms["id"] % 2 == 0)
    data = wilms.assign(measured=(wilms["subcohort"] + wilms["event"] > 0) & ~failed)
    data["unfavourable"] = data["unfavourable"].where(data["measured"])
    with pytest.raises(ValueError, match="measured_col=.*TwoPhase.*MultiplyImputed"):
        fit_wilms(data)
    fitter = fit_wilms(data, cc.CaseCohort("subcohort", measured_col="measured"))
    assert_same_fit(fitter, fit_wilms(data, cc.TwoPhase("measured", stratum_col="event")), 1e-4)
    assert_allclose(
        fitter.baseline_survival_.iloc[-1], fit_wilms(wilms).baseline_survival_.iloc[-1], 0.01
    )
    with pytest.raises(ValueError, match="To predict for a person"):
        fitter.predict(data)


def test_known_probabilities_are_fixed_weights(cohort):
    cohort["chance"] = np.where(cohort["x"] > 0, 0.45, 0.35)
    rows = sampled_rows(cohort).assign(
        w=lambda frame: np.where(frame["event"], 1, 1 / frame["chance"])
    )
    expected = cox(rows, cc.FullCohort(), cc.Robust(), fit={"weights_col": "w"})
    design = cc.CaseCohort("subcohort", sampling_fraction="chance", bernoulli=True)
    assert_same_fit(cox(rows, design), expected)
    assert_same_fit(cox(cohort, design), expected)
    assert cox(cohort, design).design_summary_["cohort"].item() == len(cohort)


def test_failed_assays_make_a_two_phase_sample_of_cells(lossy_roster):
    lossy = cox(lossy_roster, LOSSY)
    cells = cox(lossy_roster, CELLS)
    assert_same_fit(lossy, cells, 2e-3)
    assert_allclose(risk(lossy), risk(cells), rtol=3e-3)
    assert_allclose(lossy.weights_, lossy_roster["supplied"].dropna())
    assert_allclose(lossy.sampling_share_, cells.sampling_share_, rtol=0.01)
    assert_allclose(
        kaplan_meier(lossy_roster, LOSSY).standard_errors_,
        kaplan_meier(lossy_roster, CELLS).standard_errors_,
        rtol=0.01,
    )


def test_sampled_rows_with_sizes_give_the_rosters_fit_and_count_the_losses(lossy_roster):
    sizes = lossy_roster["stratum"].value_counts()
    design = cc.CaseCohort(
        "subcohort", stratum_col="stratum", cohort_size=sizes, measured_col="assayed"
    )
    rows = sampled_rows(lossy_roster)
    fitter = cox(rows, design)
    assert_same_fit(fitter, cox(lossy_roster, LOSSY))
    lost = (~rows["assayed"]).groupby([rows["stratum"], rows["event"]]).sum().unstack()
    assert_allclose(
        fitter.design_summary_[["controls not measured", "cases not measured"]].astype(int), lost
    )


def test_prentice_weights_both_events_and_members_for_the_losses(lossy_roster):
    rows = sampled_rows(lossy_roster).reset_index(drop=True)
    loss_weights = rows["assayed"] / rows.groupby("event")["assayed"].transform("mean")
    rows = rows[loss_weights > 0].reset_index(drop=True)
    loss_weights = loss_weights[loss_weights > 0].to_numpy()
    expected = solve_cox(
        rows,
        loss_weights,
        lambda i: loss_weights * (rows["subcohort"].to_numpy() | (rows.index == i)),
    )
    design = cc.CaseCohort("subcohort", measured_col="measured")
    assert_allclose(
        cox(lossy_roster, design, method="prentice", fit={"entry_col": "entry"}).params_, expected
    )


def test_a_sampling_model_has_the_logistic_weights_and_the_projected_variance(lossy_roster):
    predictors = lossy_roster[["event", "stratum", "cheap"]].assign(one=1.0).to_numpy()
    model = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-12, solver="newton-cholesky")
    model.fit(predictors, lossy_roster["measured"])
    chance = model.predict_proba(predictors)[lossy_roster["measured"], 1]
    predictors = predictors[lossy_roster["measured"]]
    fitter = cox(lossy_roster, MODELLED)
    assert_allclose(fitter.weights_, 1 / chance, rtol=1e-6)
    influence = result_of(fitter).model.influence()
    root_weight = np.sqrt(1 - chance)[:, None]
    hat = root_weight * predictors @ np.linalg.pinv(root_weight * predictors)
    # The leverage correction scales each person's whole part in the second phase.
    residuals = (
        (np.eye(len(chance)) - hat)
        @ (root_weight * influence / chance[:, None])
        / np.sqrt(1 - np.diag(hat))[:, None]
    )
    assert_allclose(
        fitter.variance_matrix_,
        influence.T @ (influence / chance[:, None]) + residuals.T @ residuals,
        rtol=1e-5,
    )


def test_a_saturated_model_and_supplied_shares_give_the_strata(lossy_roster):
    cells = cox(lossy_roster, CELLS)
    supplied = cc.TwoPhase(
        "measured", stratum_col=["stratum", "event"], sampling_weight_col="supplied"
    )
    for design in (cc.TwoPhase("measured", sampling_model="stratum * event"), supplied):
        assert_same_fit(cox(lossy_roster, design), cells, 1e-3)
        assert_allclose(risk(cox(lossy_roster, design)), risk(cells), rtol=3e-3)
    independent = cc.TwoPhase("measured", sampling_weight_col="supplied", bernoulli=True)
    assert_same_fit(cox(lossy_roster, independent), cox(lossy_roster, CELLS, cc.Robust()))


@pytest.mark.parametrize("design", [LOSSY, MODELLED, SUPPLIED, LOSS_MODEL])
def test_the_bootstrap_estimates_the_chances_again(lossy_roster, design):
    weighting = result_of(cox(lossy_roster, design)).weighting
    # The number of cases barely varies once the chances follow the sample.
    cases = 1.0 * weighting.sample.case[:, None]
    totals = weighting.multiplier_weights(np.random.default_rng(0), 1500).T @ cases
    linearised = weighting.noise().covariance(cases).item()
    fixed = weighting.fixed_noise().covariance(cases).item()
    assert totals.var() == pytest.approx(linearised, rel=0.12)
    assert linearised < 0.8 * fixed


@pytest.mark.parametrize("design", [LOSSY, MODELLED, SUPPLIED, LOSS_MODEL])
def test_targets_selectors_start_stop_rows_and_the_jackknife_agree(lossy_roster, design):
    plain = cox(lossy_roster, design, fit={"entry_col": "entry"})
    X, y = design.to_xy(lossy_roster, "time", "event", "entry")
    pipeline = make_pipeline(
        SelectKBest(lambda X, y: np.ones(2), k=2), cc.CaseCohortCoxFitter(design)
    )
    assert_same_fit(pipeline.fit(X[["x", "z"]], y)[-1], plain)
    assert_same_fit(cc.CaseCohortCoxFitter(design).fit(X[["x", "z"]], y.to_numpy()), plain)
    if design is not SUPPLIED:
        assert_same_fit(
            cox(split_rows(lossy_roster), design, fit={"entry_col": "entry", "id_col": "id"}), plain
        )
    jackknife = cox(
        lossy_roster, design, cc.Jackknife(), method="ipw-debiased", fit={"entry_col": "entry"}
    )
    assert_allclose(risk(jackknife), risk(plain), rtol=0.12)


def test_a_subgroup_of_a_target_takes_no_credit_for_the_whole_samples_counts(lossy_roster):
    X, y = MODELLED.to_xy(lossy_roster, "time", "event")
    few = X.index[::8]
    fitter = cc.CaseCohortCoxFitter(MODELLED).fit(X.loc[few, ["x"]], y.loc[few])
    weighting = result_of(fitter).weighting
    ones = np.ones((len(few), 1))
    assert weighting.noise().covariance(ones) > 0.85 * weighting.fixed_noise().covariance(ones)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_losses_and_shared_cases(lossy_roster, method):
    design_arguments = design_for(method).get_params() | {
        "measured_col": "assayed",
        "case_col": ["event", "other"],
    }
    complete = small_cohort(n=500).assign(
        assayed=lossy_roster["assayed"], other=np.arange(500) % 7 == 0
    )
    plain = cox(complete, cc.CaseCohort(**design_arguments), method=method)
    assert_allclose(plain.params_, cox(complete, cc.FullCohort()).params_, atol=0.3)
    for variance in (cc.Asymptotic(), cc.MultiplierBootstrap(200)):
        fitter = cox(complete, cc.CaseCohort(**design_arguments), variance, method=method)
        assert_allclose(fitter.standard_errors_, plain.standard_errors_, rtol=0.15)


def test_many_strata_give_the_variance_of_their_cells():
    cohort = small_cohort(n=4000).assign(stratum=np.arange(4000) % 35)
    cohort["measured"] = (cohort["subcohort"] | cohort["event"].eq(1)) & (np.arange(4000) % 11 > 1)
    assert_allclose(risk(cox(cohort, LOSSY)), risk(cox(cohort, CELLS)), rtol=3e-3)


def test_resampling_strategies_take_plain_losses_and_refuse_models(lossy_roster):
    plain = kaplan_meier(lossy_roster, CELLS).confidence_band([2, 4])
    assert_allclose(
        kaplan_meier(lossy_roster, LOSSY, cc.HybridBootstrap(400)).confidence_band([2, 4]),
        plain,
        atol=0.015,
    )
    assert_allclose(
        cox(lossy_roster, LOSSY, cc.WacholderBootstrap(300)).standard_errors_,
        cox(lossy_roster, CELLS).standard_errors_,
        rtol=0.15,
    )
    with pytest.raises(ValueError, match="WacholderBootstrap resamples cells of equal weights"):
        cox(lossy_roster, LOSS_MODEL, cc.WacholderBootstrap(10))
    with pytest.raises(ValueError, match="measured_col"):
        cox(lossy_roster, LOSSY, time_varying_weights=True)


def test_calibration_still_gives_the_rosters_totals(lossy_roster):
    design = cc.CaseCohort("subcohort", measured_col="measured", calibrate_to=["cheap"])
    weights = cox(lossy_roster, design).weights_
    assert weights @ lossy_roster.loc[weights.index, "cheap"] == pytest.approx(
        lossy_roster["cheap"].sum()
    )
    assert weights.sum() == pytest.approx(len(lossy_roster))


def test_other_endpoints_cases_are_used_with_a_weight_of_one(cohort):
    cohort["any"] = cohort["event"].eq(1) | (cohort.index % 5 == 0)
    shared = cc.CaseCohort("subcohort", stratum_col="stratum", case_col="any")
    weights = ipw(cohort.assign(event=cohort["any"]))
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
    design = cc.CaseCohort("subcohort", stratum_col="stratum", case_col="case")
    weights = ipw(cohort)
    assert_allclose(
        cox(cut, design, fit={"entry_col": "entry"}).params_,
        solve_cox(cut, weights, lambda i: weights),
    )


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (
            {
                "measured": lambda frame: (
                    frame["measured"] & ~(frame["event"].eq(1) & frame["stratum"].eq(0))
                )
            },
            LOSSY,
            "None of the .* sampled cases of stratum 0",
        ),
        ({"measured": False}, LOSSY, "marks none of the sampled"),
        ({"x": np.nan}, LOSSY, "all its values are missing"),
        (
            {"measured": lambda frame: frame["measured"] & frame["stratum"].eq(0)},
            MODELLED,
            "no chance of being sampled",
        ),
        (
            {"cheap": lambda frame: frame["cheap"].where(frame["measured"])},
            MODELLED,
            "sampling_model needs it for those who were not",
        ),
        (
            {"supplied": lambda frame: 1 / frame["supplied"]},
            SUPPLIED,
            "give it as sampling_fraction",
        ),
        (
            {},
            cc.TwoPhase("measured", sampling_model="event", stratum_col="z"),
            "Put the strata in its formula",
        ),
        ({}, cc.CaseCohort("subcohort", measured_model="event"), "needs measured_col"),
    ],
)
def test_what_cannot_be_weighted_is_refused(lossy_roster, change, design, message):
    with pytest.raises(ValueError, match=message):
        cox(lossy_roster.assign(**change), design)


def test_a_model_pools_a_cell_with_nobody_measured(lossy_roster):
    lost = lossy_roster.assign(
        measured=lossy_roster["measured"]
        & ~(lossy_roster["event"].eq(1) & (lossy_roster.index < 12)),
        stratum=lossy_roster.index < 12,
    )
    with pytest.raises(ValueError, match="measured_model that names the event"):
        cox(lost, LOSSY)
    design = cc.CaseCohort(
        "subcohort", stratum_col="stratum", measured_col="measured", measured_model="event"
    )
    weights = cox(lost, design).weights_
    assert weights @ lost.loc[weights.index, "event"] == pytest.approx(lost["event"].sum())


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (
            {"supplied": lambda frame: 3 * frame["supplied"]},
            SUPPLIED,
            "adds up to 1,500 in the cohort, which has 500",
        ),
        ({}, cc.TwoPhase("measured", sampling_model="stratum"), "Add the event column"),
    ],
)
@pytest.mark.filterwarnings("ignore:The weighted sample disagrees")
def test_doubtful_chances_are_warned_of(lossy_roster, change, design, message):
    with pytest.warns(StatisticalWarning, match=message):
        cox(lossy_roster.assign(**change), design)
