"""Compiled programs on disk, found by their arguments' shapes without tracing anything.

JAX's own cache is keyed by the lowered program, so a hit still costs seconds of Python, and it is a
global setting. This one is keyed by the package's source, and so serves only programs that hold no
code of a user's. Any fault here ends in compiling as usual.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_default_device

from specbm_jax.cpu.second_runtime import second_device
from specbm_jax.files import atomic_write, remove_drafts
from specbm_jax.kernels.dispatch import xla_calls_native
from specbm_jax.runtime.cache_folder import is_private, private_folder

_MOST_PROGRAMS = 1000
_NAME = re.compile(r"[0-9a-f]{40}\.specbm")
_DRAFT = re.compile(r"\.([0-9a-f]{40})\..*\.tmp")
_SECONDS_TO_WRITE = 600  # an older draft belongs to a process that was killed
_this_thread = threading.local()


class _Foreign(Exception):
    """A program that the package's source does not determine."""


class StoredProgram:
    def __init__(self, path: Path) -> None:
        self.path, self.device = path, get_default_device()

    @classmethod
    def of(cls, function: Callable[..., Any], shapes: Any, options: Any) -> "StoredProgram | None":
        is_usual = jax.default_device.value is None or jax.default_device.value is second_device()
        if jax.default_backend() != "cpu" or not is_usual:
            return None
        leaves, structure = jax.tree.flatten(shapes)
        try:
            arguments = _described(structure), [(leaf.shape, leaf.dtype.name) for leaf in leaves]
            meaning = _surroundings(), _settings(), _described(function), arguments, options
        except _Foreign:
            return None
        folder, name = private_folder("programs"), hashlib.sha256(repr(meaning).encode())
        return None if folder is None else cls(folder / f"{name.hexdigest()[:40]}.specbm")

    def load(self) -> tuple[Callable[[], Any], Any] | None:
        """A function that gives the program, or None if XLA refuses it, and its result's shapes."""
        with contextlib.suppress(Exception), open(self.path, "rb") as file:
            if not is_private(os.fstat(file.fileno())) or file.readline() != _stamp(self.path):
                return None
            checksum, content = int(file.readline()), file.read()
            if checksum != zlib.crc32(content):
                return None
            shapes, constants, code = pickle.loads(content)
            _start_lapack()
            with contextlib.suppress(OSError):
                os.utime(self.path)
            structure, constants = jax.tree.structure(shapes), jax.device_put(constants)
            return functools.partial(_linked, self.device, code, structure, constants), shapes
        return None

    def compile(self, lowered: Any, options: dict[str, Any], shapes: Any) -> jax.stages.Compiled:
        _listen_to_jax()
        _this_thread.asked_xla = _this_thread.hit = False
        compiled = lowered.compile(options)
        # A program from JAX's cache on disk would be written without its machine code, and so
        # would one that JAX has held in memory since then.
        if _this_thread.asked_xla and not _this_thread.hit:
            with contextlib.suppress(Exception):
                self._save(compiled, shapes)
                _remove_stale_drafts(self.path.parent)
                _forget_oldest(self.path.parent)
        return compiled

    def _save(self, compiled: jax.stages.Compiled, shapes: Any) -> None:
        if os.path.lexists(self.path) and not _is_ours(self.path):
            return
        executable: Any = compiled.runtime_executable()
        # Newer JAX passes large constants as leading arguments.
        constants = tuple(map(np.asarray, compiled._params.const_args))
        content = pickle.dumps((shapes, constants, executable.serialize()))
        with atomic_write(self.path) as file:
            os.chmod(file.name, 0o600)
            file.write(b"%b%d\n%b" % (_stamp(self.path), zlib.crc32(content), content))


@functools.cache
def source_digest() -> str:
    """Tells this solver from any other, also between two commits with one version number."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        if source.relative_to(package).parts[0] not in ("cli", "experiments", "formats"):
            digest.update(source.read_bytes())
    return digest.hexdigest()


def _stamp(path: Path) -> bytes:
    """A file's first line. It holds the file's name, so that not even a user's copy passes."""
    return f"specbm-jax program {path.name}\n".encode()


