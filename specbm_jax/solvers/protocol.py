"""What a solver is: `init`, `step`, `terminate` and `postprocess`, which one loop drives.

A solver only ever claims. The certificate then checks the claim on the point itself.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from specbm_jax.presolve.reduction import Reduction, unreduced
from specbm_jax.problem.problem import PrimalDual, Problem
from specbm_jax.pytree import Array, Pytree, Scalar, static
from specbm_jax.solution import Controls
from specbm_jax.status import Status

# Runs a pure function or a pytree's method, as a compiled program of its own if need be.
Call = Callable[..., Any]


class Start(Pytree):
    """What a solver begins with, in the units of the problem that it is given."""

    point: PrimalDual | None  # of any width. None, or a factor of zeros, asks for a cold start
    tol: Scalar  # the accuracy to aim at
    seed: Scalar
    controls: Controls | None = None  # where a bundle had got to
    iteration: Scalar = 0  # the steps that came before
    max_rank: int | None = static(default=None)  # the most columns that the answer may have
    room: float = static(default=np.inf)  # the bytes of memory, for `prepare`


class Claim(Pytree):
    """What a solver says of its state. All but the code only feeds the history and the progress.

    `objective` and `bound` are of ⟨−C, X⟩.
    """

    code: Scalar  # of a `Status`. `RUNNING` asks for another step
    objective: Scalar = np.nan
    bound: Scalar = np.nan
    gap: Scalar = np.nan
    infeasibility: Scalar = np.nan
    eigenvalue: Scalar = 0.0  # an estimate of λmax(𝒜*y − C), near which a proof begins
    width: Scalar = 0  # of the factor
    # The status to report if the limit on iterations ends the solve here.
    cause: Scalar = Status.ITERATION_LIMIT.code
    # Series of `History` by name, in its units. The others follow from the numbers above.
    history: Mapping[str, Scalar] | None = None

    @property
    def status(self) -> Status:
        """Of a concrete claim."""
        return list(Status)[int(self.code)]


class Refutation(Pytree):
    """What the certificate found in place of a claim."""

    eigenvalue: Scalar  # at most λmax(𝒜*y − C)
    vectors: Array  # (n, up to 4) along which that matrix is large; zero if none was found


class Solver(Pytree):
    """Subclass it and give the first four methods. Its fields are its settings.

    The state is a pytree whose shapes and types `step` keeps, unless the solver is neither compiled
    nor traced. A checkpoint keeps its leaves, and takes all else from a new call of `init`.
    """

    name: ClassVar[str] = ""  # for the plan and the report; by default that of the class
    # With concrete data, its methods are compiled. Otherwise they are called as they are, on NumPy.
    compiles: ClassVar[bool] = True
    # Its steps factor matrices like C − 𝒜*y, so the certificate does too, in place of Lanczos.
    factors: ClassVar[bool] = False

    def init(self, problem: Problem, start: Start) -> Any:
        """The first state."""
        raise NotImplementedError

    def step(self, problem: Problem, state: Any) -> Any:
        """The next state. The clock, signals and checkpoints are heeded between steps."""
        raise NotImplementedError

    def terminate(self, problem: Problem, state: Any, tol: Scalar) -> Claim:
        """Whether to go on. The loop itself ends at the limits on iterations and on time."""
        raise NotImplementedError

    def postprocess(self, problem: Problem, state: Any) -> PrimalDual:
        """The best point so far, or the ray: y for `INFEASIBLE`, the factor for `UNBOUNDED`."""
        raise NotImplementedError

    def refuted(self, problem: Problem, state: Any, found: Refutation) -> Any:
        """The state to go on from, after a claim that the certificate did not confirm."""
        return state

    def presolve(self, problem: Problem) -> Reduction:
        """Stages that only this solver gains by. They run where the data are concrete."""
        return unreduced(problem)

    def own_stages(self, problem: Problem) -> tuple[str, ...]:
        """For the plan: what `init` will do to the problem."""
        return ()

    def check_split(self, problem: Problem) -> None:
        """Raise InputError if its settings rule out splitting the rows over devices."""

    def prepare(self, problem: Problem, start: Start) -> Self:
        """The solver with any static sizes set for this problem. Raises InputError if unsuited."""
        return self

    def is_traceable(self, problem: Problem) -> bool:
        """Whether its methods take traced data. If not, `jit` calls back to the host for them.

        The answer may depend only on what is static: sizes, `problem.cones`, `problem.structure`.
        """
        return True

    def prefers_host(self, problem: Problem, max_rank: int | None) -> bool:
        """Whether a traced solve on a CPU does better on the host, as by `presolve` or `grown`."""
        return False

    def memory(self, problem: Problem) -> float:
        """About the bytes that it needs beside the problem's own, from what is static."""
        return 0

    def most_columns(self, problem: Problem, max_rank: int | None) -> int:
        """Of its factor, for the result of a call back to the host."""
        size = problem.cones.largest_block
        return (
            size
            if problem.structure is None
            else min(size, max(problem.structure.largest_block, 2))
        )

    def grown(self, problem: Problem, state: Any) -> tuple[Self, Start] | None:
        """After a claim of `RANK_LIMIT` or `STALLED`: a solver of other shapes, and its start."""
        return None

    def controls(self, state: Any) -> Controls | None:
        """What a later warm start of a bundle can use."""
        return None

    @property
    def takes_any_units(self) -> bool:
        """Whether it may be given the equilibrated problem."""
        return True

    @property
    def converges_fast(self) -> bool:
        """Whether it can afford the two further digits that a derivative asks for."""
        return True

    def staged(self, call: Call) -> "Solver":
        """For concrete data: the same solver, whose methods hand their work to `call`."""
        return _Compiled(self, call) if self.compiles else self

    def optimises(self, problem: Problem, part: Any) -> bool:
        """Whether the program whose first argument is `part` repays the time to optimise it."""
        return True

    def describe(self) -> str:
        return self.name or type(self).__name__

    def notes(self, state: Any) -> tuple[str, ...]:
        """What else the report should say of a run with concrete data."""
        return ()


class _Compiled(Solver):
    solver: Solver
    call: Call = static()

    def init(self, problem: Problem, start: Start) -> Any:
        return self.call(self.solver.init, problem, start.replace(room=np.inf))

    def step(self, problem: Problem, state: Any) -> Any:
        return self.call(self.solver.step, problem, state)

    def terminate(self, problem: Problem, state: Any, tol: Scalar) -> Claim:
        return self.call(self.solver.terminate, problem, state, tol)

    def postprocess(self, problem: Problem, state: Any) -> PrimalDual:
        return self.call(self.solver.postprocess, problem, state)

    def refuted(self, problem: Problem, state: Any, found: Refutation) -> Any:
        return self.call(self.solver.refuted, problem, state, found)
