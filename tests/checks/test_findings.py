"""A fit keeps its warnings as findings, shows them all, and lets them be switched off."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lifelines.exceptions import ConvergenceWarning, StatisticalWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

import cc_survival as cc
from cc_survival import reporting
from cc_survival.checks.registry import CHECKS
from cc_survival.model_selection import CaseCohortKFold
from tests.studies import SIMPLE, STRATIFIED, cox, kaplan_meier

pytestmark = pytest.mark.filterwarnings("error::cc_survival.ReliabilityWarning")
ADJUSTED = {"formula": "age + site"}


@pytest.fixture
def untidy(wilms):
    """The Wilms roster with a code for missing, and labels that look the same."""
    site = np.resize(["north", "south side", "south\xa0side"], len(wilms))
    return wilms.assign(age=wilms["age"].mask(wilms.index % 200 == 0, -999), site=site)


@pytest.fixture
def sparse(wilms):
    """A subcohort that is too small for its intervals."""
    return wilms.assign(subcohort=wilms["subcohort"] * (wilms["id"] % 20 == 0))


def caught_in(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, caught


def codes_of(fitter):
    return list(fitter.findings_["code"])


def test_there_is_a_finding_for_each_warning(untidy):
    fitter, caught = caught_in(lambda: cox(untidy, fit=ADJUSTED))
    findings = fitter.findings_
    assert list(findings.columns) == ["code", "category", "columns", "message"]
    assert list(findings["message"]) == [str(warning.message) for warning in caught]
    assert list(findings["category"]) == [warning.category.__name__ for warning in caught]
    columns = dict(zip(findings["code"], findings["columns"], strict=True))
    assert columns["missing-code"] == ("age",)
    assert columns["lookalike-labels"] == ("site",)
    assert all(warning.filename.endswith("studies.py") for warning in caught)


def test_a_sound_fit_has_no_findings(wilms):
    fitter = cox(wilms, fit={"formula": "unfavourable + age"})
    assert fitter.findings_.empty
    assert "no reason to doubt" in reporting.report(fitter)


def test_every_category_is_one_that_users_can_filter():
    categories = {entry.category for entry in CHECKS.values()} - {ConvergenceWarning}
    exported = {cc.DataWarning, cc.DesignWarning, cc.FormulaWarning, cc.ReliabilityWarning}
    assert categories == exported
    assert all(issubclass(category, StatisticalWarning) for category in exported)


def test_a_design_checks_without_fitting_or_warning(untidy):
    findings = STRATIFIED.check(untidy, "time", "event", formula="age + site")
    assert set(findings["code"]) == {"missing-code", "lookalike-labels"}
    wrong_design = cc.CaseCohort("subcohort", cohort_size=40_000)
    sampled = untidy.query("subcohort == 1 or event == 1")
    findings = wrong_design.check(sampled, "time", "event", columns=[])
    assert list(findings["category"]) == ["DesignWarning"]


@pytest.mark.parametrize("curves", [False, True])
def test_the_summary_and_the_report_show_every_finding(wilms, curves, capsys):
    followed_long = wilms["time"] > 3000
    completers = wilms.assign(assayed=wilms["event"] | wilms["subcohort"] & followed_long)
    completers["site"] = np.resize(["north", "NA"], len(wilms))
    design = cc.TwoPhase("assayed", stratum_col="event")
    if curves:
        fitter, _ = caught_in(lambda: kaplan_meier(completers, design, group_col="site"))
    else:
        fitter, _ = caught_in(lambda: cox(completers, design, fit=ADJUSTED))
    fitter.print_summary()
    summary = capsys.readouterr().out
    page = reporting.report(fitter)
    assert len(codes_of(fitter)) >= 2
    assert all(code in summary and code in page for code in codes_of(fitter))
    assert "disagrees with the roster" in page
    assert "no reason to doubt" not in page


def test_a_skipped_check_is_silent_and_the_summary_says_so(untidy, capsys):
    with cc.config_context(skip=["missing-code", "unreliable-interval"]):
        fitter, caught = caught_in(lambda: cox(untidy, fit=ADJUSTED))
    assert codes_of(fitter) == ["lookalike-labels"]
    assert len(caught) == 1
    fitter.print_summary()
    assert "switched off for this fit" in capsys.readouterr().out
    assert "missing-code" in codes_of(caught_in(lambda: cox(untidy, fit=ADJUSTED))[0])


def test_with_no_checks_the_numbers_stay_and_nothing_is_approved(untidy):
    checked, _ = caught_in(lambda: cox(untidy, fit=ADJUSTED))
    with cc.config_context(checks=False):
        unchecked = cox(untidy, fit=ADJUSTED)
    assert unchecked.summary.equals(checked.summary)
    assert unchecked.findings_.empty
    assert "no reason to doubt" not in reporting.report(unchecked)


def test_a_failure_to_converge_is_silenced_only_by_name(cohort):
    separated = cohort.assign(z=cohort["event"])
    with cc.config_context(checks=False), pytest.warns(ConvergenceWarning):
        cox(separated)
    with cc.config_context(checks=False, skip="not-converged"):
        assert cox(separated).findings_.empty


def test_an_unknown_code_is_refused():
    with pytest.raises(ValueError, match="'missing-code'.*got 'missing'"):
        cc.config_context(skip=["missing"]).__enter__()


def test_the_configuration_is_local_to_its_thread(untidy):
    entered = threading.Event()
    finished = threading.Event()

    def hold_checks_off():
        with cc.config_context(checks=False):
            entered.set()
            finished.wait(60)

    thread = threading.Thread(target=hold_checks_off)
    thread.start()
    entered.wait(60)
    try:
        assert "missing-code" in codes_of(caught_in(lambda: cox(untidy, fit=ADJUSTED))[0])
    finally:
        finished.set()
        thread.join()


def test_the_configuration_reaches_workers(cohort):
    gappy = cohort.assign(x=cohort["x"].mask(cohort.index % 9 == 0))
    gappy["z"] = gappy["z"].mask(gappy.index % 20 == 1, -999)
    imputed = cc.MultiplyImputed(cc.CaseCohortCoxFitter(SIMPLE), "x", n_imputations=3, n_jobs=2)
    with cc.config_context(checks=False):
        imputed.fit(gappy, "time", "event", formula="x + z")
    assert all(fitter.findings_.empty for fitter in imputed.fitters_)


def test_fits_in_threads_leave_the_warning_filters_alone(wilms):
    def fit(seed):
        cc.CaseCohortCoxFitter(STRATIFIED, random_state=seed).fit_calibrated(
            wilms,
            "time",
            "event",
            formula="unfavourable + C(stage4) + rcs(age, 3)",
            impute={"unfavourable": LinearRegression()},
            predictors=["stratum", "age"],
        )

    def statistical_filters():
        return [entry for entry in warnings.filters if issubclass(entry[2], StatisticalWarning)]

    before = statistical_filters()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit, range(8)))
    assert statistical_filters() == before


@pytest.mark.parametrize(
    "read",
    [
        lambda fitter, X: fitter.summary,
        lambda fitter, X: fitter.standard_errors_,
        lambda fitter, X: fitter.wald_test(),
        lambda fitter, X: fitter.contrast(X[:1], X[1:2]),
        lambda fitter, X: fitter.confidence_band(X[:1], [1000]),
        lambda fitter, X: fitter.predict_absolute_risk(X[:1], 0, 1000),
        lambda fitter, X: reporting.report(fitter),
    ],
)
def test_after_fitting_x_and_y_the_warning_waits_for_an_interval(sparse, read):
    X, y = SIMPLE.to_xy(sparse, "time", "event")
    X = X[["stage4", "unfavourable", "age"]]
    fitter = cc.CaseCohortCoxFitter(SIMPLE).fit(X, y)
    fitter.predict_survival_function(X[:1], [1000])
    assert np.isfinite([fitter.score(X, y), *fitter.params_]).all()
    assert codes_of(fitter) == ["unreliable-interval"]
    with pytest.warns(cc.ReliabilityWarning, match="should not be trusted"):
        read(fitter, X)
    read(fitter, X)  # once is enough


def test_cross_validation_is_quiet_where_a_fit_to_the_frame_warns(sparse):
    with pytest.warns(cc.ReliabilityWarning):
        cox(sparse, SIMPLE, fit={"formula": "stage4 + unfavourable + age"})
    X, y = SIMPLE.to_xy(sparse, "time", "event")
    X = X[["stage4", "unfavourable", "age"]]
    fitter = cc.CaseCohortCoxFitter(SIMPLE)
    scores = cross_val_score(fitter, X, y, cv=CaseCohortKFold(2), error_score="raise")
    assert np.isfinite(scores).all()


def test_a_scan_waits_too_and_keeps_its_findings(sparse):
    X, y = SIMPLE.to_xy(sparse, "time", "event")
    X = X[["unfavourable", "age"]].assign(flat=1.0)
    with pytest.warns(cc.DataWarning, match="1 of 3 markers have no estimate"):
        scan = cc.MarkerScan(cc.CaseCohortCoxFitter(SIMPLE), k=1).fit(X, y)
    assert list(scan.transform(X).columns) == ["unfavourable"]
    assert codes_of(scan) == ["marker-without-estimate", "unreliable-interval"]
    with pytest.warns(cc.ReliabilityWarning, match="'unfavourable'"):
        _ = scan.summary
