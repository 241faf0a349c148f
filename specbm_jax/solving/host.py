"""The driver for concrete data: the same loop in chunks, with a clock, growth and checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from specbm_jax.bundle.params import Params
from specbm_jax.bundle.spheres import STEPS_BETWEEN_TESTS
from specbm_jax.bundle.start import Start
from specbm_jax.problem.problem import Rounding
from specbm_jax.solving.checkpoints import Checkpoint, Request
from specbm_jax.solving.clock import Clock
from specbm_jax.solving.escalation import can_widen, escalate, widened
from specbm_jax.solving.finish import finish
from specbm_jax.solving.programs import Programs
from specbm_jax.solving.run import (
    STARVED_BEFORE_END,
    STARVED_BEFORE_GROWTH,
    Limits,
    Run,
    begin,
    begin_proof,
    conclude,
    continue_proof,
    run_steps,
)
from specbm_jax.solving.scout import (
    MOST_SCOUT_STEPS,
    begin_scout,
    can_scout,
    continue_scout,
    is_large,
    may_answer,
    scouted_point,
)
from specbm_jax.solving.solution import History, Solution
from specbm_jax.status import Status

CHUNKED_PROGRAMS = (run_steps, continue_scout)
_LONGEST_CHUNK = 32
_CHUNK_SECONDS = 0.2
# After a signal or the time limit, this is how long a bound may still take.
_PARTING_SECONDS = 1.0


class Progress(NamedTuple):
    """What a `callback` gets after each chunk of steps. The numbers are the last step's."""

    iteration: int
    objective: float
    dual_value: float
    gap: float
    infeasibility: float
    width: int
    seconds: float


