"""What a solve will do, told without solving."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from specbm_jax.presolve.equilibrate import equilibrated
from specbm_jax.problem.problem import Problem
from specbm_jax.pytree import is_traced
from specbm_jax.runtime.devices import choose_mesh
from specbm_jax.solvers.bundle.pieces.protocols import Settings
from specbm_jax.solvers.protocol import Solver
from specbm_jax.solving.choice import choices
from specbm_jax.solving.options import problem_and_solver
from specbm_jax.solving.parts import independent_parts


class Plan(NamedTuple):
    stages: tuple[str, ...]  # of presolve, before the first solver
    solvers: tuple[Solver, ...]  # each later one runs only if those before it fail
    reasons: tuple[str, ...]
    memory: float  # the bytes that the first solver is expected to need

    @property
    def solver(self) -> Solver:
        return self.solvers[0]

    @property
    def reason(self) -> str:
        return self.reasons[0]

    def as_dict(self) -> dict[str, Any]:
        first, *later = (
            {"solver": solver.describe(), "reason": reason}
            for solver, reason in zip(self.solvers, self.reasons, strict=True)
        )
        return {"presolve": list(self.stages), **first, "memory": self.memory, "fallbacks": later}

    def __str__(self) -> str:
        later = (solver.describe() for solver in self.solvers[1:])
        lines = {
            "presolve": "; ".join(self.stages) or "none",
            "solver": self.solver.describe(),
            "because": self.reason,
            "memory": f"about {max(self.memory / 1e6, 1):,.0f} MB",
            "if it fails": ", then ".join(later),
        }
        return "\n".join(f"{name:<12} {text}" for name, text in lines.items() if text)


def plan(
    problem: Problem | Settings,
    *,
    solver: Solver | str | None = None,
    max_rank: int | None = None,
    devices: int | Sequence[Any] | None = None,
) -> Plan:
    """The presolve stages, the solver, the reason and the memory of `solve` with these arguments.

    The solver follows from the problem's sizes and pattern alone. With traced data, the stages that
    must read values are not listed.
    """
    problem, solver = problem_and_solver(problem, solver, max_rank)
    is_split = choose_mesh(devices) is not None
    chosen, reasons = zip(*choices(problem, solver, max_rank, is_split), strict=True)
    first, stages = chosen[0], list(equilibration_notes(problem) * chosen[0].takes_any_units)
    if first.takes_any_units:
        problem = equilibrated(problem)
    if not (is_traced(problem) or is_split):
        if solver is None and (parts := independent_parts(problem, first, max_rank)):
            stages.append(parts[1].stage.note)
            return (rest := plan(parts[1].problem, max_rank=max_rank))._replace(
                stages=(*stages, *rest.stages)
            )
        stages += first.presolve(problem).notes
    return Plan(
        (*stages, *first.own_stages(problem)), chosen, reasons, float(first.memory(problem))
    )


def equilibration_notes(problem: Problem) -> tuple[str, ...]:
    if (found := problem.equilibration) is None:
        return ()
    if is_traced(found):
        return ("equilibrated",)
    return (f"{np.count_nonzero(found.diagonal != 1):,} rows equilibrated",)
