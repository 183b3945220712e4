"""Data as people bring them: the clean result, or a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohort, CaseCohortCoxFitter
from tests.studies import STRATIFIED, assert_same_fit, cox, kaplan_meier, sampled_rows


def in_words(no, yes, dtype=object):
    return lambda column: pd.Series(np.where(column, yes, no), column.index).astype(dtype)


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


@pytest.mark.parametrize(
    "dtype", [object, "string", "category", pd.CategoricalDtype(["a", "unused", "b"])]
)
@pytest.mark.parametrize("formula", ["x + z", "x + C(z)", "I(x) + z"])
def test_labels_as_covariates_and_strata(cohort, dtype, formula):
    labels = in_words("a", "b", dtype)
    changed = cohort.assign(z=labels(cohort["z"]), stratum=labels(cohort["stratum"]))
    assert_same_fit(cox(changed, fit={"formula": formula}), cox(cohort))
    by_stratum = {"formula": "x", "strata": "z"}
    assert_allclose(
        cox(changed, fit=by_stratum).predict_median(changed),
        cox(cohort, fit=by_stratum).predict_median(cohort),
    )


def test_a_categoricals_first_level_is_the_reference(cohort):
    cohort["z"] = pd.Categorical.from_codes(cohort["z"], ["low", "high"])
    assert list(cox(cohort).params_.index) == ["x", "z[T.high]"]


@pytest.mark.parametrize("formula", [None, "`âge (ans)` + fumée"])
def test_awkward_column_names(cohort, formula):
    names = {
        "x": "âge (ans)",
        "z": "fumée",
        "time": "follow up",
        "subcohort": "in sub-cohort?",
        "stratum": 7,
    }
    fitter = CaseCohortCoxFitter(CaseCohort("in sub-cohort?", stratum_col=7))
    fitter.fit(
        cohort.drop(columns="entry").rename(columns=names), "follow up", "event", formula=formula
    )
    assert_same_fit(fitter, cox(cohort))
    assert list(fitter.params_.index) == ["âge (ans)", "fumée"]


@pytest.mark.parametrize(
    "index",
    [
        np.arange(240)[::-1],
        np.arange(240) % 7,
        [f"p{i}" for i in range(240)],
        pd.MultiIndex.from_product([range(24), range(10)]),
    ],
)
def test_any_index(cohort, index):
    changed = cohort.set_axis(index)
    fitter = cox(changed, fit={"formula": "x + C(z)"})
    assert_same_fit(fitter, cox(cohort))
    assert list(fitter.predict_survival_function(changed[:9]).columns) == list(changed.index[:9])
    assert_allclose(
        fitter.confidence_band(changed[:9], [2]), cox(cohort).confidence_band(cohort[:9], [2])
    )


def test_timedeltas_are_counted_in_days(cohort):
    changed = cohort.assign(
        **{name: pd.to_timedelta(cohort[name], unit="D") for name in ("time", "entry")}
    )
    fitter, expected = (cox(own, fit={"entry_col": "entry"}) for own in (changed, cohort))
    assert_same_fit(fitter, expected)
    assert_allclose(
        fitter.predict_survival_function(cohort[:2], [pd.Timedelta(hours=48)]),
        expected.predict_survival_function(cohort[:2], [2]),
    )


def test_polars_frames(cohort):
    frame = pl.DataFrame({name: cohort[name].to_list() for name in cohort}).with_columns(
        pl.when(pl.col("subcohort") | (pl.col("event") == 1)).then(pl.col("x")).alias("x"),
        pl.col("z").replace_strict({0: "low", 1: "high"}).cast(pl.Enum(["low", "high"])),
        pl.col("stratum").cast(pl.String).cast(pl.Categorical),
    )
    fitter = cox(frame)
    assert_same_fit(fitter, cox(cohort))
    assert_allclose(fitter.predict(frame.drop_nulls()), cox(cohort).predict(sampled_rows(cohort)))
    assert_allclose(kaplan_meier(frame).survival_function_, kaplan_meier(cohort).survival_function_)
    assert len(STRATIFIED.to_xy(frame, "time", "event")[0]) == len(sampled_rows(cohort))


def test_columns_are_found_by_name_in_prediction(cohort):
    fitter = cox(cohort)
    assert_allclose(
        fitter.predict(cohort[["z", "time", "x"]]), fitter.predict(cohort[["x", "z"]].to_numpy())
    )
    with pytest.raises(ValueError, match="no column 'z'"):
        fitter.predict(cohort[["x"]])


def test_numbers_held_as_plain_text(cohort):
    assert_same_fit(cox(cohort.astype({"x": str, "time": str})), cox(cohort))
    typeset = cohort["x"].astype(str).str.replace("-", "\N{MINUS SIGN}")
    assert_same_fit(cox(cohort.assign(x=typeset)), cox(cohort))


def spoil(name, value):
    return {
        name: lambda d: (
            d[name].astype(object).mask(d.index == d["event"].idxmax(), value).infer_objects()
        )
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": lambda d: d["event"] + 1}, "'event' is coded 1/2"),
        ({"event": lambda d: d["event"] * (1 + d["z"])}, "'event' must be an indicator.*0, 1, 2"),
        (
            {"event": lambda d: d["event"].map({0: "alive", 1: "dead"})},
            "'event' must be an indicator",
        ),
        (
            {"x": lambda d: d["x"].astype(str).str.replace(".", ",")},
            "'x' holds numbers as text with commas.*decimal=','",
        ),
        (
            {"time": lambda d: d["time"].astype(str).str.replace(".", ",")},
            "'time' holds numbers as text with commas",
        ),
        ({"time": pd.Timestamp("2020-03-01")}, "'time' holds dates"),
        ({"x": np.nan}, "'x' is empty"),
        ({"time": "01/03/2020"}, "'time' holds dates"),
        ({"x": lambda d: [f"P-{i}" for i in d.index]}, "'x'.*looks like an identifier"),
        (
            {"z": lambda d: np.array(["Male", "male", "female"])[d.index % 3]},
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


@pytest.mark.parametrize(
    "fit", [{"formula": "x + site"}, {"formula": "x:C(site)"}, {"formula": "x", "strata": "site"}]
)
def test_an_unseen_category(cohort, fit):
    fitter = cox(cohort.assign(site=np.where(cohort["z"], "north", "south")), fit=fit)
    with pytest.raises(ValueError, match="'site' has the unseen category 'east'"):
        fitter.predict_survival_function({"x": 0.0, "site": "east"})


def test_a_file_read_with_the_wrong_separator():
    with pytest.raises(ValueError, match="right sep="):
        cox(pd.DataFrame({"time;event;subcohort;x;z;stratum": ["1;1;0;0;0;0"]}))