def _is_ours(path: Path) -> bool:
    if not _NAME.fullmatch(path.name) or path.is_symlink() or not path.is_file():
        return False
    with open(path, "rb") as file:
        # A crash can leave a file empty, cut short, or filled with zeros.
        start = file.read(len(_stamp(path)))
        return _stamp(path).startswith(start) or not (start + file.read()).strip(b"\0")


def _remove_stale_drafts(folder: Path) -> None:
    for draft in filter(None, map(_DRAFT.fullmatch, os.listdir(folder))):
        with contextlib.suppress(OSError):
            if time.time() - os.path.getmtime(folder / draft[0]) > _SECONDS_TO_WRITE:
                remove_drafts(folder / f"{draft[1]}.specbm")


def _forget_oldest(folder: Path) -> None:
    named = [folder / name for name in os.listdir(folder) if _NAME.fullmatch(name)]
    if len(named) > _MOST_PROGRAMS:
        for old in sorted(filter(_is_ours, named), key=os.path.getmtime)[:-_MOST_PROGRAMS]:
            old.unlink()


def _described(part: Any) -> Any:
    """A name for a function, a class or a tree's structure, which is the same in any process."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _described(part.node_data()), _described(part.children())
    if isinstance(part, tuple | list):
        return [_described(item) for item in part]
    if isinstance(part, type | FunctionType):
        is_own = part.__module__.partition(".")[0] in ("specbm_jax", "builtins")
        if is_own and "<" not in part.__qualname__:
            return f"{part.__module__}.{part.__qualname__}"
    elif isinstance(part, str | int | float | None):
        return part
    raise _Foreign


def _settings() -> list[tuple[str, str]]:
    """Those of JAX's options that can change a program."""
    words = "x64", "precision", "threefry", "prng", "dtype", "promotion", "optimiz", "random"
    values = jax.config.values.items()
    return sorted((name, str(value)) for name, value in values if any(w in name for w in words))


def _linked(device: Any, code: bytes, structure: Any, constants: Any) -> Callable[..., Any] | None:
    with contextlib.suppress(Exception):
        executable = device.client.deserialize_executable(code, [device], None)
        return functools.partial(_execute, executable, structure, *constants)
    return None


def _execute(executable: Any, structure: Any, *arguments: Any) -> Any:
    leaves = [
        x if isinstance(x, jax.Array) else jax.device_put(x) for x in jax.tree.leaves(arguments)
    ]
    results = executable.execute_sharded(leaves).disassemble_into_single_device_arrays()
    return jax.tree.unflatten(structure, [only for (only,) in results])


@functools.cache
def _listen_to_jax() -> None:
    def notice(event: str, **_: Any) -> None:
        if event.endswith("/cache_hits"):
            _this_thread.hit = True

    def notice_span(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("/backend_compile_duration"):
            _this_thread.asked_xla = True

    jax.monitoring.register_event_listener(notice)
    jax.monitoring.register_event_duration_secs_listener(notice_span)


@functools.cache
def _start_lapack() -> None:
    """JAX links LAPACK's routines when it first lowers one."""
    try:
        from jaxlib.lapack import prepare_lapack_call

        prepare_lapack_call("potrf_ffi", np.float32)
    except (ImportError, TypeError):
        # The public way takes a tenth of a second.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


@functools.cache
def _surroundings() -> str:
    """All that a program depends on, apart from its arguments."""
    features = platform.processor() if platform.system() != "Linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX_", "XLA_")) and "CACHE" not in name
    )
    versions = jax.__version__, jax.lib.__version__
    # This also tells XLA of the native kernels, or it would refuse a program that calls them.
    return repr(
        (source_digest(), xla_calls_native(), versions, platform.machine(), features, settings)
    )
