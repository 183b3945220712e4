"""Untidy values, and what following each message's advice gives."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohort, FullCohort, MultiplierBootstrap, TwoPhase
from tests.studies import SIMPLE, assert_same_fit, cox, kaplan_meier, sampled_rows


def fit(data, design=SIMPLE, formula="age + unfavourable", **more):
    return cox(data, design, fit={"formula": formula, **more})


READERS = {
    "covariate": lambda data: fit(data, formula="site"),
    "C()": lambda data: fit(data, formula="C(site)"),
    "strata": lambda data: fit(data, strata="site"),
    "clusters": lambda data: fit(data, FullCohort(), cluster_col="site"),
    "groups": lambda data: kaplan_meier(data, SIMPLE, group_col="site"),
    "sampling strata": lambda data: fit(data, CaseCohort("subcohort", stratum_col="site")),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["North", "South", "."], "missing value"),
        (["North", "South", "NA"], "missing value"),
        ([b"North", b"South", b""], "missing value"),
        (["North", "South", "north"], "(only in case|look the same)"),
    ],
)
def test_doubtful_labels_are_caught_wherever_they_are_read(wilms, reader, labels, message):
    with pytest.raises((Warning, ValueError), match=f"'site'.*{message}"):
        READERS[reader](wilms.assign(site=np.array(labels, dtype=object)[wilms["id"] % 3]))


def test_labelled_numbers_warn_and_the_remedy_restores_them(wilms):
    years = wilms["age"].round().clip(upper=8)
    labelled = years.astype(object).where(wilms["subcohort"] + wilms["event"] > 0, "unknown")
    with pytest.warns(Warning, match="categorical with 9 numbers among its levels"):
        fit(wilms.assign(age=labelled.astype("category")))
    restored = pd.to_numeric(labelled.astype("category").astype(object), errors="coerce")
    assert_same_fit(fit(wilms.assign(age=restored)), fit(wilms.assign(age=years)))


def test_times_equal_up_to_rounding_are_tied(wilms):
    start, years = wilms["age"].round(1), np.ceil(wilms["time"] / 365.25)
    noisy, clean = wilms.assign(time=(start + years) - start), wilms.assign(time=years)
    assert_allclose(fit(noisy).params_["unfavourable"], 1.4595883, atol=1e-6)  # R's coxph
    options = {"method": "borgan-2", "time_varying_weights": True, "fit": {"formula": "age"}}
    assert_same_fit(
        *(cox(own, SIMPLE, MultiplierBootstrap(5), **options) for own in (noisy, clean))
    )


def test_an_entry_just_before_an_event_is_kept(wilms):
    late = (wilms["event"] == 1) & (wilms["subcohort"] == 0)
    fits = [
        fit(
            sampled_rows(wilms.assign(entry=(wilms["time"] - gap) * late)),
            FullCohort(),
            entry_col="entry",
        )
        for gap in (0.5, 1e-9)
    ]
    assert_same_fit(*fits)


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_probabilities_may_be_blank_for_the_unsampled(wilms, blank):
    data = wilms.eval("sampled = subcohort + event > 0")
    data["p"] = np.where(data["event"] == 1, 1, 583 / 3457)
    design, gaps = (
        TwoPhase("sampled", sampling_fraction="p"),
        data["p"].where(data["sampled"], blank),
    )
    assert_same_fit(fit(data.assign(p=gaps), design), fit(data, design))
    with pytest.raises(ValueError, match="correct the probabilities"):
        fit(data.assign(p=gaps.where(gaps == 1, gaps * 3)), design)


@pytest.mark.parametrize("method", ["ipw", "ipw-debiased", "prentice", "borgan-3"])
def test_events_at_time_zero_with_an_entry_of_zero(wilms, method):
    wilms.loc[wilms.index[wilms["event"] == 1][:25], "time"] = 0
    plain, entered = (
        cox(wilms.assign(entry=0), SIMPLE, method=method, fit={"formula": "age", "entry_col": name})
        for name in (None, "entry")
    )
    assert_same_fit(plain, entered)
    assert_allclose(plain.baseline_survival_, entered.baseline_survival_)
    assert_allclose(*(own.score(wilms, "concordance_index") for own in (plain, entered)))


def test_unused_columns_of_any_type_are_ignored(wilms):
    nested = [pl.struct("id", "age").alias("a"), pl.concat_list("id", "stage4").alias("b")]
    table = pl.DataFrame(wilms.to_dict("list")).with_columns(nested)
    assert_same_fit(fit(table.with_columns(c=pl.col("b").list.to_array(2))), fit(wilms))


def test_a_series_is_one_subject_for_a_curve(wilms):
    curves = kaplan_meier(wilms, SIMPLE, group_col="stage4")
    assert_allclose(*map(curves.predict_survival_function, (wilms.iloc[0], wilms[:1])))


def test_the_remedy_for_a_blank_flag(wilms):
    blank = wilms.assign(subcohort=wilms["subcohort"].replace(0, np.nan))
    with pytest.raises(ValueError, match=r"fillna\(0\).*Leaving out those rows would bias"):
        fit(blank)
    assert_same_fit(fit(blank.fillna({"subcohort": 0})), fit(wilms))


def test_the_remedy_for_an_event_in_words_does_not_guess(wilms):
    words = wilms.assign(event=np.where(wilms["event"] == 1, "relapsed", "well"))
    with pytest.raises(ValueError, match=r"isin\(\[...\]\), with the values that mean yes"):
        fit(words)
    assert_same_fit(fit(words.assign(event=words["event"].isin(["relapsed"]))), fit(wilms))


def test_the_remedy_for_unmeasured_covariates(wilms):
    failed = (wilms["event"] == 1) & (wilms["id"] % 2 == 0)
    data = wilms.assign(measured=(wilms["subcohort"] + wilms["event"] > 0) & ~failed)
    data["unfavourable"] = data["unfavourable"].where(data["measured"])
    with pytest.raises(ValueError, match="measured_col=.*TwoPhase.*MultiplyImputed"):
        fit(data)
    fitter = fit(data, CaseCohort("subcohort", measured_col="measured"))
    assert_same_fit(fitter, fit(data, TwoPhase("measured", stratum_col="event")), 1e-4)
    assert_allclose(
        fitter.baseline_survival_.iloc[-1], fit(wilms).baseline_survival_.iloc[-1], 0.01
    )
    with pytest.raises(ValueError, match="To predict for a person"):
        fitter.predict(data)