@dataclass
class HostDriver:
    request: Request
    clock: Clock
    programs: Programs
    callback: Callable[[Progress], Any] | None = None
    checkpoint: Checkpoint | None = None
    chunks: list[History] = field(default_factory=list)
    proof_steps: int = 0

    def fresh(self) -> "HostDriver":
        """A driver for a second solve on the same clock."""
        return replace(self, chunks=[], proof_steps=0, callback=None, checkpoint=None)

    def solve(
        self, start: Start, params: Params, rounding: Rounding | None
    ) -> tuple[Solution, Any]:
        """The solution in NumPy, and what `rounding` makes of its factor."""
        call, devices = self.programs.call, self.programs.devices
        run, params = self._first_run(start, params, rounding)
        resumed_from = int(run.state.iteration)
        while True:
            run = self._step_until_claim(run, params)
            if (proved := self._prove_by_scout(run, params)) is not None:
                proof, run = proved
                break
            if (stronger := self._escalation(run, params)) is not None:
                if (reason := self._compile_unless_stopped(stronger, rounding)) is None:
                    start, params = widened(devices.gather(run.state), stronger), stronger
                    del run
                    run = call(begin_run, start, params)
                    continue
                run = _with_status(run, reason)
            proof, run = self._prove(run, params)
            if _status(run) != Status.RUNNING:
                break
        solution, rounded = call(finish, proof, run, params), None
        del run, proof, proved
        if rounding is not None:
            rounded = call(rounding, params.problem, solution.factor, params.seed)
        solution = solution.replace(
            history=self._history(), proof_steps=self.proof_steps, resumed_from=resumed_from
        )
        return jax.tree.map(_plain, devices.gather((solution, rounded)))

    def _first_run(
        self, start: Start, params: Params, rounding: Rounding | None
    ) -> tuple[Run, Params]:
        saved = self.checkpoint and self.checkpoint.read(params, self.request.largest_rank)
        if saved:
            start, params = saved.start, saved.params
            self.chunks.append(saved.history)
        params = self.programs.devices.place(params)
        shapes = self._prepare(params, rounding)
        self.programs.wait()
        exact = saved.exact_run(shapes, self.request) if saved else None
        return exact or self.programs.call(begin_run, start, params), params

    def _limits(self, params: Params) -> Limits:
        largest = self.request.largest_rank
        scouts = can_scout(params, largest) and is_large(params)
        patience = STARVED_BEFORE_END
        if scouts and may_answer(params, self.request.max_rank):
            patience = 1  # a step costs nearly as much as the scout, which needs nothing of it
        elif scouts or can_widen(params, largest):
            patience = STARVED_BEFORE_GROWTH
        return Limits(np.int32(self.request.max_iterations), np.int32(patience))

    def _escalation(self, run: Run, params: Params) -> Params | None:
        if int(run.state.iteration) >= self.request.max_iterations:
            return None
        stronger = escalate(params, _status(run), self.request.largest_rank)
        return stronger and self.programs.devices.place(stronger)

    def _compile_unless_stopped(self, params: Params, rounding: Rounding | None) -> Status | None:
        if (reason := self.clock.reason_to_stop()) is not None:
            return reason
        self._prepare(params, rounding)
        self.programs.wait(give_up=self.clock.own_reason_to_stop)
        return self.clock.reason_to_stop()

    def _prepare(self, params: Params, rounding: Rounding | None) -> Run:
        """Start to compile all that a run needs, and return the run's shapes."""
        prepare, limits, count = self.programs.prepare, self._limits(params), np.int32(0)
        run = prepare(begin_run, Start.cold(params), params)
        prepare(run_steps, run, params, limits, count)
        proof = prepare(begin_proof, run, params)
        prepare(continue_proof, proof, run, params, limits, count)
        prepare(conclude, proof, run, params, limits)
        solution = prepare(finish, proof, run, params)
        if rounding is not None:
            prepare(rounding, params.problem, solution.factor, params.seed)
        return run

    def _step_until_claim(self, run: Run, params: Params) -> Run:
        length = 1
        while _status(run) == Status.RUNNING:
            first, began = int(run.state.iteration), time.perf_counter()
            run = self.programs.call(
                run_steps, run, params, self._limits(params), np.int32(first + length)
            )
            places = np.arange(first, int(run.state.iteration)) % _LONGEST_CHUNK
            ring = self.programs.devices.gather(run.history)
            self.chunks.append(jax.tree.map(lambda series, at=places: series[at], ring))
            length = _next_length(length, self.clock.seconds_since(began), _LONGEST_CHUNK)
            if len(places) and self.callback is not None:
                self.callback(self._progress(run, params))
            running, reason = _status(run) == Status.RUNNING, self.clock.reason_to_stop()
            if (checkpoint := self.checkpoint) is not None and (
                reason
                or not running
                or self.clock.seconds_since(checkpoint.written) >= checkpoint.every
            ):
                checkpoint.write(run, params, self._history(), self.request)
            if running and reason:
                run = _with_status(run, reason)
        return run

    def _prove(self, run: Run, params: Params) -> tuple[Any, Run]:
        call, limits = self.programs.call, self._limits(params)
        proof, finished, length = call(begin_proof, run, params), False, 16
        overtime = 0.0
        while not finished and overtime < _PARTING_SECONDS:
            began, until = time.perf_counter(), np.int32(int(proof.steps) + length)
            proof, verdict = call(continue_proof, proof, run, params, limits, until)
            finished, seconds = bool(verdict), self.clock.seconds_since(began)
            overtime += seconds if self.clock.reason_to_stop() else 0
            length = _next_length(length, seconds, 4096)
        self.proof_steps += int(proof.steps)
        run = call(conclude, proof, run, params, limits)
        if _status(run) == Status.RUNNING and (reason := self.clock.reason_to_stop()):
            run = _with_status(run, reason)
        return proof, run

    def _prove_by_scout(self, run: Run, params: Params) -> tuple[Any, Run] | None:
        """For a run that lacks rank: try to end it without a wider bundle."""
        if _status(run) != Status.RANK_LIMIT or not can_scout(params, self.request.largest_rank):
            return None
        call, tolerance = self.programs.call, np.float32(self.request.tol)
        scout = call(begin_scout, params)
        while int(scout.iterations) < MOST_SCOUT_STEPS and not self.clock.reason_to_stop():
            until = np.int32(int(scout.iterations) + STEPS_BETWEEN_TESTS)
            scout, y, hopeful = call(
                continue_scout, scout, run.best.objective, params, tolerance, until
            )
            if not (hopeful or may_answer(params, self.request.max_rank)):
                break
            if float(scout.gradient) > tolerance:
                continue
            best, hopeful = (run.best, True) if hopeful else call(scouted_point, scout, y, params)
            if not hopeful:
                break
            claim = run.replace(state=run.state.replace(y=y), best=best)
            proof, claim = self._prove(_with_status(claim, Status.OPTIMAL), params)
            if _status(claim) == Status.OPTIMAL:
                return proof, claim
            del proof, claim, best
            tolerance = np.float32(float(scout.gradient) / 3)
        return None

    def _history(self) -> History:
        self.chunks = [jax.tree.map(lambda *parts: np.concatenate(parts), *self.chunks)]
        return self.chunks[0]

    def _progress(self, run: Run, params: Params) -> Progress:
        last = self.chunks[-1]
        numbers = (last.objective, last.dual_value, last.gap, last.infeasibility)
        objective, dual_value, gap, infeasibility = (float(series[-1]) for series in numbers)
        iteration, seconds = int(run.state.iteration), time.perf_counter() - self.clock.began
        width = params.past_width
        return Progress(iteration, objective, dual_value, gap, infeasibility, width, seconds)


def begin_run(start: Start, params: Params) -> Run:
    return begin(start, params, _LONGEST_CHUNK)


def _status(run: Run) -> Status:
    return list(Status)[int(run.state.code)]


def _with_status(run: Run, status: Status) -> Run:
    return run.replace(state=run.state.replace(code=np.int32(status.code)))


def _next_length(length: int, seconds: float, most: int) -> int:
    """The size of the next chunk. It decides when the host looks, and never what is computed."""
    return int(np.clip(length * _CHUNK_SECONDS / max(seconds, 1e-6), 1, min(4 * length, most)))


def _plain(array: np.ndarray) -> Any:
    return array if array.ndim else array[()] if array.dtype.kind == "f" else array.item()
