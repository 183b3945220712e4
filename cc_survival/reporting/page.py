"""One self-contained HTML page about a fit."""

import base64
from collections.abc import Mapping
from html import escape
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cc_survival.checks.registry import config_context
from cc_survival.checks.reliability import all_findings
from cc_survival.fits.fit import Fit
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.base import Fitter, result_with_errors
from cc_survival.fitters.lookup import fitter_in, unwrap
from cc_survival.formulas.cohort_terms import RestrictedSpline
from cc_survival.reporting.methods import methods_paragraph
from cc_survival.results.plotting import log_ticks
from cc_survival.results.printing import checks_not_made, design_entries, design_facts, formatted
from cc_survival.results.proportionality import ProportionalityMixin, terms_with_trends

_STYLE = """
.cc-report { font: 15px/1.5 system-ui, sans-serif; max-width: 74em; margin: auto; padding: 0 1em;
  color: #1b1f23; background: #fff; }
.cc-report h2 { font-size: 1.2em; margin-top: 1.6em; border-bottom: 1px solid #d0d7de; }
.cc-report .table { overflow-x: auto; margin: .8em 0; }
.cc-report table { border-collapse: collapse; border: 0; font-variant-numeric: tabular-nums; }
.cc-report th, .cc-report td { padding: .2em .55em; border: 0; text-align: right; }
.cc-report tbody th, .cc-report .facts td, .cc-report thead th:first-child { text-align: left; }
.cc-report thead { border-bottom: 1px solid #1b1f23; }
.cc-report tbody th { font-weight: normal; }
.cc-report .facts th { color: #57606a; }
.cc-report .warning { border-left: 4px solid #bf5700; background: #fff4e5; padding: .5em 1em; }
.cc-report img { max-width: 100%; }
"""
_TREND_LEVEL = 0.01
# Where cases were sampled too, those who stand for others are not all controls.
_SAMPLED_BY_CHANCE = {
    "controls": "sampled by chance",
    "controls at risk": "sampled by chance, at risk",
}
_WANTED = "a fitted fitter, or a pipeline that ends in one. Other tables and plots go in sections="


class Page(str):
    """The text of an HTML page, which a notebook shows."""

    body: str

    def _repr_html_(self) -> str:
        return self.body


def report(
    fitter: Any,
    path: Any = None,
    *,
    title: str = "Analysis report",
    sections: Mapping[str, Any] | None = None,
) -> str:
    """Describe a fit on one self-contained HTML page.

    It has every warning of the fit, who was sampled and lost, the weights, the estimates, the
    checks of proportional hazards and of the intervals, and a methods paragraph with references.
    It holds no person's data, but names the most influential by their index.

    Parameters
    ----------
    fitter : fitter
        Fitted, and perhaps `MultiplyImputed` or at the end of a pipeline or a search.
    path : str or Path, optional
        Where to save it.
    title : str
    sections : mapping, optional
        From headings to more tables, plots (as axes or figures) or text, or to lists of them. They
        follow the estimates.

    Returns
    -------
    str
        The page. A notebook displays it.
    """
    transformers = unwrap(fitter)[1]
    fitter = fitter_in(fitter, "report", _WANTED)
    fit = result_with_errors(fitter)
    with config_context(checks=False):  # the page shows the findings
        trend = _proportionality(fitter)
        text, references = methods_paragraph(fit, trend is not None, transformers)
        first = {
            "Warnings": _findings(fit),
            "Who was sampled": _table(
                pd.Series(design_facts(fit)).to_frame(), "facts", header=False
            )
            + _table(design_entries(fit.sample.table())),
            "Weights": _weights(fit),
            "Estimates": _estimates(fitter, fit),
        }
        last = {
            "Proportional hazards": trend,
            "Can the intervals be trusted?": _reliability(fitter, fit),
            "Methods": _paragraph(text)
            + _paragraph("This describes the main fit, not the added sections.") * bool(sections),
            "References": "<ul>"
            + "".join(f"<li>{escape(own)}</li>" for own in references)
            + "</ul>",
        }
    added = [(str(name), _shown(own, str(name))) for name, own in (sections or {}).items()]
    parts = "".join(
        f"<h2>{escape(name)}</h2>\n{own}\n"
        for name, own in [*first.items(), *added, *last.items()]
        if own
    )
    # The last two classes stop a notebook from typesetting what lies between two dollar signs.
    body = (
        f'<style>{_STYLE}</style>\n<div class="cc-report tex2jax_ignore '
        f'mathjax_ignore"><h1>{escape(title)}</h1>\n{parts}</div>'
    )
    head = (
        '<meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>{escape(title)}</title>'
    )
    page = Page(
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>{body}</body></html>\n'
    )
    page.body = body
    if path is not None:
        Path(path).write_text(page, encoding="utf-8")
    return page


def _paragraph(text: str, warning: bool = False) -> str:
    return ('<p class="warning">' if warning else "<p>") + f"{escape(text)}</p>"


def _table(table: pd.DataFrame, kind: str = "", named: bool = False, **options: Any) -> str:
    table = table if named else table.rename_axis([None] * table.index.nlevels)
    with pd.option_context("display.max_colwidth", None):
        return f'<div class="table {kind}">{table.to_html(border=0, **options)}</div>'


