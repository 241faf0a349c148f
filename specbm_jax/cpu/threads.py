"""Independent work on a thread for each core, and the libraries' own threads kept out of its way.

BLAS's threads spin while they wait, and take the cores from all others. On a busy machine that has
made a run of small factorisations twenty times slower.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax

from specbm_jax.kernels import library

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_WITH_THE_GIL = 1e-4


def in_threads(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
    ended: threading.Event | None = None,
) -> list[Result]:
    """The results, in order. Each call has one core, and the caller's precision.

    After an error or Ctrl-C it waits for the calls that have begun, which may watch for `ended`.
    """
    if min(threads, len(items)) <= 1:
        return list(map(function, items))
    pool, is_double = ThreadPoolExecutor(threads), jax.enable_x64.value

    def call(item: Item) -> Result:
        with jax.enable_x64(is_double):
            return function(item)

    with one_lapack_thread(), _sharing_the_cores():
        try:
            calls = [pool.submit(call, item) for item in items]
            for finished in as_completed(calls):
                finished.result()  # raises at the first error, whichever item has it
            return [finished.result() for finished in calls]
        finally:
            if ended is not None:
                ended.set()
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
def _sharing_the_cores() -> Iterator[None]:
    """The kernels keep to one thread. One that is back from a program gets the GIL at once."""
    native, interval = library.load(), sys.getswitchinterval()
    with contextlib.ExitStack() as undo:
        undo.callback(sys.setswitchinterval, interval)
        sys.setswitchinterval(min(interval, _SECONDS_WITH_THE_GIL))
        if not isinstance(native, str):
            undo.callback(native.functions.specbm_use_threads, native.threads)
            native.functions.specbm_use_threads(1)
        yield
