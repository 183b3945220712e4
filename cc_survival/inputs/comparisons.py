"""Warn when a formula compares a column with text in a way that cannot be meant."""

from difflib import get_close_matches
from typing import Any

from cc_survival._messages import quote, warn
from cc_survival.inputs.columns import as_text

_SHORTEST_WORD = 3


def warn_of_near_misses(name: Any, levels: list[Any], texts: list[str]) -> None:
    """Warn of text that a column holds only in another case, form or spelling."""
    folded = {as_text(level).casefold() for level in levels}
    unnamed = [as_text(level) for level in levels if level not in texts]
    if missed := [
        own
        for own in texts
        if own not in levels
        and (
            own.strip().casefold() in folded
            or (_is_word(own) and get_close_matches(own, unnamed, 1, 0.75))
        )
    ]:
        warn(
            f"The formula compares {name!r} with {quote(missed)}, which it never equals: "
            f"its labels, without outer spaces, are {quote(levels)}. Spell them alike."
        )


def warn_of_alphabetical_order(name: Any, texts: list[str]) -> None:
    """Warn if plain text is set above or below a word. Codes such as I20 do sort that way."""
    if words := [own for own in texts if _is_word(own) and not own.isupper()]:
        warn(
            f"Column {name!r} is plain text, so the formula compares it with {quote(words)} in "
            "alphabetical order. Give its order with pd.Categorical(..., categories, ordered=True)."
        )


def _is_word(text: str) -> bool:
    return text.isalpha() and len(text) >= _SHORTEST_WORD