def _weights(fit: Fit) -> str:
    spread = fit.sample.describe_weights(fit.person_weights)
    as_text = {
        name: values.map(("{:,.2f}" if name in ("least", "median", "most") else "{:,.0f}").format)
        for name, values in spread.items()
    }
    explanation = _paragraph("How many people each one stands for in the risk sets.")
    return explanation + _table(pd.DataFrame(as_text))


def _figure(draw: Any, height: float, description: str) -> str:
    from matplotlib.figure import Figure

    figure = Figure((7, height), layout="constrained")
    draw(figure.add_subplot())
    return _image(figure, description)


def _image(figure: Any, description: str) -> str:
    figure.savefig(file := BytesIO(), format="png", dpi=130, bbox_inches="tight")
    data = base64.b64encode(file.getvalue()).decode()
    width = round(100 * figure.get_figwidth())
    return f'<img width="{width}" alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _shown(content: Any, heading: str) -> str:
    """Lay out what the user has added."""
    if isinstance(content, list | tuple):
        return "".join(_shown(own, heading) for own in content)
    if isinstance(content, str):
        return _paragraph(content)
    if isinstance(content, pd.DataFrame | pd.Series):
        header = isinstance(content, pd.DataFrame) or content.name is not None
        table = _table(
            pd.DataFrame(content), named=True, header=header, float_format=_number, na_rep=""
        )
        return table + (_paragraph(str(content.attrs["note"])) if "note" in content.attrs else "")
    if hasattr(content, "figure"):
        return _image(content.figure, heading)
    raise TypeError(
        f"sections[{heading!r}] must be a table, a plot or text; got {type(content).__name__}."
    )


def _number(value: float) -> str:
    return (
        f"{value:,.0f}" if abs(value) >= 1000 or value.is_integer() else f"{value:#.3g}".rstrip(".")
    )


def _estimates(fitter: Any, fit: Any) -> str:
    if not isinstance(fit, RegressionFit):
        own = fit.of_cause()
        end = min(own.subject(code).axis.supported[1] for code in own.codes)
        band = fitter.confidence_band(times=[end], kind="pointwise")
        name = f"{band.columns[0][1]} at {end:g}"
        table = pd.DataFrame(band.to_numpy().reshape(-1, 3), own.groups, [name, "lower", "upper"])
        return _table(formatted(table, 3)) + _figure(lambda ax: fitter.plot(ax=ax), 4, "The curves")
    if not len(fit.names):
        return _figure(lambda ax: fitter.plot_survival_function(ax=ax), 4, "The survival curve")
    summary, ratio = fitter.summary, fit.label_effects(pd.DataFrame())[1]
    table = summary.iloc[:, [0, 2, 1, 5, 6, 9]].set_axis(
        ["coef", "se", ratio, "lower", "upper", "p"], axis=1
    )
    table = formatted(table.join(summary.iloc[:, 11:]), 3)
    notes = "".join(_paragraph(" ".join(note.split())) for note in fit.notes())
    if any(
        isinstance(own, RestrictedSpline) for own in fit.encoding.covariates.cohort_terms.values()
    ):
        notes += _paragraph(
            "A spline's rows mean something only together, as a dose-response curve."
        )
    if not fit.converged:
        return _paragraph("The fit did not converge: see the warning above.", True) + _table(table)

    def forest(ax: Any) -> None:
        log_ticks(fitter.plot(fit.encoding.covariates.names, hazard_ratios=True, ax=ax), "x")

    return (
        _table(table)
        + notes
        + _figure(forest, 0.9 + 0.28 * len(table), "A forest plot of the table")
    )


def _findings(fit: Fit) -> str:
    texts = [f"{finding.message} ({finding.code})" for finding in all_findings(fit)]
    if (caveat := checks_not_made(fit)) is not None:
        texts.append(caveat)
    return "".join(_paragraph(text, warning=True) for text in texts)


def _proportionality(fitter: Fitter) -> str | None:
    if not isinstance(fitter, ProportionalityMixin):
        return None
    try:
        table = fitter.proportional_hazard_test()
    except ValueError:  # a penalty, or weights that vary with time, rule the test out
        return None
    failing = [
        f"{label[1]} (cause {label[0]})" if isinstance(label, tuple) else str(label)
        for label in terms_with_trends(table, _TREND_LEVEL)
    ]
    text = f"No term has a trend in time at p < {_TREND_LEVEL:g}."
    if failing:
        text = (
            f"The effect of {', '.join(failing)} changes with time, so its hazard ratio is an "
            "average over follow-up."
        )
    shown = formatted(table.rename(columns={"test_statistic": "chi-squared"}), 3)
    return _paragraph(text, bool(failing)) + _table(shown)


def _reliability(fitter: Any, fit: Fit) -> str:
    table = fitter.reliability_
    if not len(table) or not fit.converged:
        return ""
    if all_findings(fit):
        verdict = _paragraph("The warnings at the top of this page bear on them.", warning=True)
    elif not table["trusted"].all():
        verdict = _paragraph("Not those that the table marks.", warning=True)
    elif checks_not_made(fit):
        verdict = _paragraph("The table shows no fault, but not every check was made.")
    else:
        verdict = _paragraph("The fit's own checks find no reason to doubt them.")
    table = table.assign(trusted=np.where(table["trusted"], "yes", "no"))
    if (fit.sample.sampled_at_random & fit.sample.case).any():
        table = table.rename(columns=_SAMPLED_BY_CHANCE)
    return verdict + _table(formatted(table.dropna(axis=1, how="all"), 2))
