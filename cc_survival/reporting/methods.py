"""A methods paragraph, made from what was really fitted."""

from collections.abc import Sequence
from typing import Any

from cc_survival._version import VERSION
from cc_survival.designs.base import declaration_of
from cc_survival.fits.fit import Fit
from cc_survival.inputs.frames import in_words
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.reporting.references import REFERENCES

_VARIANCES = {
    "Linearization": "came from design-based linearisation (Lin 2000)",
    "Jackknife": "came from a one-step jackknife that allows for the design, with Student's limits "
    "on effective degrees of freedom",
    "Asymptotic": "were model-based",
    "Robust": (
        "came from the sandwich estimator, with the weights taken as fixed (Lin and Wei 1989)"
    ),
    "MultiplierBootstrap": "came from {n} replicates of a multiplier bootstrap (Huang 2014)",
    "WacholderBootstrap": "came from {n} bootstrap resamples (Wacholder et al. 1989)",
    "HybridBootstrap": "came from {n} draws of Saegusa and Nandori's hybrid bootstrap",
}


def _sampling(fit: Fit) -> list[str]:
    declared, sample, columns = (
        declaration_of(fit.analysis.source.design),
        fit.sample,
        fit.analysis.source.columns,
    )
    sentences = [declared.description or "The sample was weighted by its design."]
    model = declared.measured_model
    sentences += sample.describe_losses(None if model is None else str(model))
    if sample.calibration is not None:
        target = (
            in_words(declared.auxiliary) or "influence functions from a fit to the imputed cohort"
        )
        sentences.append(
            f"The weights were raked to the cohort's totals of {target} (Breslow et al. 2009)."
        )
    if sample.analysis_weight is not None:
        sentences.append(
            f"The sampling weights were multiplied by {fit.analysis.source.weights_col}, which was "
            "taken as known."
        )
    if columns is not None and columns.outcome.entry is not None:
        sentences.append(f"People were at risk from their entry ({columns.outcome.entry}).")
    return sentences


def _counts(fit: Fit) -> str:
    sample, columns = fit.sample, fit.analysis.source.columns
    who = sample.entry_name
    text = (
        f"The analysis had {sample.count.sum():,.0f} {who}, {sample.count @ sample.case:,.0f} of "
        "them cases"
    )
    outcome = None if columns is None else columns.outcome
    if isinstance(outcome, RightCensoredColumns):
        text += f" ({outcome.event})" * (outcome.event is not None)
        text += f", with {outcome.duration} as the time scale"
    if sample.size_known and sample.sampled_at_random.any():
        about = "an estimated " * sample.size_is_estimated
        text += f". They were sampled from a cohort of {about}{sample.table()['cohort'].sum():,}"
        if (sample.sampled_at_random & sample.case).any():
            cases = (sample.count / sample.fraction) @ sample.case
            text += f", which by the weights had {cases:,.0f} cases"
    return f"{text}."


def _errors(fit: Fit) -> str:
    strategy = fit.analysis.strategy
    kind = type(strategy).__name__
    errors = _VARIANCES.get(kind, f"came from {kind}").format(n=getattr(strategy, "n_resamples", 0))
    if kind == "Asymptotic" and fit.sample.sampled_at_random.any():
        errors += ", with the variance of sampling added"
    if (clusters := fit.analysis.source.cluster_col) is not None:
        errors += f", with {clusters} as the unit"
    return f"Standard errors {errors}."


def methods_paragraph(
    fit: Fit, tested: bool, transformers: Sequence[Any] = ()
) -> tuple[str, list[str]]:
    """Return the paragraph and its references.

    `tested` says whether proportionality was. The `transformers` are a pipeline's earlier steps.
    """
    sentences = [*_sampling(fit), _counts(fit)]
    if transformers:
        steps = in_words([type(step).__name__ for step in transformers])
        sentences.append(f"The covariates came from {steps}, which the errors take as fixed.")
    sentences += [*fit.describe(), _errors(fit), *fit.describe_imputation()]
    if tested:
        sentences.append(
            "Proportional hazards were checked by a design-based score test (Grambsch and "
            "Therneau 1994)."
        )
    percentile = " bootstrap percentile" * fit.uncertainty.percentile
    sentences.append(
        f"Intervals are {100 * (1 - fit.level()):g}%{percentile} ones. We used cc_survival "
        f"{VERSION}."
    )
    text = " ".join(sentences)
    cited = [key for key in REFERENCES if f"({key}" in text or f"; {key}" in text]
    return text, [f"{key[:-5]} ({key[-4:]}). {REFERENCES[key]}." for key in cited]
