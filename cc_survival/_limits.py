"""Sizes beyond which a request is taken to be a mistake. The manual's data page states them."""

# The levels, bins or columns of one term. Each becomes a column of a dense matrix.
MOST_LEVELS = 2_000
# The terms crossed by `*`, or the power of a sum of terms. The result grows exponentially.
MOST_CROSSED = 8
# A polynomial's degree, a spline's knots or the groups of quantiles. Each adds a parameter.
MOST_DEGREE = 50
# The parameters of a sieve's baseline. Every Newton step solves a system of that size.
MOST_INCREMENTS = 300
# Bootstrap replicates or Gaussian draws. The time taken is proportional to their number.
MOST_RESAMPLES = 10_000_000
# The times at which a curve is asked for. Each is a row of the result.
MOST_TIMES = 10_000_000


def check_limit(what: str, size: float, most: int, remedy: str = "Ask for fewer.") -> None:
    """Refuse a size above its limit, before any work is done."""
    if size > most:
        raise ValueError(f"{what} is {size:,}, and the limit is {most:,}. {remedy}")
