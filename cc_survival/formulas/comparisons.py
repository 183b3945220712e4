"""Warn when a formula compares a column with text in a way that cannot be meant."""

import re
from difflib import get_close_matches
from typing import Any

import numpy as np

from cc_survival._messages import quote, warn
from cc_survival.inputs.columns import DATE_AS_TEXT, as_text, parse_numbers, truth_values

_SHORTEST_WORD = 3
_SORTABLE_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")


def warn_of_near_misses(name: Any, levels: list[Any], texts: list[str], sought: list[Any]) -> None:
    """Warn of `texts` that a column holds only in another form, or if it has none of `sought`.

    A list of codes may well name some that nobody has.
    """
    folded = {as_text(level).casefold() for level in levels}
    unnamed = [as_text(level) for level in levels if level not in texts]
    missed = [
        own
        for own in texts
        if own not in levels
        and (
            own.strip().casefold() in folded
            or (_is_word(own) and get_close_matches(own, unnamed, 1, 0.75))
            or (own.isalpha() and own[::-1] in unnamed)  # a genotype, such as GA for AG
        )
    ]
    if levels and not any(own in levels for own in sought):
        missed = missed or sought
    if missed:
        warn(
            f"The formula compares {name!r} with {quote(missed)}, which it never equals: "
            f"its labels, without outer spaces, are {quote(levels)}. Spell them alike."
        )
    elif synonyms := _other_spellings(unnamed, texts):
        warn(
            f"The formula compares {name!r} with {quote(texts)}, which leaves out its label "
            f"{quote(synonyms)}. Spell them alike, or name the column alone."
        )


def _other_spellings(unnamed: list[str], texts: list[str]) -> list[str]:
    """Return the labels that say yes, or no, as the named ones do."""
    named, others = truth_values(texts), truth_values(unnamed)
    if named is None or others is None or len({own.casefold() for own in unnamed + texts}) < 3:
        return []
    return [own for own, truth in zip(unnamed, others, strict=True) if truth in named]


def warn_of_pattern_in_another_case(name: Any, levels: list[Any], pattern: str) -> None:
    """Warn if one of a pattern's plain alternatives is in the labels, but only in another case."""
    labels = "\n".join(map(as_text, levels))
    parts = [own for own in pattern.split("|") if own.isalpha() and own not in labels]
    if missed := [own for own in parts if own.casefold() in labels.casefold()]:
        warn(
            f"The formula looks in {name!r} for {quote(missed)}, which it never contains: its "
            f"labels are {quote(levels)}. Spell them alike."
        )


def warn_of_quoted_values(name: Any, texts: list[str]) -> None:
    """Warn if a column of numbers or booleans is set against text."""
    if texts:
        warn(
            f"The formula compares {name!r} with the text {quote(texts)}, which it never equals: "
            "it holds numbers or booleans. Write a number, True or False, without quotes."
        )


def warn_of_alphabetical_order(name: Any, levels: list[Any], texts: list[str]) -> None:
    """Warn if plain text is set above or below text, or with no `texts` another column.

    Codes such as I20 do sort alphabetically, as do dates with the year first.
    """
    labels = sorted({*map(as_text, levels), *texts})
    numbers = parse_numbers(labels)
    if any(_is_word(own) and not own.isupper() for own in texts or labels):
        remedy = "Make it an ordered column first: pd.Categorical(..., categories, ordered=True)"
    elif not np.isnan(numbers).any() and (np.diff(numbers) < 0).any():
        remedy = "To compare numbers, write the value without quotes"
    elif any(DATE_AS_TEXT.fullmatch(own) and not _SORTABLE_DATE.match(own) for own in labels):
        remedy = "To compare dates, convert the column with pd.to_datetime first"
    else:
        return
    warn(
        f"Column {name!r} is plain text, so the formula compares it in alphabetical order: "
        f"{quote(labels)}. {remedy}."
    )


def _is_word(text: str) -> bool:
    return text.isalpha() and len(text) >= _SHORTEST_WORD
