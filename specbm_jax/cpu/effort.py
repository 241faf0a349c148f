"""How hard XLA optimises each program. Without optimising, it compiles three times as fast."""

import functools
from typing import Any

import jax

_ON_ONE_CORE = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@functools.cache
def compiler_options(optimised: bool, among_others: bool = False) -> dict[str, Any]:
    """A program that runs `among_others` has one core, and so should share out no work."""
    if jax.default_backend() != "cpu":
        return {}
    # XLA's older emitters compile these programs 40% faster.
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if not optimised:
        options |= {"xla_backend_optimization_level": 0}
    if among_others:
        return options | _ON_ONE_CORE
    # The programs compile side by side, so none needs threads of its own.
    options |= {"xla_cpu_parallel_codegen_split_count": 1}
    return options


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this XLA knows."""
    if _are_known(*options.items()):
        return options
    return dict(filter(_are_known, options.items()))


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
