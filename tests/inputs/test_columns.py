"""Reading a column as numbers or an indicator: the clean result, or a message with the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.inputs.remedies import ROSTER, fit_roster, provoke
from tests.inputs.shorthands import fit_wilms, in_words
from tests.studies import assert_same_fit, cox, kaplan_meier

START = pd.Timestamp("2020-03-01")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_means_the_decimal_that_was_written(cohort, dtype):
    double = cohort.assign(x=cohort["x"].round(1), time=(cohort["time"] + 0.1).round(1))
    single = double.astype({"x": dtype, "time": dtype})
    cuts = {"formula": "I(x >= 0.7) + I(x > 0.2)"}
    assert_allclose(cox(single, fit=cuts).params_, cox(double, fit=cuts).params_, rtol=1e-12)
    times = np.unique(double["time"])
    assert_allclose(
        kaplan_meier(single).predict(times), kaplan_meier(double).predict(times), rtol=1e-12
    )


INDICATORS = [
    *(
        lambda column, dtype=dtype: column.astype(int).astype(dtype)
        for dtype in (bool, float, "int8", "Int64", "boolean", "Float64", object, str, "category")
    ),
    in_words("no", "yes"),
    in_words("FALSE", "TRUE", "string"),
    in_words(" No", "YES "),
    in_words("n", "Y", "category"),
    lambda column: in_words("no", "yes")(column).where(
        column.index % 2 == 0, in_words("NO", "Yes")(column)
    ),
]


@pytest.mark.parametrize("convert", INDICATORS)
def test_indicators(cohort, convert):
    changed = cohort.assign(**{name: convert(cohort[name]) for name in ("event", "subcohort", "z")})
    fitter = cox(changed)
    assert_same_fit(fitter, cox(cohort))
    assert_allclose(fitter.predict(changed[:5]), cox(cohort).predict(cohort[:5]))


def test_numbers_held_as_plain_text(cohort):
    assert_same_fit(cox(cohort.astype({"x": str, "time": str})), cox(cohort))
    typeset = cohort["x"].astype(str).str.replace("-", "\N{MINUS SIGN}")
    assert_same_fit(cox(cohort.assign(x=typeset)), cox(cohort))


def spoil(name, value):
    """Return the argument of `assign` that gives the first case this value in one column."""

    def spoilt_column(rows):
        first_case = rows.index == rows["event"].idxmax()
        return rows[name].astype(object).mask(first_case, value).infer_objects()

    return {name: spoilt_column}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": lambda rows: rows["event"] + 1}, "'event' is coded 1/2"),
        (
            {"event": lambda rows: rows["event"] * (1 + rows["z"])},
            "'event' must be an indicator.*0, 1, 2",
        ),
        (
            {"event": lambda rows: rows["event"].map({0: "alive", 1: "dead"})},
            "'event' must be an indicator",
        ),
        (
            {"x": lambda rows: rows["x"].astype(str).str.replace(".", ",")},
            "'x' holds numbers as text with commas.*decimal=','",
        ),
        (
            {"time": lambda rows: rows["time"].astype(str).str.replace(".", ",")},
            "'time' holds numbers as text with commas",
        ),
        ({"time": pd.Timestamp("2020-03-01")}, "'time' holds dates"),
        ({"x": np.nan}, "'x' is empty"),
        ({"time": "01/03/2020"}, "'time' holds dates"),
        ({"x": lambda rows: [f"P-{i}" for i in rows.index]}, "'x'.*looks like an identifier"),
        (
            {"z": lambda rows: np.array(["Male", "male", "female"])[rows.index % 3]},
            "'z' has labels that differ only in case",
        ),
        (spoil("x", "<0.01"), "'x' mixes numbers with text such as '<0.01'"),
        (spoil("x", np.nan), r"'x' has missing values \(NaN\) in 1 row"),
        (spoil("x", np.inf), "'x' has infinite values"),
        (spoil("time", np.nan), "'time' has missing values"),
        (spoil("time", np.inf), "'time' has infinite values"),
        (spoil("event", pd.NA), "'event' has missing values"),
        (spoil("subcohort", None), "'subcohort' has missing values"),
        (spoil("stratum", np.nan), "'stratum' has missing values"),
    ],
)
@pytest.mark.parametrize("formula", ["x + z", "x * z"])
def test_ambiguous_data_get_a_message(cohort, change, message, formula):
    with pytest.raises(ValueError, match=message):
        cox(cohort.assign(**change), fit={"formula": formula})


FIRST_CASE = ROSTER.index == ROSTER["event"].idxmax()


def read_again(values, **options):
    return pd.read_csv(io.StringIO(values.to_csv(index=False)), **options).iloc[:, 0]


# The message, the column, how it is spoilt, and the advice.
COLUMN_REMEDIES = [
    ("coded 1/2", "event", lambda column: column + 1, lambda column: column == 2),
    ("coded 1/2", "subcohort", lambda column: 2 - column, lambda column: column == 1),
    (
        "holds dates",
        "time",
        lambda column: START + pd.to_timedelta(column, "D"),
        lambda column: column - START,
    ),
    ("negative times", "time", lambda column: column - 2, lambda column: column + 2),
    (
        "decimal=','",
        "x",
        lambda column: column.astype(str).str.replace(".", ","),
        lambda column: read_again(column, decimal=","),
    ),
    (
        "thousands=','",
        "time",
        lambda column: (column * 1000).map("{:,.6f}".format),
        lambda column: read_again(column, thousands=","),
    ),
    ("real part", "x", lambda column: column + 0j, np.real),
    (
        "mixes numbers with text",
        "x",
        lambda column: column.astype(str).mask(FIRST_CASE, "<0.01"),
        lambda column: column.replace("<0.01", str(ROSTER["x"][FIRST_CASE].item())),
    ),
    (
        "only in case",
        "site",
        lambda column: column.mask(column.index % 2 == 0, column.str.title()),
        lambda column: column.str.lower(),
    ),
    (
        "Spell them one way",
        "site",
        lambda column: column.replace("east", "North"),
        lambda column: column.replace("North", "east"),
    ),
    (
        "astype",
        "site",
        lambda column: column.replace({"east": "AA", "north": "Aa"}),
        lambda column: column.astype("category"),
    ),
    (
        "marks a missing value",
        "site",
        lambda column: column.replace("east", "NA"),
        lambda column: column.replace("NA", "America"),
    ),
]


@pytest.mark.parametrize(("message", "name", "spoil", "mend"), COLUMN_REMEDIES)
def test_mending_a_column(message, name, spoil, mend):
    spoilt = spoil(ROSTER[name])
    formula = "x + z + site"
    provoke(message, fit_roster, ROSTER.assign(**{name: spoilt}), formula=formula)
    mended = fit_roster(ROSTER.assign(**{name: mend(spoilt)}), formula=formula)
    assert_same_fit(mended, fit_roster(formula=formula))


def test_the_remedy_for_a_blank_flag(wilms):
    blank = wilms.assign(subcohort=wilms["subcohort"].replace(0, np.nan))
    with pytest.raises(ValueError, match=r"fillna\(0\).*Leaving out those rows would bias"):
        fit_wilms(blank)
    assert_same_fit(fit_wilms(blank.fillna({"subcohort": 0})), fit_wilms(wilms))


def test_the_remedy_for_an_event_in_words_does_not_guess(wilms):
    words = wilms.assign(event=np.where(wilms["event"] == 1, "relapsed", "well"))
    with pytest.raises(ValueError, match=r"isin\(\[...\]\), with the values that mean yes"):
        fit_wilms(words)
    assert_same_fit(
        fit_wilms(words.assign(event=words["event"].isin(["relapsed"]))), fit_wilms(wilms)
    )
