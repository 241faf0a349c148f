"""Solutions on disk. docs/long-runs.md describes the format."""

import dataclasses
from typing import Any

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.files import StrPath
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import is_traced, subclasses
from specbm_jax.solution import Solution
from specbm_jax.status import Status
from specbm_jax.storage.archive import (
    control_arrays,
    history_arrays,
    read_archive,
    stored_controls,
    stored_history,
    write_archive,
)
from specbm_jax.storage.fingerprint import fingerprint

# These fields have a stored form of their own. Every other one is an array under its name.
_SPECIAL = ("code", "history", "controls", "seconds")


def save(path: StrPath, solution: Solution, problem: Problem, /, **extras: Any) -> None:
    """Write a solution of `problem` as an .npz file, atomically, with any `extras` beside it."""
    if not isinstance(solution, Solution) or not isinstance(problem, Problem):
        raise InputError("save takes a path, a solution and the problem that it solves")
    if is_traced(solution, problem) or np.ndim(solution.code):
        raise InputError("save takes one concrete solution, not a traced one or a batch")
    if np.shape(solution.dual) != (problem.m,) or len(problem.real_factor(solution)) != problem.n:
        raise InputError("the solution belongs to a problem of another shape")
    names = (field.name for field in dataclasses.fields(solution))  # type: ignore[arg-type]
    fields = {name: getattr(solution, name) for name in names if name not in _SPECIAL}
    arrays = {
        "status": str(solution.status),
        **{name: value for name, value in fields.items() if value is not None},
        **control_arrays(solution.controls),
        **history_arrays(solution.history),
    }
    if taken := extras.keys() & {"header", *arrays}:
        raise InputError(f"a saved solution has its own {min(taken)!r}; choose another name")
    header = {"kind": type(solution).__name__, "seconds": solution.seconds}
    write_archive(path, "solution", fingerprint(problem), header, arrays | extras)


def load(path: StrPath, problem: Problem | None = None) -> Any:
    """Read what `save` or `--out` wrote. With `problem`, refuse a solution of any other."""
    if problem is not None and not isinstance(problem, Problem):
        raise InputError(f"expected a problem, not a {type(problem).__name__}")
    expected = None if problem is None else fingerprint(problem)
    with read_archive(path, "solution", expected) as (header, arrays):
        kind = next(
            (kind for kind in subclasses(Solution) if kind.__name__ == header["kind"]), Solution
        )
        fields = {
            field.name: _field_value(arrays[field.name], field)
            for field in dataclasses.fields(kind)  # type: ignore[arg-type]
            if field.name in arrays and field.name not in _SPECIAL
        }
        return kind(
            code=Status(arrays["status"].item()).code,
            history=stored_history(arrays),
            controls=stored_controls(arrays),
            seconds=header["seconds"],
            **fields,
        )


def _field_value(array: np.ndarray, field: dataclasses.Field[Any]) -> Any:
    if field.metadata.get("static"):
        return tuple(array.tolist()) if array.ndim else array.item()
    return array[()]
