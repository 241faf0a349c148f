"""NumPy and SciPy may each bring a BLAS whose idle threads spin, and take the other's cores."""

import contextlib
from typing import Any

from specbm_jax.cpu.threads import blas_pools

# Below this size a second thread gains nothing in an eigendecomposition.
_LEAST_THREADED = 400


def threads_for(size: int, library: str) -> contextlib.AbstractContextManager[Any]:
    """Only the BLAS of `library`, which does the heavy work on blocks this large, keeps threads."""
    pools = blas_pools()
    paths = [pool["filepath"] for pool in pools.info()]
    if size >= _LEAST_THREADED:
        other = "numpy" if library == "scipy" else "scipy"
        paths = [path for path in paths if f"{other}.libs" in path or f"{other}/.dylibs" in path]
    return pools.select(filepath=paths).limit(limits=1)
