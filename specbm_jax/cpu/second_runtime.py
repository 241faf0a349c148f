"""A second CPU runtime, for programs that run while one of the first waits for them.

A call back to the host may hold a thread of XLA's pool. A program that it started on the same pool
could wait for that thread for ever. The second runtime has a pool of its own.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax


@functools.cache
def second_device() -> Any:
    """None if this jaxlib cannot make one."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    except (ImportError, TypeError):
        return None
    return client.devices()[0]


@contextlib.contextmanager
def on_second_runtime(is_double: bool) -> Iterator[None]:
    """For the thread of a call back to the host, which has none of its caller's settings."""
    with (
        jax.enable_x64(is_double),
        jax.default_device(second_device()),
        jax.transfer_guard("allow"),
    ):
        yield
