"""How the solver runs under `vmap`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from specbm_jax.cpu.members import in_turn, on_all_cores

Function = TypeVar("Function", bound=Callable[..., Any])

# From this many numbers in all members' arguments on, a batch takes about a hundredth of a second.
_WORTH_THREADS = 2**16


def lane_by_lane_on_cpu(function: Function, passes: int = 1) -> Function:
    """On a CPU, let `vmap` run this function member by member, and a large batch on all cores.

    A batched LAPACK call waits for XLA's thread pool from inside that pool, so as many calls at
    once as there are cores never end (jaxlib 0.10). Whole members are also faster: none waits for
    another's inner iterations, and each keeps its arrays in one core's cache. The function keeps
    its derivatives, in both modes. `passes` says how many steps of the method it is worth.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **named: Any) -> Any:
        if jax.default_backend() != "cpu":
            return function(*arguments, **named)
        jaxpr, leaves, structure = _flattened(function, *arguments, **named)
        flat = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
        work = passes * sum(map(np.size, leaves))
        member = jax.custom_batching.custom_vmap(lambda *leaves: flat(*leaves))

        @member.def_vmap
        def batch(size: int, batched: Sequence[bool], *leaves: Any) -> tuple[Any, list[bool]]:
            if size > 1 and size * work >= _WORTH_THREADS:
                results = on_all_cores(jaxpr, batched, leaves)
            else:
                results = in_turn(member, batched, leaves)
            return results, [True] * len(results)

        differentiable = jax.custom_jvp(lambda *leaves: member(*leaves))
        differentiable.defjvp(functools.partial(_linearised_in_loop, flat), symbolic_zeros=True)
        return jax.tree.unflatten(structure, differentiable(*leaves))

    return cast(Function, wrapped)


def _flattened(
    function: Callable[..., Any], *arguments: Any, **named: Any
) -> tuple[Jaxpr, list[Any], Any]:
    """The function on flat arguments, those arguments, and the structure of its result."""
    # A user's operator may close over traced values, which a rule must get as arguments.
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments, **named)
    jaxpr, leaves = closed.jaxpr, [*closed.consts, *jax.tree.leaves((arguments, named))]
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info._replace(arg_names=None)
    opened = jaxpr.replace(constvars=[], invars=inputs, debug_info=names)
    return opened, leaves, jax.tree.structure(shapes)


def _linearised_in_loop(flat: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """JAX cannot transpose the loop. It holds every factorisation; the linear map is batched."""
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def linearised(*leaves: Any) -> Any:
        def of_moving(moved: dict[int, Any]) -> Any:
            return flat(*(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

        return jax.linearize(of_moving, {i: leaves[i] for i in moving})

    results, linear_map = lane_by_lane_on_cpu(linearised)(*primals)
    return results, linear_map(moving)
