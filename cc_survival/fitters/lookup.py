"""Find the fit inside whatever a user hands to a tool, or say truthfully why there is none."""

from typing import TypeVar

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from cc_survival._messages import UnsupportedError
from cc_survival.fits.fit import Fit
from cc_survival.fitters.base import Fitter, result_with_errors

FitT = TypeVar("FitT", bound=Fit)


def unwrap(model: BaseEstimator) -> tuple[BaseEstimator, list[BaseEstimator]]:
    """Return the estimator at the end of any searches and pipelines, and the steps before it."""
    transformers: list[BaseEstimator] = []
    while True:
        model = getattr(model, "best_estimator_", model)
        if not isinstance(model, Pipeline):
            return model, transformers
        transformers += [step for _, step in model.steps[:-1] if step not in (None, "passthrough")]
        _, model = model.steps[-1]


def fitter_in(model: BaseEstimator, tool: str, wanted: str, reads_frame: bool = False) -> Fitter:
    """Return the fitter that gives a model's answers.

    `tool` names the caller and `wanted` says what it takes, for the error if there is no fitter.
    A tool that `reads_frame` sets the data's columns, so it cannot see through transformers.
    """
    estimator, transformers = unwrap(model)
    if reads_frame and transformers:
        raise UnsupportedError(
            f"{tool} works on the data's own columns, which this pipeline transforms. Fit its last "
            "step on its own, with the transformations in the formula."
        )
    # A wrapper, such as `MultiplyImputed`, answers through a fitter of its own.
    fitter = estimator._as_fitter() if hasattr(type(estimator), "_as_fitter") else estimator
    if not isinstance(fitter, Fitter):
        raise unsupported(tool, wanted, type(estimator).__name__)
    return fitter


def fit_in(
    model: BaseEstimator, tool: str, kind: type[FitT], wanted: str, reads_frame: bool = False
) -> FitT:
    """Return a model's fit, if it is of the `kind` that a `tool` takes. See `fitter_in`."""
    fit = result_with_errors(fitter_in(model, tool, wanted, reads_frame))
    if not isinstance(fit, kind):
        raise unsupported(tool, wanted, fit.analysis.fitter_name)
    return fit


def unsupported(tool: str, wanted: str, given: str) -> UnsupportedError:
    """Return the error for a model that a tool cannot take."""
    return UnsupportedError(f"{tool} cannot take a {given}. Pass {wanted}.")
