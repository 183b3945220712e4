"""Which kind of variable a column is, and what its levels are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohort
from tests.inputs.shorthands import fit_full_cohort, in_words
from tests.studies import assert_same_fit, cox


@pytest.mark.parametrize(
    "labels", [["1.0.1", "1.0.2", "2.1.1", "2.1.2"], ["1-1-1", "1-2-1", "2-1-10", "10.11.12"]]
)
def test_dotted_labels_are_not_dates(cohort, labels):
    rows = cohort.assign(cell=np.resize(labels, len(cohort)))
    weights = cox(rows, CaseCohort("subcohort", calibrate_to=["cell"])).weights_
    assert_allclose(weights.groupby(rows["cell"]).sum(), len(cohort) / 4)


@pytest.mark.parametrize("date", ["2001-03-04", "4.3.2001", "3/4/01", "04.03.01", "2001/3/4 10:00"])
def test_dates_as_text_are_not_categories(cohort, date):
    rows = cohort.assign(day=np.resize([date, date.replace("3", "5")], len(cohort)))
    with pytest.raises(ValueError, match="'day' holds dates"):
        fit_full_cohort(rows, "day")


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


@pytest.mark.parametrize(
    "fit", [{"formula": "x + site"}, {"formula": "x:C(site)"}, {"formula": "x", "strata": "site"}]
)
def test_an_unseen_category(cohort, fit):
    fitter = cox(cohort.assign(site=np.where(cohort["z"], "north", "south")), fit=fit)
    with pytest.raises(ValueError, match="'site' has the unseen category 'east'"):
        fitter.predict_survival_function({"x": 0.0, "site": "east"})


@pytest.mark.parametrize("formula", ["marker + age", "rcs(marker, 3) + age"])
def test_a_measurement_with_a_value_label_for_the_unsampled_is_a_number(wilms, formula):
    marker = pd.Series(np.random.default_rng(0).normal(5, 1, len(wilms)).round(2))
    sampled = wilms.eval("subcohort + event > 0")
    as_read_from_spss = marker.astype(object).where(sampled, "not measured").astype("category")
    assert_same_fit(
        cox(wilms.assign(marker=as_read_from_spss), fit={"formula": formula}),
        cox(wilms.assign(marker=marker.where(sampled)), fit={"formula": formula}),
    )
