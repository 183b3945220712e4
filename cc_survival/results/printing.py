"""Print a fit: its design, then its estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from cc_survival._messages import check_choice
from cc_survival.designs.base import declaration_of
from cc_survival.fits.fit import Fit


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
        """Report a fit's estimates under its design, and any more `facts`."""
        title, heading = (
            f"<cc_survival.{fit.request.fitter_name}>",
            {**design_facts(fit), **(facts or {})},
        )
        return cls(title, heading, fit.sample.table(), estimates, notes)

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
    design = fit.request.source.design
    return {
        "design": " ".join(repr(design).split()),
        **fit.sample.facts(declaration_of(design).independent_draws),
        "variance": repr(fit.request.strategy),
    }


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
