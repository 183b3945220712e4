"""Print a fit: its design, then its estimates."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from cc_survival._messages import check_choice
from cc_survival.checks.reliability import all_findings
from cc_survival.designs.base import declaration_of
from cc_survival.fits.fit import Fit

_MOST_LISTED = 10


@dataclass(frozen=True)
class Report:
    """The facts about a fit, its design table, its estimates, and notes on reading them."""

    title: str
    facts: Mapping[str, Any]
    design: pd.DataFrame
    estimates: pd.DataFrame
    notes: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        fit: Fit,
        estimates: pd.DataFrame,
        notes: Sequence[str] = (),
        facts: Mapping[str, Any] | None = None,
    ) -> "Report":
        """Report a fit's estimates under its design and any more `facts`, and then its findings."""
        title = f"<cc_survival.{fit.analysis.fitter_name}>"
        heading = {**design_facts(fit), **(facts or {}), **fit.imputation_facts()}
        findings = [f"Warning ({finding.code}): {finding.message}" for finding in all_findings(fit)]
        if (caveat := checks_not_made(fit)) is not None:
            findings.append(caveat)
        wrapped = [textwrap.fill(text, 100, break_on_hyphens=False) for text in findings]
        return cls(title, heading, fit.sample.table(), estimates, [*notes, *wrapped])

    def render(self, decimals: int, style: str | None) -> str:
        """Return the report as text, HTML or, for the estimates alone, LaTeX."""
        style = style or "ascii"
        check_choice("style", style, ("ascii", "html", "latex"))
        estimates = formatted(self.estimates, decimals)
        if style == "latex":
            return _latex(estimates)
        design = design_entries(self.design)
        if style == "html":
            facts = pd.Series(self.facts, dtype=object).to_frame().to_html(header=False)
            notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
            body = (
                f"<b>{escape(self.title)}</b>{facts}{design.to_html()}{estimates.to_html()}{notes}"
            )
            # These classes stop a notebook from typesetting what lies between two dollar signs.
            return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
        width = max(map(len, self.facts))
        lines = [self.title, *(f"{name:>{width}} = {fact}" for name, fact in self.facts.items())]
        tables = [design.to_string(), estimates.to_string(line_width=100).replace(" \\\n", "\n")]
        return "\n\n".join(["\n".join(lines), *tables, *self.notes])


def design_facts(fit: Fit) -> dict[str, str]:
    """Say how a fit's people were sampled, and how its errors were found."""
    design = fit.analysis.source.design
    return {
        "design": " ".join(repr(design).split()),
        **fit.sample.facts(declaration_of(design).independent_draws),
        "variance": repr(fit.analysis.strategy),
    }


def checks_not_made(fit: Fit) -> str | None:
    """Say which checks a fit did not get, so that their silence is not taken for approval."""
    if fit.skipped_checks is None:
        return (
            "This fit was stored by a release that kept no record of its warnings about the data. "
            "Fit again to check them."
        )
    if len(fit.skipped_checks) > _MOST_LISTED:
        return f"{len(fit.skipped_checks)} checks were switched off for this fit."
    if fit.skipped_checks:
        return f"These checks were switched off for this fit: {', '.join(fit.skipped_checks)}."
    return None


def design_entries(table: pd.DataFrame) -> pd.DataFrame:
    """Return a design's table as text."""
    return table.astype(object).map(_design_entry)


def _design_entry(value: Any) -> str:
    if pd.isna(value):
        return "unknown"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def formatted(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """Return a table of estimates as text."""
    smallest = 0.5 * 10.0**-decimals

    def entry(value: Any, name: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if name == "p" and value < smallest:
            return f"<{smallest:.{decimals + 1}f}"
        return f"{value:.{decimals}{'e' if abs(value) >= 1e7 else 'f'}}"

    entries = {name: [entry(value, name) for value in table[name].tolist()] for name in table}
    return pd.DataFrame(entries, index=table.index)


def _latex(table: pd.DataFrame) -> str:
    # pandas needs jinja2 for this, which is not worth a dependency.
    named = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "|": "bar"}
    special = str.maketrans(
        {c: f"\\{c}" for c in "&%$#_{}"}
        | {c: f"\\text{name}{{}}" for c, name in named.items()}
        | {"<": "$<$", ">": "$>$", "[": "{[}", "*": "{*}", "`": "\\`{}", "\n": " "}
    )
    rows = [[table.index.name or "", *table.columns], *table.itertuples(name=None)]
    lines = [" & ".join(str(cell).translate(special) for cell in row) + r" \\" for row in rows]
    begin = rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
    return "\n".join([begin, lines[0], r"\hline", *lines[1:], r"\end{tabular}"])
