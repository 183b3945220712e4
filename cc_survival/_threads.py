"""Keep BLAS to one thread where more would slow it down."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

# With more rows and fewer columns than these, a product waits on memory and not on arithmetic.
_TALL_ROWS = 20_000
_NARROW_COLUMNS = 50


@cache
def _controller() -> ThreadpoolController:
    """Return the controller of the loaded libraries. Finding them takes milliseconds."""
    return ThreadpoolController()


def blas_threads_for(n_rows: int, n_columns: int) -> AbstractContextManager[object]:
    """Return a context for work on a matrix of this shape.

    Products of a tall, narrow one wait on memory, so extra threads only spin and get in the way.
    """
    tall_and_narrow = n_rows > _TALL_ROWS and n_columns < _NARROW_COLUMNS
    return one_blas_thread() if tall_and_narrow else nullcontext()


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context for many small products, whose results must not depend on the threads."""
    return _controller().limit(limits=1, user_api="blas")
