"""A methods paragraph, made from what was really fitted."""

from typing import Any

from cc_survival._version import VERSION
from cc_survival.designs.base import declaration_of
from cc_survival.fits.accelerated import AcceleratedFit
from cc_survival.fits.competing import CompetingFit, IncidenceFit
from cc_survival.fits.fit import Fit
from cc_survival.fits.pooled import PooledFit, PooledGroups
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.sieve import SieveFit
from cc_survival.inputs.frames import in_words
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.reporting.references import REFERENCES

_WEIGHTED = "inverse-probability weights (Binder 1992)"
_METHODS = {
    "ipw": _WEIGHTED,
    "ipw-debiased": (
        f"{_WEIGHTED}, in which each case counts in its own risk set as it would have without its "
        "event, to remove their bias in sparse risk sets (a correction of this software's own)"
    ),
    "prentice": "the subcohort and the case as each risk set (Prentice 1986)",
    "self-prentice": "the subcohort as each risk set (Self and Prentice 1988)",
    "barlow": "Barlow's weights (Barlow 1994)",
    "chen-lo-1": "Chen and Lo's first estimator (Chen and Lo 1999)",
    "chen-lo-2": "Chen and Lo's second estimator (Chen and Lo 1999)",
    "lin-ying": "Lin and Ying's weights (Lin and Ying 1993)",
    "borgan-1": "Estimator I (Borgan et al. 2000)",
    "borgan-2": "Estimator II (Borgan et al. 2000)",
    "borgan-3": "Estimator III (Borgan et al. 2000)",
    "thomas": "the partial likelihood of the matched sets (Thomas 1977; Langholz and Borgan 1995)",
}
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


def _model(fit: Fit, imputed: bool) -> str:
    if not isinstance(fit, RegressionFit):
        groups = getattr(fit, "group_cols", [])
        weighted = "weighted " * bool(fit.sample.by_chance.any())
        what = f"survival by the {weighted}product limit (Kaplan and Meier 1958)"
        if isinstance(fit, IncidenceFit):
            what = (
                f"each cause's cumulative incidence by the {weighted}Aalen-Johansen estimator "
                "(Aalen and Johansen 1978)"
            )
        return f"We estimated {what}" + f", by {in_words(groups)}" * bool(groups) + "."
    what, facts = "a Cox model (Cox 1972)", fit.facts()
    if isinstance(fit, SieveFit):
        what = (
            "a proportional-hazards model for interval-censored times by a sieve (Zhou, Zhou and "
            "Cai 2017)"
        )
    elif isinstance(fit, AcceleratedFit):
        what = (
            f"an accelerated hazards model (Chen and Wang 2000), in which {fit.names[0]} rescales "
            "time,"
        )
    elif isinstance(fit, CompetingFit):
        own = (
            "subdistribution hazard (Fine and Gray 1999)"
            if fit.model.subdistribution
            else "hazard (Cox 1972)"
        )
        what = f"a proportional model of each cause's {own}"
    covariates, strata = fit.encoding.covariates, fit.encoding.strata
    text = f"We fitted {what} with " + (
        f"the terms {in_words(covariates.terms)}" if covariates.terms else "no covariates"
    )
    text += f", and a baseline hazard for each {in_words(strata)}" * bool(strata) + "."
    who = fit.sample.population_name
    text += "".join(
        f" The term {name} had {own}, from {who}{' as first imputed' * imputed}."
        for name, own in covariates.cohort_terms.items()
    )
    method, _, varying = str(facts.get("method", "ipw")).partition(", ")
    if fit.sample.by_chance.any() or not fit.sample.size_known:
        text += (
            f" Estimation used {_METHODS.get(method, _WEIGHTED)}{f', {varying}' * bool(varying)}."
        )
    if "ties" in facts:
        rule = (
            "Efron's rule (Efron 1977)"
            if facts["ties"] == "efron"
            else "Breslow's rule (Breslow 1974)"
        )
        text += f" Ties followed {rule}."
    if "penalizer" in facts:
        text += (
            f" An elastic-net penalty of {facts['penalizer']}, with a lasso share of "
            f"{facts['l1_ratio']}, shrank the estimates."
        )
    return text


def _sampling(fit: Fit) -> list[str]:
    declared, sample, columns = (
        declaration_of(fit.request.source.design),
        fit.sample,
        fit.request.source.columns,
    )
    sentences = [declared.description or "The sample was weighted by its design."]
    sentences += sample.describe_losses(declared.measured_model)
    if sample.calibration is not None:
        target = (
            in_words(declared.auxiliary) or "influence functions from a fit to the imputed cohort"
        )
        sentences.append(
            f"The weights were raked to the cohort's totals of {target} (Breslow et al. 2009)."
        )
    if sample.analysis_weight is not None:
        sentences.append(
            f"The sampling weights were multiplied by {fit.request.source.weights_col}, which was "
            "taken as known."
        )
    if columns is not None and columns.outcome.entry is not None:
        sentences.append(f"People were at risk from their entry ({columns.outcome.entry}).")
    return sentences


def _counts(fit: Fit) -> str:
    sample, columns = fit.sample, fit.request.source.columns
    who = sample.entry_name
    text = (
        f"The analysis had {sample.count.sum():,.0f} {who}, {sample.count @ sample.case:,.0f} of "
        "them cases"
    )
    outcome = None if columns is None else columns.outcome
    if isinstance(outcome, RightCensoredColumns):
        text += f" ({outcome.event})" * (outcome.event is not None)
        text += f", with {outcome.duration} as the time scale"
    if sample.size_known and sample.by_chance.any():
        about = "an estimated " * sample.size_is_estimated
        text += f". They were sampled from a cohort of {about}{sample.table()['cohort'].sum():,}"
        if (sample.by_chance & sample.case).any():
            cases = (sample.count / sample.fraction) @ sample.case
            text += f", which by the weights had {cases:,.0f} cases"
    return f"{text}."


def methods_paragraph(fit: Fit, tested: bool) -> tuple[str, list[str]]:
    """Return the paragraph and its references. `tested` says whether proportionality was."""
    pooled: Any = fit if isinstance(fit, PooledFit | PooledGroups) else None
    single, strategy = pooled.fits[0] if pooled else fit, fit.request.strategy
    sentences, kind = (
        [*_sampling(single), _counts(single), _model(single, bool(pooled))],
        type(strategy).__name__,
    )
    errors = _VARIANCES.get(kind, f"came from {kind}").format(n=getattr(strategy, "n_resamples", 0))
    if kind == "Asymptotic" and single.sample.by_chance.any():
        errors += ", with the variance of sampling added"
    clusters = fit.request.source.cluster_col
    sentences.append(
        f"Standard errors {errors}"
        + f", with {clusters} as the unit" * (clusters is not None)
        + "."
    )
    if pooled:
        gaps = getattr(pooled, "fills", [{}])[0]
        which = in_words([f"{name} ({len(own[0]):,})" for name, own in gaps.items()])
        sentences.append(
            f"Missing values{f' of {which}' * bool(gaps)} were imputed {len(pooled.fits)} times "
            "by chained equations that included the event and the cumulative hazard (White and "
            "Royston 2009), and the fits were pooled by Rubin's rules (Barnard and Rubin 1999)."
        )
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
