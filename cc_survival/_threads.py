"""Keep BLAS to one thread where more would slow it down."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds


def blas_threads_for(n_rows: int, n_columns: int) -> AbstractContextManager[Any]:
    """Return a context for work on such a matrix.

    Products of a tall, narrow one wait on memory, so extra threads only spin and get in the way.
    """
    tall_and_narrow = n_rows > 20_000 and n_columns < 50
    return one_blas_thread() if tall_and_narrow else nullcontext()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context for many small products, whose results must not depend on the threads."""
    return _controller().limit(limits=1, user_api="blas")
