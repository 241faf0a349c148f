"""Independent work on a thread for each core, and the libraries' own threads kept out of its way.

BLAS's threads spin while they wait, and take the cores from all others. On a busy machine that has
made a run of small factorisations twenty times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from specbm_jax.kernels import library

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """The results, in order. Each call has one core, and the caller's precision."""
    if min(threads, len(items)) <= 1:
        return list(map(function, items))
    pool, is_double = ThreadPoolExecutor(threads), jax.enable_x64.value

    def call(item: Item) -> Result:
        with jax.enable_x64(is_double):
            return function(item)

    try:
        with one_lapack_thread(), _one_kernel_thread():
            return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)


class _SharedLimit:
    """A limit on the whole process. It ends with its last holder, in whatever order they leave."""

    def __init__(self, limit: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._limit, self._lock, self._holders = limit, threading.Lock(), 0
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._limit())
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()


@functools.cache
def blas_pools() -> Any:
    """NumPy's and SciPy's. JAX calls SciPy's LAPACK."""
    import scipy.linalg  # noqa: F401  a library must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_lapack_thread() -> contextlib.AbstractContextManager[None]:
    blas_pools()
    return one_blas_thread()


@_SharedLimit
def one_blas_thread() -> Any:
    """In the libraries that are loaded, since importing SciPy's would slow a short solve."""
    from threadpoolctl import threadpool_limits

    pools = blas_pools() if blas_pools.cache_info().currsize else None
    return threadpool_limits(1, "blas") if pools is None else pools.limit(limits=1)


@_SharedLimit
@contextlib.contextmanager
def _one_kernel_thread() -> Iterator[None]:
    if isinstance(native := library.load(), str):
        yield
        return
    native.functions.specbm_use_threads(1)
    try:
        yield
    finally:
        native.functions.specbm_use_threads(native.threads)
