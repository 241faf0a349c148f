"""Compiled programs for the host driver, with the time spent compiling kept apart."""

import concurrent.futures
import contextlib
import inspect
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from specbm_jax.cpu.effort import accepted, compiler_options
from specbm_jax.runtime.devices import Devices
from specbm_jax.runtime.program_store import StoredProgram

# Each kernel is a mapping of memory, and Linux allows a process about 65,000.
_MOST_PROGRAMS = 132
_SECONDS_BETWEEN_LOOKS = 0.05
_compiled: OrderedDict[Any, tuple[Future[Any], Any]] = OrderedDict()
_building = threading.RLock()  # so that two threads do not compile one program


class Programs:
    """Calls pure functions, and methods of pytrees, through a cache in memory and one on disk.

    While it waits, it calls `check_patience` now and then, which may raise. With `among_others`,
    other threads run programs too, and so each program keeps to one core.
    """

    def __init__(
        self,
        devices: Devices,
        check_patience: Callable[[], None] | None = None,
        among_others: bool = False,
    ) -> None:
        self.devices, self._check_patience = devices, check_patience
        self._among_others = among_others
        self.compile_seconds = 0.0
        self._optimises: Callable[[Any], bool] = lambda part: True
        self._pending: set[Future[Any]] = set()
        self._watcher = ThreadPoolExecutor(1)

    def suit(self, optimises: Callable[[Any], bool]) -> None:
        """From now on, optimise only the programs whose first argument passes this test."""
        self._optimises, self._pending = optimises, set()

    def prepare(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start to compile, while Python goes on to trace others. Returns the result's shapes."""
        return self._entry(*_unbound(function, arguments))[1]

    def wait(self) -> None:
        with self._compiling():
            self._await(self._pending)
        self._pending = set()

    def compiled(self, function: Callable[..., Any], *arguments: Any) -> Any:
        for from_store in (True, False):
            future = self._entry(*_unbound(function, arguments), from_store)[0]
            if not future.done():
                self.wait()
            if (program := future.result()) is not None:
                break
        return program

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        function, arguments = _unbound(function, arguments)
        result = self.compiled(function, *arguments)(*self.devices.put(arguments))
        if self._check_patience is not None:
            self._await({self._watcher.submit(jax.block_until_ready, result)})
        return result

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call it as it is, in a thread that a stop need not wait for."""
        future: Future[Any] = Future()

        def work() -> None:
            try:
                with np.errstate(all="ignore"):
                    future.set_result(function(*arguments))
            except BaseException as error:
                future.set_exception(error)

        if self._check_patience is None:
            work()
        else:
            threading.Thread(target=work, daemon=True).start()
            self._await({future})
        return future.result()

    def _await(self, futures: set[Future[Any]]) -> None:
        while futures := concurrent.futures.wait(futures, _SECONDS_BETWEEN_LOOKS).not_done:
            if self._check_patience is not None:
                self._check_patience()

    @contextlib.contextmanager
    def _compiling(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.compile_seconds += time.perf_counter() - began

    def _entry(
        self, function: Callable[..., Any], arguments: Any, from_store: bool = True
    ) -> tuple[Future[Any], Any]:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        effort = self._optimises(arguments[0]), self._among_others
        key = function, structure, shapes, effort, self.devices.mesh, jax.default_device.value
        if (entry := _compiled.get(key)) is None or not from_store:
            if self._check_patience is not None:
                self._check_patience()
            with self._compiling(), _building:
                if (entry := _compiled.get(key)) is None or not from_store:
                    entry = self._build(function, arguments, compiler_options(*effort), from_store)
                    _compiled[key] = entry
                if len(_compiled) > _MOST_PROGRAMS:
                    _compiled.popitem(last=False)
        with contextlib.suppress(KeyError):
            _compiled.move_to_end(key)
        if not entry[0].done():
            self._pending.add(entry[0])
        return entry

    def _build(
        self, function: Callable[..., Any], arguments: Any, options: dict[str, Any], loads: bool
    ) -> tuple[Future[Any], Any]:
        shapes = _shapes(arguments)
        stored = None if self.devices.mesh else StoredProgram.of(function, shapes, options)
        if loads and stored is not None and (found := stored.load()) is not None:
            return _in_background(found[0]), found[1]
        lowered = self._lower(function, arguments)
        results, options = _shapes(lowered.out_info), accepted(options)
        if stored is None:
            return _in_background(lowered.compile, options), results
        return _in_background(stored.compile, lowered, options, results), results

    def _lower(self, function: Callable[..., Any], arguments: Any) -> Any:
        shapes = _shapes(arguments)
        if self.devices.mesh is None:
            donated = (0,) if getattr(function, "consumes_first", False) else ()
            return jax.jit(function, keep_unused=True, donate_argnums=donated).lower(*shapes)
        inputs = jax.tree.map(self.devices.sharding, arguments)
        results = jax.jit(function, in_shardings=inputs).eval_shape(*shapes)
        outputs = jax.tree.map(self.devices.sharding, results)
        with _without_tracebacks():
            placed = jax.jit(function, in_shardings=inputs, out_shardings=outputs, keep_unused=True)
            return placed.lower(*shapes)


def _in_background(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def _unbound(function: Any, arguments: Any) -> tuple[Callable[..., Any], Any]:
    if inspect.ismethod(function):
        function, arguments = function.__func__, (function.__self__, *arguments)
    return function, jax.tree.map(lambda x: x if hasattr(x, "shape") else _as_array(x), arguments)


def _as_array(number: Any) -> np.ndarray:
    return np.asarray(number, jax.dtypes.canonicalize_dtype(type(number)))


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """With JAX 0.12, processes hang if their programs differ even in a file name or a line."""
    setting = "jax_traceback_in_locations_limit"
    before = getattr(jax.config, setting)
    jax.config.update(setting, 0)
    try:
        yield
    finally:
        jax.config.update(setting, before)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)
