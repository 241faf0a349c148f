"""Compiled programs for the host driver, with the time spent compiling kept apart."""

import concurrent.futures
import contextlib
import functools
import time
from collections import OrderedDict
from collections.abc import Callable, Container, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax

from specbm_jax.solving.devices import Devices
from specbm_jax.solving.program_store import StoredProgram

# Each kernel is a mapping of memory, and Linux allows a process about 65,000.
_MOST_PROGRAMS = 84
_SECONDS_BETWEEN_LOOKS = 0.05
_compiled: OrderedDict[Any, tuple[Future[Any], Any]] = OrderedDict()
_folder: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextlib.contextmanager
def keeping_programs(folder: Path | None) -> Iterator[None]:
    """Keep CPU programs between processes. The problems must hold no function of a user's."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile these programs 40% faster. Not every XLA has them."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


class Programs:
    """Calls pure functions through a cache that lasts as long as the process.

    The functions in `consuming` replace their first argument, and may reuse its memory.
    """

    def __init__(self, devices: Devices, consuming: Container[Callable[..., Any]] = ()) -> None:
        self.devices, self._consuming = devices, consuming
        self.compile_seconds = 0.0
        self._pending: set[Future[Any]] = set()

    def prepare(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start to compile, while Python goes on to trace others. Returns the result's shapes."""
        return self._entry(function, arguments)[1]

    def wait(self, give_up: Callable[[], Any] = lambda: False) -> None:
        began = time.perf_counter()
        while self._pending and not give_up():
            _, self._pending = concurrent.futures.wait(self._pending, _SECONDS_BETWEEN_LOOKS)
        self._pending = set()
        self.compile_seconds += time.perf_counter() - began

    def compiled(self, function: Callable[..., Any], *arguments: Any) -> Any:
        future = self._entry(function, arguments)[0]
        if not future.done():
            self.wait()
        return future.result()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.compiled(function, *arguments)(*self.devices.put(arguments))

    def _entry(self, function: Callable[..., Any], arguments: Any) -> tuple[Future[Any], Any]:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        signature = structure, shapes, function in self._consuming
        key = function, signature, self.devices.mesh
        if key not in _compiled:
            began = time.perf_counter()
            _compiled[key] = self._build(function, arguments, signature)
            self.compile_seconds += time.perf_counter() - began
            if len(_compiled) > _MOST_PROGRAMS:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        if not (future := _compiled[key][0]).done():
            self._pending.add(future)
        return _compiled[key]

    def _build(
        self, function: Callable[..., Any], arguments: Any, signature: Any
    ) -> tuple[Future[Any], Any]:
        folder, stored = _folder.get(), None
        if folder is not None and self.devices.mesh is None:
            stored = StoredProgram(folder, function, signature)
            if (found := stored.load()) is not None:
                ready: Future[Any] = Future()
                ready.set_result(found[0])
                return ready, found[1]
        lowered, options = self._lower(function, arguments), _compiler_options()
        shapes = _shapes(lowered.out_info)
        pool = ThreadPoolExecutor(1)
        if stored is None:
            future = pool.submit(lowered.compile, options)
        else:
            future = pool.submit(stored.compile, lowered, options, shapes)
        pool.shutdown(wait=False)
        return future, shapes

    def _lower(self, function: Callable[..., Any], arguments: Any) -> Any:
        shapes = _shapes(arguments)
        if self.devices.mesh is None:
            donated = (0,) if function in self._consuming else ()
            return jax.jit(function, keep_unused=True, donate_argnums=donated).lower(*shapes)
        inputs = jax.tree.map(self.devices.sharding, arguments)
        results = jax.jit(function, in_shardings=inputs).eval_shape(*shapes)
        outputs = jax.tree.map(self.devices.sharding, results)
        with _without_tracebacks():
            return jax.jit(function, in_shardings=inputs, out_shardings=outputs).lower(*shapes)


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
