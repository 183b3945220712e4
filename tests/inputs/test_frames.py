"""Tables of pandas, polars and Arrow give one fit, whatever their index and column names."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohort, CaseCohortCoxFitter
from tests.inputs.shorthands import fit_formula, fit_full_cohort, fit_wilms
from tests.studies import SIMPLE, STRATIFIED, assert_same_fit, cox, kaplan_meier, sampled_rows


@pytest.mark.parametrize(
    "formula", ["I(b == 'yes')", "I(b.isin(['yes']))", "b:x", "C(a):x", "b + x"]
)
def test_arrow_text_is_text(flagged, formula):
    rows = flagged.assign(b=np.where(flagged["a"], "yes", "no"))
    arrow = rows.convert_dtypes(dtype_backend="pyarrow")
    assert arrow["b"].dtype.kind == "U"
    fitter = fit_full_cohort(arrow, formula)
    expected = fit_full_cohort(rows, formula)
    assert_same_fit(fitter, expected)
    assert len(fitter.params_) == 1 + ("x" in formula)
    assert_allclose(fitter.predict_partial_hazard(arrow), expected.predict_partial_hazard(rows))


@pytest.mark.parametrize("dtype", ["Int128", "UInt128"])
def test_an_unused_column_of_huge_integers(cohort, dtype):
    if not hasattr(pl, dtype):
        pytest.skip("the oldest polars has no such type")
    table = pl.from_pandas(cohort).with_columns(key=pl.lit(2**100, getattr(pl, dtype)))
    assert_same_fit(fit_full_cohort(table, "x"), fit_full_cohort(cohort, "x"))


def test_an_enum_keeps_its_order(texts):
    table = pl.from_pandas(texts).with_columns(pl.col("sm").cast(pl.Enum(["yes", "no"])))
    fitter = cox(table, fit={"formula": "I(sm < 'no')"})
    assert_allclose(fitter.params_, cox(texts, fit={"formula": "z"}).params_)


@pytest.mark.parametrize("as_table", [False, True])
def test_arrow_keeps_the_order_of_categories(staged_wilms, as_table):
    staged_wilms = staged_wilms.assign(
        band=pd.cut(staged_wilms["age"], [-1, 2, 5, 99], labels=["low", "mid", "high"])
    )
    table = pa.Table.from_pandas(staged_wilms)
    arrow = table if as_table else table.to_pandas(types_mapper=pd.ArrowDtype)
    for formula in ("band", "I(band >= 'mid')"):
        pd.testing.assert_series_equal(
            fit_formula(arrow, formula).params_, fit_formula(staged_wilms, formula).params_
        )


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


def test_a_file_read_with_the_wrong_separator():
    with pytest.raises(ValueError, match="right sep="):
        cox(pd.DataFrame({"time;event;subcohort;x;z;stratum": ["1;1;0;0;0;0"]}))


def test_unused_columns_of_any_type_are_ignored(wilms):
    nested = [pl.struct("id", "age").alias("a"), pl.concat_list("id", "stage4").alias("b")]
    table = pl.DataFrame(wilms.to_dict("list")).with_columns(nested)
    assert_same_fit(fit_wilms(table.with_columns(c=pl.col("b").list.to_array(2))), fit_wilms(wilms))


def test_a_series_is_one_subject_for_a_curve(wilms):
    curves = kaplan_meier(wilms, SIMPLE, group_col="stage4")
    from_series = curves.predict_survival_function(wilms.iloc[0])
    assert_allclose(from_series, curves.predict_survival_function(wilms[:1]))
