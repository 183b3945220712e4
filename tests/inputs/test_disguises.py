"""Text that hides behind a name, and frames that were prepared for another tool."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    CaseCohortKaplanMeierFitter,
    FullCohort,
    Linearization,
    MarkerScan,
    metrics,
)
from tests.studies import SIMPLE, STRATIFIED, cox, kaplan_meier, sampled_rows

YES, CODES, SCORES = "yes", ["01"], {"yes": 1.0, "no": 0.0}
SIZED = CaseCohort("subcohort", cohort_size=4028)


def is_yes(values):
    return values == "yes"


@pytest.fixture
def texts(cohort):
    return cohort.assign(
        sm=cohort["z"].map({1: "yes", 0: "no"}), code="0" + cohort["z"].astype(str)
    )


@pytest.mark.parametrize(
    "term",
    [
        "sm == YES",
        "sm.eq(YES)",
        "np.isin(sm, ['yes'])",
        "is_yes(sm)",
        "code.isin(CODES)",
        "sm.map(SCORES)",
        "sm == 1",
    ],
)
def test_text_stays_text_however_it_is_compared(texts, term):
    fitter = CaseCohortCoxFitter(SIMPLE).fit(texts, "time", "event", formula=f"I(({term}) + x)")
    assert_allclose(fitter.params_, cox(texts, SIMPLE, fit={"formula": "I(z + x)"}).params_)


@pytest.mark.parametrize(
    ("labels", "formula", "message"),
    [
        (["a ", "b"], "I((v == 'a ') + x)", "never equals"),
        ([b"a", b"b"], "I((v == 'a') + x)", "never equals"),
        (["a", "b", "N.A."], "v", "missing value"),
        (["a", "b", "#VALUE!"], "v", "missing value"),
        (["a", "b", "-"], "v", "missing value"),
    ],
)
def test_a_formula_that_cannot_mean_what_it_says_is_warned_of(cohort, labels, formula, message):
    with pytest.warns(StatisticalWarning, match=message):
        cox(cohort.assign(v=np.resize(labels, len(cohort))), fit={"formula": formula})


@pytest.mark.parametrize(
    "formula",
    [
        "I(id.astype(str))",
        "poly(age, 50):poly(time, 50)",
        "*".join(["age"] * 16),
        "bs(age, None, None, 500)",
    ],
)
def test_a_huge_formula_is_refused(wilms, formula):
    with pytest.raises(ValueError, match="the limit is"):
        cox(wilms, FullCohort(), fit={"formula": formula})


def test_a_time_that_is_asked_for_takes_in_events_equal_to_it_up_to_rounding(wilms):
    years = np.ceil(wilms["time"] / 365.25)
    first, second = (
        kaplan_meier(wilms.assign(time=own), group_col=None) for own in (years * 0.1, years / 10)
    )
    assert first.predict(0.3) == pytest.approx(second.predict(0.3))


def stacked(rows):
    return pd.concat([rows[rows["subcohort"] == 1], rows[rows["event"] == 1].assign(subcohort=0)])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s.assign(e=(s["time"] - 0.01) * s["event"]), {"entry_col": "e"}, "enter just"),
        (
            lambda s: s.assign(e=s["time"] * 0.999 * (1 - s["subcohort"])),
            {"entry_col": "e"},
            "enter just",
        ),
        (lambda s: stacked(s).assign(row_id=lambda own: np.arange(len(own))), {}, "counted twice"),
        (
            lambda s: s.assign(w=np.where(s["subcohort"], 1, 0.166)),
            {"weights_col": "w"},
            "weighted twice",
        ),
    ],
)
def test_rows_prepared_for_another_tool_are_warned_of(wilms, change, options, message):
    with pytest.warns(StatisticalWarning, match=message):
        cox(change(sampled_rows(wilms)), SIZED, fit={"formula": "age"} | options)


def test_a_roster_that_has_lost_unsampled_people_is_warned_of(wilms):
    kept = (wilms["subcohort"] + wilms["event"] > 0) | (wilms.index % 4 == 0)
    with pytest.warns(StatisticalWarning, match="every member of the cohort"):
        cox(wilms[kept], SIMPLE, fit={"formula": "age"})


def test_a_target_of_other_strata_and_a_doubly_weighted_score_are_warned_of(wilms):
    X, y = CaseCohort("subcohort", stratum_col="stage4").to_xy(wilms, "time", "event")
    with pytest.warns(StatisticalWarning, match="another stratum_col"):
        fitter = CaseCohortCoxFitter(STRATIFIED).fit(X, y, formula="age")
    with pytest.warns(StatisticalWarning, match="weighted twice"):
        fitter.score(X, y, sample_weight=y["weight"])


@pytest.mark.parametrize("formula", ["x + z", "I(x / 2) + z"])
def test_a_code_for_a_missing_number_is_noticed(cohort, formula):
    coded = cohort.assign(x=cohort["x"].mask(cohort.index % 10 == 0, -999))
    with pytest.warns(StatisticalWarning, match="'x' has the value -999"):
        cox(coded, fit={"formula": formula})
    cox(cohort.assign(x=(80 + 8 * cohort["x"]).round().clip(upper=99)), fit={"formula": formula})


@pytest.mark.parametrize(
    "term",
    [
        "I((sm == 'yes') + (x > 0))",
        "I(sm.isin(['yes']) + x.gt(0))",
        "I((x > 0) - (z < 1))",
        "I(z + x.gt(0) * 2 + -(x > 0))",
    ],
)
def test_comparisons_are_counted_when_added(texts, term):
    score = cox(texts.assign(score=texts["z"] + (texts["x"] > 0)), fit={"formula": "score"})
    assert_allclose(cox(texts, fit={"formula": term}).params_, score.params_)


def test_labels_can_be_made_by_where(cohort):
    fitter = cox(cohort, fit={"formula": "np.where(z > 0, 'old', 'new')"})
    plain = cox(cohort, fit={"formula": "z"})
    assert_allclose(fitter.predict(cohort[:1]), plain.predict(cohort[:1]))


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_means_the_decimal_that_was_written(cohort, dtype):
    double = cohort.assign(x=cohort["x"].round(1), time=(cohort["time"] + 0.1).round(1))
    single, cuts = (
        double.astype({"x": dtype, "time": dtype}),
        {"formula": "I(x >= 0.7) + I(x > 0.2)"},
    )
    assert_allclose(cox(single, fit=cuts).params_, cox(double, fit=cuts).params_, rtol=1e-12)
    times = np.unique(double["time"])
    assert_allclose(*(kaplan_meier(own).predict(times) for own in (single, double)), rtol=1e-12)


@pytest.mark.parametrize("forms", [["1", "1.0"], [1, "1"], [0.3, 0.1 * 3]])
def test_one_number_in_two_forms_is_noticed(cohort, forms):
    site = pd.Series(forms).take(cohort.index % 2).set_axis(cohort.index)
    with pytest.warns(StatisticalWarning, match="look the same"):
        cox(cohort.assign(site=site), fit={"strata": "site"})
    mended = cox(cohort.assign(site=pd.to_numeric(site).round(6)), fit={"strata": "site"})
    assert_allclose(mended.params_, cox(cohort).params_)


def test_doubled_rows_are_noticed_but_not_a_bootstrap(cohort):
    with pytest.warns(StatisticalWarning, match="counted twice"):
        cox(pd.concat([cohort, cohort[:100]]))
    resampled = cohort.sample(frac=1, replace=True, random_state=0)
    assert "repeated-person" not in set(SIMPLE.check(resampled, "time", "event")["code"])


def test_a_shift_of_one_whole_year_is_noticed(cohort):
    years, outside = np.ceil(cohort["time"]), cohort.eval("event == 1 and not subcohort")
    with pytest.warns(StatisticalWarning, match="enter just 1 before"):
        cox(cohort.assign(time=years, entry=(years - 1) * outside), fit={"entry_col": "entry"})
    cox(cohort.assign(time=years, entry=0), fit={"entry_col": "entry"})


def test_events_at_time_zero_are_not_taken_for_start_stop_rows(cohort):
    early = cohort.assign(
        time=cohort["time"].mask(cohort.eval("event == 1 and time < 2"), 0), entry=0
    )
    assert_allclose(cox(early, fit={"entry_col": "entry"}).params_, cox(early).params_)


def test_a_risk_from_the_origin_has_the_events_at_time_zero(cohort):
    fitter = cox(cohort.assign(time=cohort["time"].mask(cohort.eval("event == 1 and time < 1"), 0)))
    expected = 1 - fitter.predict_survival_function(cohort[:3], [4]).iloc[0]
    assert_allclose(fitter.predict_absolute_risk(cohort[:3], 0, 4)["risk"], expected)


def test_a_table_in_the_order_of_its_file_is_noticed_beside_sorted_rows(cohort):
    by_time, scan = (
        cohort.sort_values("time"),
        MarkerScan(CaseCohortCoxFitter(SIMPLE), standardize=False),
    )
    X, y = FullCohort().to_xy(cohort[["x", "time", "event"]], "time", "event")
    y, whole = y.loc[by_time.index], CaseCohortCoxFitter(FullCohort())
    for attempt in (
        lambda: scan.fit(by_time, "time", "event", markers=cohort[["x"]]),
        lambda: whole.fit(X, y),
        lambda: CaseCohortKaplanMeierFitter(FullCohort()).fit(by_time["time"], cohort["event"]),
    ):
        with pytest.warns(StatisticalWarning, match="in another order"):
            attempt()
    scan.fit(by_time, "time", "event", markers=cohort[["x"]].loc[by_time.index])
    assert_allclose(scan.summary["coef"], cox(cohort, SIMPLE, fit={"formula": "x"}).params_, 1e-6)
    array = X.loc[y.index].to_numpy()  # it has no labels to disagree with
    metrics.brier_score(y, whole.fit(array, y).predict_survival_function(array, [2]))


def numbered(rows):
    return rows.assign(**{"Unnamed: 0": np.arange(len(rows))})


@pytest.mark.parametrize(
    "change",
    [
        lambda s: stacked(s.assign(record=s.index, site_id=s.index % 3)),
        lambda s: numbered(stacked(s)),
        lambda s: stacked(s).assign(file=lambda own: np.where(own["subcohort"], "sub", "case")),
        lambda s: numbered(pd.concat([s, s]).assign(site_id=1, note="é".encode("latin1"))),
    ],
)
def test_copies_are_noticed_whatever_other_columns_there_are(cohort, change):
    with pytest.warns(StatisticalWarning, match="counted twice"):
        cox(
            change(sampled_rows(cohort)),
            CaseCohort("subcohort", sampling_fraction=0.4, bernoulli=True),
        )


@pytest.mark.parametrize(("name", "has_id"), [("household_id", False), ("address_id", True)])
def test_people_who_share_a_home_are_not_one_person(cohort, name, has_id):
    home = cohort.index // 2
    shared = np.random.default_rng(0).integers(30, size=(len(cohort), 7))[home]
    rows = cohort.join(pd.DataFrame(shared).add_prefix("of_home")).assign(**{name: home})
    rows = rows.assign(id=rows.index) if has_id else rows
    assert_allclose(cox(rows).params_, cox(cohort).params_)


def test_a_subgroup_with_the_whole_cohorts_size_is_noticed(wilms):
    old = wilms.query("age > 4")
    with pytest.warns(StatisticalWarning, match="the cohort or subgroup that these rows came from"):
        kaplan_meier(sampled_rows(old), SIZED, group_col=None)
    own = CaseCohort("subcohort", cohort_size=len(old))
    mended = kaplan_meier(sampled_rows(old), own, group_col=None)
    assert mended.predict(999) == pytest.approx(
        kaplan_meier(old, SIMPLE, group_col=None).predict(999)
    )


@pytest.mark.parametrize(("name", "codes"), [("x", [-99, -88]), ("x", [97, 98, 99]), ("z", [9])])
def test_other_codes_for_missing_are_noticed_in_fits_and_scans(cohort, name, codes):
    cohort.loc[:59, name] = np.resize(codes, 60)
    scan = MarkerScan(CaseCohortCoxFitter(SIMPLE))
    for attempt in (
        lambda: cox(cohort),
        lambda: cox(cohort, fit={"formula": f"I({name}.fillna(0))"}),
        lambda: scan.fit(cohort, "time", "event", markers=["x", "z"]),
    ):
        with pytest.warns(StatisticalWarning, match=f"'{name}' has the value -?9"):
            attempt()


def test_intervals_with_no_open_end_are_noticed(cohort):
    rows = cohort.assign(lower=np.floor(cohort["time"]))
    with pytest.warns(StatisticalWarning) as caught:
        CaseCohortIntervalCoxFitter(CaseCohort("subcohort", cohort_size=240), Linearization()).fit(
            rows.assign(upper=np.where(rows["event"], rows["lower"] + 1, 9999)),
            "lower",
            "upper",
            formula="x",
        )
    for sign in ("Every row is a case", "9999.*make it inf"):
        assert any(re.search(sign, str(own.message)) for own in caught)


@pytest.mark.parametrize("dtype", ["int8", "Int8"])
def test_a_filled_column_is_cleaned_as_others_are(texts, dtype):
    spaced = texts["sm"].mask(texts["z"] == 0, "").mask(texts.eval("z == 1 and x > 0"), "yes ")
    rows = texts.assign(sm=spaced, age=(60 + 9 * texts["x"]).round().astype(dtype))
    filled = cox(rows, fit={"formula": "I(sm.fillna('no') != 'no') + I(age.fillna(60)**2)"})
    assert_allclose(filled.params_, cox(rows, fit={"formula": "z + I(age**2)"}).params_)
    assert_allclose(
        *(cox(rows, fit={"formula": own}).params_ for own in ("I(sm.fillna('no') == 'yes')", "z"))
    )


def test_an_enum_keeps_its_order(texts):
    table = pl.from_pandas(texts).with_columns(pl.col("sm").cast(pl.Enum(["yes", "no"])))
    fitter = cox(table, fit={"formula": "I(sm < 'no')"})
    assert_allclose(fitter.params_, cox(texts, fit={"formula": "z"}).params_)


def test_declared_categories_may_differ_in_case(cohort):
    genotype = pd.Categorical(np.resize(["AA", "Aa", "aa"], 240))
    assert len(cox(cohort.assign(v=genotype), fit={"formula": "v"}).params_) == 2


def test_a_selector_keeps_what_the_lasso_kept(wilms):
    X, y = SIMPLE.to_xy(wilms.drop(columns=["id", "stratum"]), "time", "event")
    lasso = CaseCohortCoxFitter(SIMPLE, penalizer=0.005, l1_ratio=1.0)
    selector = SelectFromModel(lasso).fit(X, y)
    coef = np.abs(selector.estimator_.coef_)
    assert (selector.get_support() == (coef > 0)).all()
    assert ((coef > 0) & (coef < coef.mean())).any()
