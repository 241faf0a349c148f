"""The driver for concrete data: a step at a time, with a clock, growth and checkpoints."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from specbm_jax.bundle.params import Params
from specbm_jax.bundle.start import Start
from specbm_jax.bundle.step import advance
from specbm_jax.certify.bounds import Primal
from specbm_jax.certify.finish import finish, unproved
from specbm_jax.certify.proof import Claim, begin_proof, conclude, continue_proof
from specbm_jax.iterate import scout as scouting
from specbm_jax.iterate.escalation import can_widen, escalate, widened
from specbm_jax.iterate.run import (
    STARVED_BEFORE_END,
    STARVED_BEFORE_GROWTH,
    Limits,
    Run,
    begin,
    observe,
)
from specbm_jax.local.spheres import STEPS_BETWEEN_TESTS
from specbm_jax.runtime.clock import Abandoned, Clock
from specbm_jax.runtime.programs import Programs
from specbm_jax.runtime.threads import lapack_threads
from specbm_jax.solution import History, Solution
from specbm_jax.solving.routes import WORK_OF_COMPILING, step_work
from specbm_jax.status import Status
from specbm_jax.storage.checkpoints import Checkpoint, Request

_CHUNK_SECONDS = 0.1
_FIRST_PROOF_CHUNK = 64


class Progress(NamedTuple):
    """What a `callback` gets after each step: the best point so far, and an unproved bound."""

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
    # Told the multiplications spent so far, it says whether another route is now the better one.
    gives_way: Callable[[float], bool] = lambda work: False
    # Starts to compile what the caller will do with the solution.
    prepare_next: Callable[[Solution, Params], Any] = lambda shapes, params: None
    entries: list[History] = field(default_factory=list)
    proof_steps: int = 0
    resumed_from: int = 0
    work: float = 0
    run: Any = None  # the latest, which is the answer if the clock allows no other

    def solve(self, start: Start, params: Params) -> tuple[Solution, Params]:
        """The certified solution, and the parameters that it ended with."""
        self.params = params
        try:
            with lapack_threads(params):
                solution = self._iterate_and_certify(start)
        except Abandoned as stop:
            best = None if self.run is None else (self.run.state, self.run.record.best)
            solution = unproved(stop.reason, jax.device_get(best), start, self.params)
        self.run = None
        counts = {"proof_steps": self.proof_steps, "resumed_from": self.resumed_from}
        return solution.replace(history=self._history(), **counts), self.params

    def _iterate_and_certify(self, start: Start) -> Solution:
        self._begin(start)
        while True:
            self._step_until_claim()
            if (proof := self._prove_by_scout()) is not None:
                break
            if self._widen():
                continue
            proof, self.run = self._prove(self.run)
            if _status(self.run) != Status.RUNNING:
                break
        state, best = self.run.state, self.run.record.best
        return self.programs.call(finish, proof, state, best, self.params)

    def _begin(self, start: Start) -> None:
        saved = self.checkpoint and self.checkpoint.read(self.params, self.request.largest_rank)
        if saved:
            start, self.params = saved.start, self.programs.devices.place(saved.params)
            self.entries, self.resumed_from = [saved.history], int(start.iteration)
        shapes = self._compile(self.params)
        exact = saved.exact_run(shapes, self.request) if saved else None
        self.run = exact or self.programs.call(begin, start, self.params)

    def _compile(self, params: Params) -> Run:
        """Compile all that a run needs, side by side, and return the run's shapes."""
        prepare, problem = self.programs.prepare, params.problem
        self.programs.suit(params)
        run = prepare(begin, Start.cold(params), params)
        state, best = advance(run.state, params, prepare), run.record.best
        prepare(observe, run.record, state, params, self._limits(params))
        claim = Claim.of(state, best, params, np.False_)
        proof = prepare(begin_proof, claim, problem)
        prepare(continue_proof, proof, claim, problem, np.int32(0))
        prepare(conclude, proof, claim, problem, *_for_verdict(run))
        self.prepare_next(prepare(finish, proof, state, best, params), params)
        self.programs.wait()
        return run

    def _limits(self, params: Params) -> Limits:
        largest = self.request.largest_rank
        scouts = scouting.can_scout(params, largest) and scouting.is_large(params)
        patience = STARVED_BEFORE_END
        if scouts and scouting.may_answer(params, self.request.max_rank):
            patience = 1  # a step costs nearly as much as the scout, which needs nothing of it
        elif scouts or can_widen(params, largest):
            patience = STARVED_BEFORE_GROWTH
        return Limits(np.int32(self.request.max_iterations), np.int32(patience))

    def _step_until_claim(self) -> None:
        while _status(self.run) == Status.RUNNING:
            began = time.perf_counter()
            self._step()
            running = _status(self.run) == Status.RUNNING
            reason = self.clock.reason_to_stop(next_takes=time.perf_counter() - began)
            if (checkpoint := self.checkpoint) is not None and (
                reason
                or not running
                or self.clock.seconds_since(checkpoint.written) >= checkpoint.every
            ):
                checkpoint.write(self.run, self.params, self._history(), self.request)
            if running and (reason or self.gives_way(self.work)):
                self.run = _with_status(self.run, reason or Status.STALLED)

    def _step(self) -> None:
        call, params, before = self.programs.call, self.params, self.run.state
        try:
            state = advance(before, params, call)
            if broke_down := int(state.code) == Status.BREAKDOWN.code:
                state = before.replace(code=state.code)
            record, code, entry = call(
                observe, self.run.record, state, params, self._limits(params)
            )
        except Abandoned:
            if self.checkpoint is not None:
                self.checkpoint.write(self.run, params, self._history(), self.request)
            raise
        self.run = Run(state.replace(code=code), record)
        if broke_down:
            return
        self.entries.append(entry := History.unstacked(np.asarray(entry)[:, None]))
        self.work += step_work(entry, params)
        if self.callback is not None:
            self.callback(self._progress())

    def _widen(self) -> bool:
        """Go on with a wider bundle, if the run needs one and may have it."""
        if int(self.run.state.iteration) >= self.request.max_iterations:
            return False
        wider = escalate(self.params, _status(self.run), self.request.largest_rank)
        if wider is None or self.gives_way(self.work + WORK_OF_COMPILING):
            return False
        wider = self.programs.devices.place(wider)
        # Stopping at once leaves the time for a bound.
        with contextlib.suppress(Abandoned), self.clock.without_grace():
            self._compile(wider)
        if (reason := self.clock.reason_to_stop()) is not None:
            self.programs.suit(self.params)
            self.run = _with_status(self.run, reason)
            return False
        state, best = self.programs.devices.gather((self.run.state, self.run.record.best))
        self.work += WORK_OF_COMPILING
        self.run = _with_best_of(self.programs.call(begin, widened(state, wider), wider), best)
        self.params = wider
        return True

    def _prove(self, run: Run) -> tuple[Any, Run]:
        call, problem = self.programs.call, self.params.problem
        is_last = np.bool_(int(run.state.iteration) >= self.request.max_iterations)
        claim = Claim.of(run.state, run.record.best, self.params, is_last)
        proof, length = call(begin_proof, claim, problem), _FIRST_PROOF_CHUNK
        while True:
            began, until = time.perf_counter(), np.int32(int(proof.steps) + length)
            proof, finished = call(continue_proof, proof, claim, problem, until)
            if finished or self.clock.must_conclude():
                break
            # The length decides when the host looks, and never what is computed.
            seconds = max(self.clock.seconds_since(began), 1e-6)
            length = int(np.clip(length * _CHUNK_SECONDS / seconds, 1, 4 * length))
        self.proof_steps += int(proof.steps)
        verdict = call(conclude, proof, claim, problem, *_for_verdict(run))
        run = run.replace(state=verdict.applied(run.state))
        if _status(run) == Status.RUNNING and (reason := self.clock.reason_to_stop()):
            run = _with_status(run, reason)
        return proof, run

    def _prove_by_scout(self) -> Any:
        """For a run that lacks rank: the proof that ends it without a wider bundle, or None."""
        run, params, call = self.run, self.params, self.programs.call
        if _status(run) != Status.RANK_LIMIT:
            return None
        if not scouting.can_scout(params, self.request.largest_rank):
            return None
        shift, tolerance = run.state.memory.enrichment, np.float32(self.request.tol)
        scout = call(scouting.begin_scout, shift, params)
        while int(scout.iterations) < scouting.MOST_STEPS and not self.clock.reason_to_stop():
            until = np.int32(int(scout.iterations) + STEPS_BETWEEN_TESTS)
            best = run.record.best
            scout, y, hopeful = call(
                scouting.continue_scout, scout, shift, best.objective, params, tolerance, until
            )
            if not (hopeful or scouting.may_answer(params, self.request.max_rank)):
                break
            if float(scout.gradient) > tolerance:
                continue
            if not hopeful:
                best, hopeful = call(scouting.scouted_point, scout, y, params)
            if not hopeful:
                break
            claim = Run(run.state.replace(y=y), run.record.replace(best=best))
            proof, claim = self._prove(_with_status(claim, Status.OPTIMAL))
            if _status(claim) == Status.OPTIMAL:
                self.run = claim
                return proof
            del proof, claim
            tolerance = np.float32(float(scout.gradient) / 3)
        return None

    def _history(self) -> History:
        none = History.unstacked(
            np.zeros((len(History.__annotations__), 0), self.params.problem.dtype)
        )
        self.entries = [jax.tree.map(lambda *parts: np.concatenate(parts), none, *self.entries)]
        return self.entries[0]

    def _progress(self) -> Progress:
        record, unit = self.run.record, self.params.problem.unit
        return Progress(
            iteration=int(self.run.state.iteration),
            objective=unit * float(record.best.objective),
            dual_value=unit * float(record.bound),
            gap=float(record.gap),
            infeasibility=float(record.best.infeasibility),
            width=self.params.past_width,
            seconds=time.perf_counter() - self.clock.began,
        )


def _for_verdict(run: Run) -> tuple[Any, ...]:
    state = run.state
    return state.eigenvectors, state.controls.local_tolerance, state.report.local_gradient


def _status(run: Run) -> Status:
    return list(Status)[int(run.state.code)]


def _with_status(run: Run, status: Status) -> Run:
    return run.with_code(np.int32(status.code))


def _with_best_of(new: Run, best: Primal) -> Run:
    """The wider run, which starts with the best point of the narrower."""
    added = new.record.best.factor.shape[1] - best.factor.shape[1]
    best = best.replace(factor=np.pad(best.factor, ((0, 0), (0, added))))
    return new.replace(record=new.record.replace(best=best))
