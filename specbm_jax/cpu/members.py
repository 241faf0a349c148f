"""The members of a batch, shared among the cores.

XLA runs the loops of one CPU program in turn, since it gives them the same memory. So the member
is compiled as a program of its own, and the batch calls back to the host once, which runs that on
a thread for each core. Wherever that cannot be, the batch is a loop within the program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import batching, mlir, partial_eval

from specbm_jax.cpu.effort import accepted, compiler_options
from specbm_jax.cpu.second_runtime import on_second_runtime, second_device
from specbm_jax.cpu.threads import in_threads
from specbm_jax.files import memory_limit
from specbm_jax.kernels.dispatch import one_by_one
from specbm_jax.kernels.library import thread_count

# Members differ in length, so each thread comes back for more this often.
_TURNS = 8
_SHARE_OF_MEMORY = 0.5

_MEMBERS = Primitive("members")
_MEMBERS.multiple_results = True


def in_turn(member: Callable[..., Any], batched: Sequence[bool], arguments: Any) -> Any:
    """`member` along the first axis of the arguments that are `batched`, as a loop."""
    return one_by_one(member, arguments, [0 if mark else None for mark in batched])


def on_all_cores(jaxpr: Jaxpr, batched: Sequence[bool], arguments: Any) -> Any:
    """The same for a member without constants, on threads."""
    if jaxpr.effects or not jax.sharding.get_abstract_mesh().empty:
        return _in_a_loop(*arguments, jaxpr=jaxpr, batched=batched)
    return _MEMBERS.bind(*arguments, jaxpr=jaxpr, batched=tuple(batched))


def _in_a_loop(*arguments: Any, jaxpr: Jaxpr, batched: Sequence[bool]) -> Any:
    return in_turn(functools.partial(jax.core.eval_jaxpr, jaxpr, ()), batched, arguments)


@_MEMBERS.def_abstract_eval
def _results(*arguments: Any, jaxpr: Jaxpr, batched: Sequence[bool]) -> list[Any]:
    size = arguments[batched.index(True)].shape[0]
    own: list[Any] = [variable.aval for variable in jaxpr.outvars]
    return [result.update(shape=(size, *result.shape), sharding=None) for result in own]


@_MEMBERS.def_impl
def _eagerly(*arguments: Any, **member: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(*arguments, **member)


_compiled = jax.jit(
    lambda *arguments, **member: _MEMBERS.bind(*arguments, **member),
    static_argnames=("jaxpr", "batched"),
)


def _batch_of_batches(arguments: Any, axes: Any, **member: Any) -> tuple[Any, list[int]]:
    results = one_by_one(functools.partial(_MEMBERS.bind, **member), arguments, axes)
    return results, [0] * len(results)


def _pruned(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Without the results that nobody reads, such as the history, and all that only they need."""
    equation: JaxprEqn = rest[-1]  # JAX 0.12 passes another argument before it
    if not any(used):
        return [False] * len(equation.invars), None
    batched = equation.params["batched"]
    # One batched argument stays, to tell the size.
    stays = [i == batched.index(True) for i in range(len(batched))]
    jaxpr, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"], used, stays)

    def kept(items: Any, marks: list[bool]) -> list[Any]:
        return [item for item, mark in zip(items, marks, strict=True) if mark]

    return needed, equation.replace(
        invars=kept(equation.invars, needed),
        outvars=kept(equation.outvars, used),
        params={"jaxpr": jaxpr, "batched": tuple(kept(batched, needed))},
    )


def _lowered_for_cpu(context: Any, *operands: Any, jaxpr: Jaxpr, batched: Any) -> Any:
    module, run = context.module_context, None
    is_alone = getattr(module.axis_context, "num_devices", 0) == 1
    if is_alone and not module.lowering_parameters.for_export and thread_count() > 1:
        run = _runner(jaxpr, batched, context.avals_in)
    if run is None:
        return mlir.lower_fun(_in_a_loop)(context, *operands, jaxpr=jaxpr, batched=batched)
    shapes = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, run, None, list(operands), *shapes, has_side_effect=False, returns_token=False
    )[0]


def _runner(jaxpr: Jaxpr, batched: Any, shapes: Any) -> Callable[..., Any] | None:
    """What takes the whole batch in NumPy. None if the member itself calls back to the host."""
    if (device := second_device()) is None:
        return None
    size = shapes[batched.index(True)].shape[0]
    count = -(-size // (_TURNS * thread_count()))

    def some_members(first: jax.Array, *arguments: jax.Array) -> Any:
        def member(index: jax.Array) -> Any:
            own = (x[index] if mark else x for x, mark in zip(arguments, batched, strict=True))
            return jax.core.eval_jaxpr(jaxpr, (), *own)

        # The last member fills up the last share.
        return jax.lax.map(member, jnp.minimum(first + np.arange(count, dtype=np.int32), size - 1))

    inputs = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (np.int32(0), *shapes))
    with jax.default_device(device):
        lowered = jax.jit(some_members).lower(*inputs)
    if "callback" in lowered.as_text():
        return None
    program = lowered.compile(accepted(compiler_options(optimised=True, among_others=True)))
    needed = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
    threads = int(min(thread_count(), _SHARE_OF_MEMORY * memory_limit() / max(needed, 1)))
    is_double = jax.enable_x64.value

    def run(*arguments: np.ndarray) -> list[np.ndarray]:
        def share(first: int) -> list[np.ndarray]:
            with on_second_runtime(is_double):
                return list(map(np.asarray, program(np.int32(first), *placed)))

        with on_second_runtime(is_double):
            placed = jax.device_put(arguments, device)
            shares = in_threads(share, range(0, size, count), threads)
        return [np.concatenate(parts)[:size] for parts in zip(*shares, strict=True)]

    return run


batching.primitive_batchers[_MEMBERS] = _batch_of_batches
partial_eval.dce_rules[_MEMBERS] = _pruned
mlir.register_lowering(_MEMBERS, mlir.lower_fun(_in_a_loop))
mlir.register_lowering(_MEMBERS, _lowered_for_cpu, "cpu", cacheable=False)
