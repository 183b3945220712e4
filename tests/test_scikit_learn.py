"""The three regression fitters in scikit-learn's and lifelines' workflows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines.utils import k_fold_cross_validation
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from cc_survival import (
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    CaseCohortKaplanMeierFitter,
    MultiplierBootstrap,
)
from cc_survival.datasets import simulate_ding, simulate_zhou
from cc_survival.model_selection import CaseCohortKFold
from cc_survival.pipeline import make_survival_pipeline
from tests.studies import SIMPLE, STRATIFIED, WILMS_FORMULA, sampled_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*several roots")

FITTERS = {
    "cox": CaseCohortCoxFitter(SIMPLE, random_state=0),
    "interval": CaseCohortIntervalCoxFitter(
        SIMPLE, MultiplierBootstrap(20), degree=3, support=(0, 1), random_state=0
    ),
    "accelerated": CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment=0, random_state=0),
}
GRIDS = {
    "cox": {"penalizer": [0.0, 0.1]},
    "interval": {"degree": [2, 4]},
    "accelerated": {"method": ["ipw", "prentice"]},
}


@pytest.fixture(params=FITTERS)
def case(request):
    """Return a fitter, X with the columns z1 (binary) and z2, y, and a grid."""
    if request.param == "interval":
        data = simulate_zhou(1200, random_state=0).rename(columns={"z": "z2"})
        data.insert(0, "z1", np.arange(len(data)) % 2)
        X, y = SIMPLE.to_xy(data, lower_bound_col="lower", upper_bound_col="upper")
    else:
        X, y = SIMPLE.to_xy(simulate_ding(6000, 1200, random_state=1), "time", "event")
    return clone(FITTERS[request.param]), X, y, GRIDS[request.param]


def scaling():
    return ColumnTransformer([("arm", "passthrough", ["z1"]), ("scaled", StandardScaler(), ["z2"])])


@pytest.mark.parametrize("fitter", [*FITTERS.values(), CaseCohortKaplanMeierFitter(SIMPLE)])
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_valid_tag_types",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_get_params_invariance",
        "check_set_params",
        "check_mixin_order",
        "check_estimators_unfitted",
        "check_requires_y_none",
    ],
)
def test_scikit_learns_checks_that_need_no_target(fitter, check):
    assert getattr(estimator_checks, check)(type(fitter).__name__, clone(fitter)) is None


def test_the_other_checks_with_a_survival_target(case):
    fitter, X, y, _ = case
    parameters = fitter.get_params()
    assert fitter.fit(X, y) is fitter
    assert fitter.get_params() == parameters
    assert all(name.endswith("_") for name in vars(fitter).keys() - parameters.keys())
    assert list(fitter.feature_names_in_) == ["z1", "z2"]
    assert fitter.n_features_in_ == 2
    risk = fitter.predict(X)
    state = dict(vars(fitter))
    assert risk.shape == (len(X),)
    assert vars(fitter).keys() == state.keys()
    assert_allclose(fitter.predict(X[::-3]), risk[::-3])
    assert_allclose(fitter.predict(X[["z2", "z1"]]), risk)
    read_only = np.asfortranarray(X)
    read_only.flags.writeable = False
    for array in (read_only, X.to_numpy(object), X.to_numpy().tolist()):
        assert_allclose(fitter.fit(array, y).predict(array), risk)
        assert not hasattr(fitter, "feature_names_in_")
    for bad, message in (
        (read_only[:, :1], "X has 1 features"),
        (read_only[0], "Reshape your data"),
        (read_only * np.nan, "NaN"),
        (read_only + 1j, "Complex|indicator"),
    ):
        with pytest.raises(ValueError, match=message):
            fitter.predict(bad)
    with pytest.raises(ValueError, match="rows but y has"):
        fitter.fit(X[1:], y)
    with pytest.raises(NotFittedError):
        fitter.predict(X)


def test_pickle_and_notebook_repr(case):
    fitter, X, y, _ = case
    assert type(fitter).__name__ in fitter._repr_html_()
    restored = pickle.loads(pickle.dumps(fitter.set_params(random_state=None).fit(X, y)))
    pd.testing.assert_frame_equal(restored.confidence_band(X[:2]), fitter.confidence_band(X[:2]))
    assert "se(coef)" in restored._repr_html_()
    assert "se(coef)" in restored._repr_mimebundle_()["text/html"]


@pytest.mark.parametrize("routing", [False, True])
def test_cross_validation_and_search(case, routing):
    fitter, X, y, grid = case
    model = Pipeline([("scale", scaling()), ("model", fitter)])
    folds = CaseCohortKFold(3)
    by_hand = []
    risk = np.empty(len(X))
    for train, test in folds.split(X, y):
        fitted = clone(fitter).fit(X.iloc[train], y.iloc[train])
        by_hand.append(fitted.score(X.iloc[test], y.iloc[test]))
        risk[test] = fitted.predict(X.iloc[test])
    with config_context(enable_metadata_routing=routing):
        assert_allclose(cross_val_score(model, X, y, cv=folds), by_hand, rtol=1e-5)
        assert_allclose(cross_val_predict(model, X, y, cv=folds), risk, atol=1e-5)
        search = GridSearchCV(
            model,
            {f"model__{name}": values for name, values in grid.items()},
            cv=folds,
            n_jobs=2,
            error_score="raise",
        ).fit(X, y)
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0


def test_permutation_importance(case):
    fitter, X, y, _ = case
    importances = permutation_importance(fitter.fit(X, y), X, y, n_repeats=2, random_state=0)
    assert importances.importances_mean[1] > 0.01


def test_survival_pipeline_forwards_curves_and_bands(case):
    fitter, X, y, _ = case
    pipeline = clone(make_survival_pipeline(scaling(), fitter)).fit(X, y)
    fitter.fit(X, y)
    for method in ("predict_survival_function", "predict_cumulative_hazard", "confidence_band"):
        pd.testing.assert_frame_equal(
            getattr(pipeline, method)(X[3:5], [0.2, 0.3]),
            getattr(fitter, method)(X[3:5], [0.2, 0.3]),
            atol=1e-5,
        )
    assert not hasattr(make_pipeline(fitter), "confidence_band")


def test_sample_weight_multiplies_the_designs(case):
    fitter, X, y, _ = case
    kept = np.arange(len(X)) % 2 == 0
    assert_allclose(
        fitter.fit(X, y).score(X, y, sample_weight=kept), fitter.score(X[kept], y[kept])
    )


def test_lifelines_cross_validation(wilms):
    options = {
        "k": 3,
        "seed": 0,
        "scoring_method": "concordance_index",
        "fitter_kwargs": {"formula": WILMS_FORMULA},
    }
    by_fraction = CaseCohort("subcohort", sampling_fraction=668 / 4028)
    for data, design in ((wilms, STRATIFIED), (sampled_rows(wilms), by_fraction)):
        scores = k_fold_cross_validation(
            CaseCohortCoxFitter(design), data, "time", "event", **options
        )
        assert_allclose(np.mean(scores), 0.71, atol=0.02)
    with pytest.warns(Warning, match="cohort_size.*any fold"):
        k_fold_cross_validation(
            CaseCohortCoxFitter(CaseCohort("subcohort", cohort_size=4028)),
            sampled_rows(wilms),
            "time",
            "event",
            **options,
        )


def test_lifelines_cross_validation_of_the_other_fitters():
    trial = simulate_ding(6000, 1200, random_state=1)
    concordances = k_fold_cross_validation(
        clone(FITTERS["accelerated"]).set_params(treatment="z1"),
        trial,
        "time",
        "event",
        3,
        "concordance_index",
        seed=0,
    )
    assert min(concordances) > 0.6
    # lifelines passes its two columns by these names, whatever the fitter.
    visits = simulate_zhou(1200, random_state=0)
    likelihoods = k_fold_cross_validation(
        clone(FITTERS["interval"]), visits, "lower", "upper", 3, seed=0
    )
    fitted_to_all = clone(FITTERS["interval"]).fit(visits, "lower", "upper")
    assert_allclose(np.mean(likelihoods), fitted_to_all.score(visits), rtol=0.03)
