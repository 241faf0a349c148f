"""Finding and loading the compiled kernels, and calling them on NumPy arrays. It needs no JAX."""

import ctypes
import functools
import importlib.util
import math
import os
import sys
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from specbm_jax.errors import InputError
from specbm_jax.kernels import sources

_TYPES = {np.dtype(np.int32): 1, np.dtype(np.float32): 2, np.dtype(np.float64): 3}
_CACHE_LINE = 64
_MOST_THREADS = 16  # by default. The kernels wait for memory, which more do not make faster


class Library(NamedTuple):
    functions: ctypes.CDLL
    instruction_set: str
    threads: int

    def call(
        self, name: str, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]
    ) -> None:
        """Fill `results`, without holding the GIL."""
        arrays = [
            *(np.require(argument, requirements=("C", "A")) for argument in arguments),
            *results,
        ]
        if any(array.ndim > 2 for array in arrays):
            raise InputError(f"{name}: an array has more than two axes")
        table = np.array(
            [(a.ctypes.data, *(*a.shape, 1, 1)[:2], _TYPES.get(a.dtype, 0)) for a in arrays],
            np.uint64,
        )
        complaint = self.functions.specbm_call(
            name.encode(), table.ctypes.data, len(arguments), len(results)
        )
        if complaint == b"out of memory":
            raise MemoryError(name)
        if complaint is not None:
            raise InputError(f"{name}: {complaint.decode()}")


def call(name: str, arguments: Sequence[ArrayLike], results: Sequence[np.ndarray]) -> None:
    """For a caller that knows the library to be there."""
    library = load()
    assert not isinstance(library, str), library
    library.call(name, [np.asarray(argument) for argument in arguments], results)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """NumPy aligns to 16 bytes, and then every wide load would touch two cache lines."""
    if len(shape) < 2:
        return np.empty(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    first = -raw.ctypes.data % _CACHE_LINE
    return raw[first : first + size].view(dtype).reshape(shape)


@functools.cache
def load() -> Library | str:
    """The library for this CPU, or the reason why there is none."""
    names = {name: width for width, (name, _) in sources.INSTRUCTION_SETS.items()}
    wanted = os.environ.get("SPECBM_KERNELS") or "avx512"
    if wanted == "jax":
        return "SPECBM_KERNELS=jax"
    if wanted not in names:
        raise InputError(f"SPECBM_KERNELS must be one of jax, {', '.join(names)}, not {wanted!r}")
    if isinstance(baseline := _open("baseline"), str):
        return baseline
    widest = min(baseline.specbm_widest_vectors(), names[wanted])
    opened = ((name, _open(name)) for name in reversed(names) if names[name] <= widest)
    name, functions = next((name, one) for name, one in opened if not isinstance(one, str))
    threads = thread_count()
    threads = threads if os.environ.get("SPECBM_THREADS") else min(threads, _MOST_THREADS)
    functions.specbm_use_threads(threads)
    return Library(functions, name, threads)


@functools.cache
def _open(name: str) -> ctypes.CDLL | str:
    """A checkout that hides an installed copy of itself uses that copy's library."""
    elsewhere = (os.path.join(entry, "specbm_jax", "kernels") for entry in sys.path)
    folders = os.path.dirname(__file__), *filter(os.path.isabs, elsewhere)
    paths = (os.path.join(f, f"_{name}{suffix}") for f in folders for suffix in EXTENSION_SUFFIXES)
    found: ctypes.CDLL | str = "the native kernels were not built: install with a C++17 compiler"
    for path in filter(os.path.isfile, paths):
        if not isinstance(found := _open_file(path), str):
            break
    return found


def _open_file(path: str) -> ctypes.CDLL | str:
    try:
        functions = ctypes.CDLL(path)
        functions.specbm_digest.restype = ctypes.c_uint64
    except (OSError, AttributeError) as error:
        return f"the native kernels do not load: {error}"
    if functions.specbm_digest() != sources.digest():
        return "the native kernels were built from other sources: install again"
    functions.specbm_call.restype = ctypes.c_char_p
    functions.specbm_call.argtypes = ctypes.c_char_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_int
    return functions


def thread_count() -> int:
    """SPECBM_THREADS, or else the cores that this process may use."""
    if chosen := os.environ.get("SPECBM_THREADS"):
        if not (chosen.isdecimal() and 1 <= int(chosen) <= 64):
            raise InputError(f"SPECBM_THREADS must be a number from 1 to 64, not {chosen!r}")
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def backend() -> str:
    """Which kernels run, in a few words for a person."""
    library = load()
    if isinstance(library, str):
        return f"JAX ({library})"
    threads = f"{library.threads} thread{'s' * (library.threads > 1)}"
    caveat = "" if ffi_matches(library) else "; JAX under jit, since jaxlib's FFI does not match"
    return f"native ({library.instruction_set}, {threads}{caveat})"


def ffi_matches(library: Library) -> bool:
    """Whether the installed jaxlib lays out its calls as the one at build time did."""
    spec = importlib.util.find_spec("jaxlib")
    folder = os.path.dirname(spec.origin) if spec is not None and spec.origin else ""
    wanted = ["#define", "XLA_FFI_API_MAJOR", str(library.functions.specbm_ffi_major_version())]
    try:
        with open(os.path.join(folder, "include/xla/ffi/api/c_api.h"), encoding="utf-8") as header:
            return any(line.split() == wanted for line in header)
    except OSError:
        return False
