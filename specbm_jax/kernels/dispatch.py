"""One function that is a native kernel where it can be, and its JAX twin elsewhere."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from specbm_jax.kernels import library
from specbm_jax.pytree import Array, Scalar

_TARGET = "specbm_jax_kernel"

Shape = tuple[tuple[int, ...], Any]  # with its dtype


class Kernel:
    """NumPy arrays go straight to C++ and give NumPy arrays, with nothing compiled. JAX's arrays
    go through a primitive, which is a custom call on a CPU and the twin on other devices.

    `shapes` gives those of the results from the arguments. The twin returns a tuple, and alone gets
    any keyword arguments, which are static. A `cpu_twin` is a faster one for a CPU without the
    native kernels. The twin of a kernel that `is_dense` is what XLA should split over devices, or
    batch on an accelerator.
    """

    def __init__(
        self,
        name: str,
        twin: Callable[..., Sequence[jax.Array]],
        shapes: Callable[..., Sequence[Shape]],
        cpu_twin: Callable[..., Sequence[jax.Array]] | None = None,
        is_dense: bool = False,
    ) -> None:
        self._cpu_twin, self._is_dense = cpu_twin or twin, is_dense
        self.name, self.twin, self._shapes = name, twin, shapes
        self.primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        self._compiled = functools.cache(
            lambda **static: jax.jit(functools.partial(primitive.bind, **static))
        )
        primitive.def_impl(self._eagerly)
        primitive.def_abstract_eval(self._abstractly)
        mlir.register_lowering(primitive, mlir.lower_fun(twin))
        mlir.register_lowering(primitive, self._lowered_for_cpu, "cpu")
        batching.primitive_batchers[primitive] = self.lane_by_lane

    def __call__(self, *arguments: Scalar, **static: Any) -> Sequence[Array]:
        if not on_host(*arguments):
            return self.primitive.bind(*arguments, **static)
        arrays = [np.asarray(argument) for argument in arguments]
        if isinstance(native := library.load(), str):
            with jax.ensure_compile_time_eval():
                return [np.asarray(result) for result in self._eagerly(*arrays, **static)]
        results = [library.aligned_empty(*shape) for shape in self._shapes(*arrays)]
        native.call(self.name, arrays, results)
        return results

    def lane_by_lane(
        self, arguments: Sequence[jax.Array], axes: Sequence[int | None], **static: Any
    ) -> tuple[Sequence[jax.Array], list[int]]:
        """The rule for `vmap`."""
        if self._is_dense and jax.default_backend() != "cpu":
            return self.batched_twin(arguments, axes, **static)
        results = one_by_one(functools.partial(self.primitive.bind, **static), arguments, axes)
        return results, [0] * len(results)

    def batched_twin(
        self, arguments: Sequence[jax.Array], axes: Sequence[int | None], **static: Any
    ) -> tuple[Sequence[jax.Array], list[int]]:
        results = jax.vmap(functools.partial(self.twin, **static), tuple(axes))(*arguments)
        return results, [0] * len(results)

    def _eagerly(self, *arguments: Array, **static: Any) -> Sequence[jax.Array]:
        with jax.disable_jit(False):
            return self._compiled(**static)(*arguments)

    def _abstractly(self, *arguments: Any, **_: Any) -> list[Any]:
        return [jax.core.ShapedArray(*shape) for shape in self._shapes(*arguments)]

    def _lowered_for_cpu(self, context: Any, *operands: Any, **static: Any) -> Any:
        module = context.module_context
        is_split = getattr(module.axis_context, "num_devices", 1) > 1
        # An exported program must run without this package.
        is_plain = module.lowering_parameters.for_export or (self._is_dense and is_split)
        return mlir.lower_fun(self.twin if is_plain else self._on_cpu)(context, *operands, **static)

    def _on_cpu(self, *arguments: jax.Array, **static: Any) -> Sequence[jax.Array]:
        if not xla_calls_native():
            return self._cpu_twin(*arguments, **static)
        return custom_call(self.name, self._shapes(*arguments), *arguments)


def one_by_one(function: Callable[..., Any], arguments: Any, axes: Sequence[int | None]) -> Any:
    """`jax.vmap(function, axes)(*arguments)`, as a loop."""
    batched = {i: axis for i, axis in enumerate(axes) if axis is not None}
    lanes = {i: jax.numpy.moveaxis(arguments[i], axis, 0) for i, axis in batched.items()}

    def one_lane(lane: dict[int, jax.Array]) -> Any:
        return function(*(lane.get(i, shared) for i, shared in enumerate(arguments)))

    return jax.lax.map(one_lane, lanes)


def differentiate_bilinear(kernel: Kernel, *positions: int) -> None:
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, list[Any]]:
        (result,) = kernel.primitive.bind(*primals)
        terms = [
            kernel.primitive.bind(*primals[:i], tangents[i], *primals[i + 1 :])[0]
            for i in positions
            if not isinstance(tangents[i], ad.Zero)
        ]
        return [result], [sum(terms[1:], terms[0]) if terms else jax.numpy.zeros_like(result)]

    ad.primitive_jvps[kernel.primitive] = rule


def custom_call(name: str, shapes: Sequence[Shape], *arguments: Scalar) -> Sequence[jax.Array]:
    """The native kernel within a program for a CPU, given that `xla_calls_native`."""
    results = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    return jax.ffi.ffi_call(_TARGET, results, vmap_method="sequential")(*arguments, kernel=name)


def on_host(*arrays: object) -> bool:
    """None of these is JAX's, traced or not."""
    return not any(isinstance(array, jax.Array) for array in arrays)


def is_native() -> bool:
    return not isinstance(library.load(), str)


@functools.cache
def xla_calls_native() -> bool:
    """Registers the handler, as must happen before XLA compiles or loads a program with it."""
    if isinstance(native := library.load(), str) or not library.ffi_matches(native):
        return False
    try:
        jax.devices("cpu")  # Before XLA has started, it would put off its refusal.
        handler = jax.ffi.pycapsule(native.functions.specbm_xla_handler)
        jax.ffi.register_ffi_target(_TARGET, handler, platform="cpu")
    except RuntimeError as error:
        message = f"XLA refuses the native kernels, so compiled code runs their twins: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return False
    return True


def like(*arrays: Any) -> list[Shape]:
    return [(array.shape, array.dtype) for array in arrays]
