"""Sizes beyond which a request is taken to be a mistake. The manual's data page states them."""

MOST_LEVELS = 2_000
MOST_CROSSED = 8
MOST_DEGREE = 50
MOST_INCREMENTS = 300
MOST_RESAMPLES = 10_000_000
MOST_TIMES = 10_000_000


def check_limit(what: str, size: float, most: int, remedy: str = "Ask for fewer.") -> None:
    """Refuse a size above its limit, before any work is done."""
    if size > most:
        raise ValueError(f"{what} is {size:,}, and the limit is {most:,}. {remedy}")
