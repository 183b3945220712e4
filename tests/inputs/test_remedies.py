"""Following a message's advice to the letter gives the fit that clean data give."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    TwoPhase,
)
from tests.studies import (
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    kaplan_meier,
    sampled_rows,
    small_cohort,
    split_rows,
)

ROSTER = small_cohort(n=600).assign(
    site=lambda d: np.array(["east", "north", "south"])[d.index % 3],
    measured=lambda d: d["subcohort"] | (d["event"] == 1),
)
ROWS, PIECES = sampled_rows(ROSTER), split_rows(ROSTER)
SIZES = ROSTER["stratum"].value_counts().to_dict()
SHARE = ROSTER["subcohort"].mean()
FIRST_CASE = ROSTER.index == ROSTER["event"].idxmax()
WITH_STRAY = pd.concat([ROWS, ROSTER[~ROSTER["measured"]][:1]])
START = pd.Timestamp("2020-03-01")


def fit(data=ROSTER, design=SIMPLE, method="ipw", **more):
    return cox(data, design, method=method, fit=more)


def sized(**arguments):
    return CaseCohort("subcohort", **arguments)


def provoke(message, attempt, *arguments, **keywords):
    """Warnings are errors in these tests."""
    with pytest.raises((ValueError, Warning), match=message):
        attempt(*arguments, **keywords)


def read_again(values, **options):
    return pd.read_csv(io.StringIO(values.to_csv(index=False)), **options).iloc[:, 0]


# The message, the column, how it is spoilt, and the advice.
COLUMNS = [
    ("coded 1/2", "event", lambda c: c + 1, lambda c: c == 2),
    ("coded 1/2", "subcohort", lambda c: 2 - c, lambda c: c == 1),
    ("holds dates", "time", lambda c: START + pd.to_timedelta(c, "D"), lambda c: c - START),
    ("negative times", "time", lambda c: c - 2, lambda c: c + 2),
    (
        "decimal=','",
        "x",
        lambda c: c.astype(str).str.replace(".", ","),
        lambda c: read_again(c, decimal=","),
    ),
    (
        "thousands=','",
        "time",
        lambda c: (c * 1000).map("{:,.6f}".format),
        lambda c: read_again(c, thousands=","),
    ),
    ("real part", "x", lambda c: c + 0j, np.real),
    (
        "mixes numbers with text",
        "x",
        lambda c: c.astype(str).mask(FIRST_CASE, "<0.01"),
        lambda c: c.replace("<0.01", str(ROSTER["x"][FIRST_CASE].item())),
    ),
    (
        "only in case",
        "site",
        lambda c: c.mask(c.index % 2 == 0, c.str.title()),
        lambda c: c.str.lower(),
    ),
    (
        "Spell them one way",
        "site",
        lambda c: c.replace("east", "North"),
        lambda c: c.replace("North", "east"),
    ),
    (
        "astype",
        "site",
        lambda c: c.replace({"east": "AA", "north": "Aa"}),
        lambda c: c.astype("category"),
    ),
    (
        "marks a missing value",
        "site",
        lambda c: c.replace("east", "NA"),
        lambda c: c.replace("NA", "America"),
    ),
]


@pytest.mark.parametrize(("message", "name", "spoil", "mend"), COLUMNS)
def test_mending_a_column(message, name, spoil, mend):
    spoilt, formula = spoil(ROSTER[name]), "x + z + site"
    provoke(message, fit, ROSTER.assign(**{name: spoilt}), formula=formula)
    mended = fit(ROSTER.assign(**{name: mend(spoilt)}), formula=formula)
    assert_same_fit(mended, fit(formula=formula))


MADE = ROSTER.assign(
    square=ROSTER["x"] ** 2,
    log2=np.log2(ROSTER["x"] + 9),
    positive=ROSTER["x"].clip(lower=0),
    north=ROSTER["site"] == "north",
    coded=ROSTER.index % 3,
    year=ROSTER["x"] + 2000,
    other=1 - ROSTER["z"],
    one=1,
    **{"x (mg)": ROSTER["x"]},
)
# The message, the formula at fault, the advice, and the same model in plain columns.
FORMULAS = [
    ("a power is written", "I(x^2)", "I(x**2)", "square"),
    ("log takes no base", "log(x + 9, 2)", "log2(x + 9)", "log2"),
    ("log of a negative", "log2(x)", "log2(x + 9)", "log2"),
    ("R's factor", "factor(coded)", "C(coded)", "site"),
    ("R's relevel", "relevel(site, 'east')", "C(site, contr.treatment('east'))", "site"),
    ("R's ifelse", "ifelse(x > 0, x, 0)", "np.where(x > 0, x, 0)", "positive"),
    ("R's pmax", "pmax(x, 0)", "np.maximum(x, 0)", "positive"),
    ("isin", "I(coded %in% c(1))", "I(coded.isin([1]))", "north"),
    ("backticks", "x (mg)", "`x (mg)`", "x"),
    ("never equals", "I(site == 'North')", "I(site == 'north')", "north"),
    ("covariates only", "time ~ x", "x", "x"),
    ("constant in the sample", "x + one", "x", "x"),
    ("collinear", "x + z + other", "x + z", "x + z"),
]


@pytest.mark.parametrize(("message", "wrong", "mended", "plain"), FORMULAS)
def test_mending_a_formula(message, wrong, mended, plain):
    provoke(message, fit, MADE, formula=wrong)
    assert_same_fit(fit(MADE, formula=mended), fit(MADE, formula=plain))


@pytest.mark.parametrize(
    ("message", "wrong", "mended", "plain"),
    [
        ("use poly", "year + I(year**2) + I(year**3)", "poly(year, 3)", "x + square + I(x**3)"),
        ("constraints=", "cr(x, df=4)", "cr(x, df=3, constraints='center')", None),
    ],
)
def test_another_basis_gives_the_same_risks(message, wrong, mended, plain):
    provoke(message, fit, MADE, formula=wrong)
    plain = plain or "I(cr(x, df=4)[2]) + I(cr(x, df=4)[3]) + I(cr(x, df=4)[4])"
    risks = (fit(MADE, formula=own).predict(sampled_rows(MADE)) for own in (mended, plain))
    assert_allclose(*risks, atol=1e-6)


BY_STRATUM = {"stratum_col": "stratum"}
CHANCES = ROWS.assign(p=SHARE, percent=100 * SHARE)
CONTROLS = ROSTER.query("event == 0 and stratum == 1")
LONELY, UNDRAWN = ROSTER.copy(), ROSTER.copy()
LONELY.loc[CONTROLS.drop_duplicates("subcohort").index, "stratum"] = 2
UNDRAWN.loc[CONTROLS["subcohort"].idxmin(), "stratum"] = 2
FLAGGED = ROWS.assign(subcohort=True)
PEOPLE = {"entry_col": "entry", "id_col": "id"}
# The message, the arguments at fault, what the advice changes, and the clean arguments.
CALLS = [
    ("size of the cohort", {"data": ROWS}, {"design": sized(cohort_size=600)}, {}),
    ("size of the cohort", {"data": ROWS}, {"design": sized(sampling_fraction=SHARE)}, {}),
    (
        "not both",
        {"data": ROWS, "design": sized(cohort_size=600, sampling_fraction=SHARE)},
        {"design": sized(cohort_size=600)},
        {},
    ),
    (
        "cases included",
        {"data": ROWS, "design": sized(cohort_size=ROWS["subcohort"].sum())},
        {"design": sized(cohort_size=600)},
        {},
    ),
    (
        "not a weight",
        {"data": ROWS, "design": sized(sampling_fraction=1 / SHARE)},
        {"design": sized(sampling_fraction=SHARE)},
        {},
    ),
    (
        "not weights or percentages",
        {"data": CHANCES, "design": sized(sampling_fraction="percent")},
        {"design": sized(sampling_fraction="p")},
        {},
    ),
    (
        "cohort_size is one number",
        {"data": ROWS, "design": sized(cohort_size=600, **BY_STRATUM)},
        {"design": sized(cohort_size=SIZES, **BY_STRATUM)},
        {"design": STRATIFIED},
    ),
    (
        "differ from the stratum labels",
        {"data": ROWS, "design": sized(cohort_size={"0": SIZES[0], "1": SIZES[1]}, **BY_STRATUM)},
        {"design": sized(cohort_size=SIZES, **BY_STRATUM)},
        {"design": STRATIFIED},
    ),
    ("not a roster", {"data": WITH_STRAY}, {"data": ROWS, "design": sized(cohort_size=600)}, {}),
    (
        "remove those rows",
        {"data": WITH_STRAY, "design": sized(cohort_size=600)},
        {"data": ROWS},
        {},
    ),
    ("leave out cohort_size", {"design": sized(cohort_size=590)}, {"design": SIMPLE}, {}),
    (
        "leave out sampling_fraction",
        {"design": sized(sampling_fraction=0.1)},
        {"design": SIMPLE},
        {},
    ),
    ("taken to be a whole cohort", {"data": FLAGGED}, {"design": sized(cohort_size=600)}, {}),
    (
        "cases are in the subcohort",
        {"data": FLAGGED, "design": sized(cohort_size=600), "method": "prentice"},
        {"method": "ipw"},
        {},
    ),
    (
        "No case is in the subcohort|0 cases are marked",
        {"data": ROSTER.eval("subcohort = subcohort & (event == 0)"), "method": "chen-lo-1"},
        {"method": "ipw"},
        {},
    ),
    (
        "Add the event column",
        {"design": TwoPhase("measured")},
        {"design": TwoPhase("measured", stratum_col="event")},
        {},
    ),
    (
        "marks every row as sampled",
        {"data": ROWS, "design": TwoPhase("measured", stratum_col="event")},
        {"data": ROSTER},
        {},
    ),
    (
        "fewer than two sampled",
        {"data": LONELY, "design": STRATIFIED},
        {"data": LONELY.replace({"stratum": {2: 1}})},
        {"design": STRATIFIED},
    ),
    (
        "merge strata",
        {"data": UNDRAWN, "design": STRATIFIED},
        {"data": UNDRAWN.replace({"stratum": {2: 1}})},
        {"design": STRATIFIED},
    ),
    (
        "totals of the whole cohort",
        {"data": ROWS, "design": sized(cohort_size=600, calibrate_to=["z"])},
        {"data": ROSTER, "design": sized(calibrate_to=["z"])},
        {"data": ROSTER.assign(x=ROWS["x"]), "design": sized(calibrate_to=["z"])},
    ),
    (
        "should not count",
        {"data": ROSTER.eval("w = 1 - z"), "weights_col": "w", "formula": "x"},
        {"data": ROSTER.eval("w = 1 - z").query("w > 0")},
        {"data": ROSTER.query("z == 0"), "formula": "x"},
    ),
    (
        "also in strata",
        {"strata": "z"},
        {"formula": "x"},
        {"formula": "x", "strata": "z"},
    ),
    (
        "person in id_col",
        {"data": PIECES, "entry_col": "entry"},
        {"id_col": "id"},
        {"entry_col": "entry"},
    ),
    (
        "one value on all their rows",
        {
            "data": PIECES.assign(subcohort=PIECES["subcohort"] & ~PIECES["id"].duplicated()),
            **PEOPLE,
        },
        {"data": PIECES},
        {"entry_col": "entry"},
    ),
    (
        "last row only",
        {"data": PIECES.assign(event=PIECES.groupby("id")["event"].transform("max")), **PEOPLE},
        {"data": PIECES},
        {"entry_col": "entry"},
    ),
    (
        "one person overlap",
        {"data": PIECES, "id_col": "id"},
        {"entry_col": "entry"},
        {"entry_col": "entry"},
    ),
    (
        "one time scale",
        {"data": ROSTER.eval("time = time - entry"), "entry_col": "entry"},
        {"data": ROSTER},
        {"entry_col": "entry"},
    ),
]


@pytest.mark.parametrize(
    ("message", "wrong", "advice", "clean"), CALLS, ids=[own[0] for own in CALLS]
)
def test_mending_a_call(message, wrong, advice, clean):
    provoke(message, fit, **wrong)
    mended, expected = fit(**(wrong | advice)), fit(**clean)
    assert_same_fit(mended, expected)
    assert_allclose(mended.baseline_survival_.iloc[-1], expected.baseline_survival_.iloc[-1])


def test_half_a_day_keeps_events_on_the_day_of_entry():
    days = ROSTER.assign(entry=np.floor(ROSTER["entry"] * 2), time=np.floor(ROSTER["time"] * 2))
    provoke("add half a day", fit, days, entry_col="entry")
    mended = fit(days.eval("time = time + 0.5"), entry_col="entry")
    assert_same_fit(mended, fit(days.eval("time = time + 1"), entry_col="entry"))


@pytest.mark.parametrize("method", ["prentice", "barlow", "borgan-1", "borgan-3"])
def test_methods_that_need_only_the_last_row_of_an_outside_case(method):
    outside = PIECES["id"].isin(ROSTER.query("event == 1 and not subcohort").index)
    cut = PIECES[~outside | (PIECES["event"] == 1)]
    provoke("With last rows only", fit, cut, **PEOPLE)
    assert_same_fit(*(fit(own, method=method, **PEOPLE) for own in (cut, PIECES)))


def test_counts_are_repeated_before_to_xy():
    counted = ROSTER[["time", "event", "subcohort", "x", "z"]].assign(n=1 + ROSTER.index % 2)
    fitter = CaseCohortCoxFitter(SIMPLE, ties="breslow")
    X, y = SIMPLE.to_xy(counted, "time", "event")
    provoke("repeat the rows before to_xy", fitter.fit, X, y, weights_col="n")
    repeated = counted.loc[counted.index.repeat(counted["n"])].reset_index(drop=True)
    fitter.fit(*SIMPLE.to_xy(repeated.drop(columns="n"), "time", "event"))
    assert_same_fit(fitter, cox(counted, SIMPLE, ties="breslow", fit={"weights_col": "n"}))


def test_rows_are_put_in_the_order_of_y():
    X, y = SIMPLE.to_xy(ROSTER, "time", "event")
    fitter, shuffled = CaseCohortCoxFitter(SIMPLE), X[["x", "z"]].sort_values("x")
    provoke(r"\.loc\[y.index\]", fitter.fit, shuffled, y)
    assert_same_fit(fitter.fit(shuffled.loc[y.index], y), fit())


def test_the_subcohort_alone_is_a_two_phase_sample():
    X, y = sized(sampling_fraction=SHARE).to_xy(ROWS, "time", "event")
    inside = y["subcohort"]
    provoke("use TwoPhase", CaseCohortCoxFitter(SIMPLE).fit, X[["x", "z"]][inside], y[inside])
    expected = fit(ROSTER.query("subcohort"), FullCohort())
    assert_allclose(fit(design=TwoPhase("subcohort")).params_, expected.params_)


def test_a_group_without_events_is_merged():
    safe = (ROSTER["event"] == 0) & (ROSTER["z"] == 1) & (ROSTER.index % 3 == 0)
    data = ROSTER.assign(z=ROSTER["z"].mask(safe, 2))
    provoke("Merge it with another group", kaplan_meier, data)
    curves = (kaplan_meier(own) for own in (data.replace({"z": {2: 1}}), ROSTER))
    assert_allclose(*(own.survival_function_ for own in curves))


def test_people_with_the_event_before_follow_up_are_removed():
    def fit_visits(data):
        fitter = CaseCohortIntervalCoxFitter(SIMPLE, Linearization())
        return fitter.fit(data, "lower", "upper", formula="x + z")

    visits = ROSTER.assign(
        lower=np.floor(ROSTER["time"]), upper=np.ceil(ROSTER["time"]).where(ROSTER["event"] == 1)
    )
    data = pd.concat([visits, visits[:3].assign(lower=0, upper=0)], ignore_index=True)
    provoke("Remove people who had the event", fit_visits, data)
    assert_same_fit(fit_visits(data[data["upper"] != 0]), fit_visits(visits))
