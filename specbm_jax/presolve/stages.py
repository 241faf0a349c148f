"""Presolve for a bundle: each stage in turn, where it finds something to do."""

from specbm_jax.presolve.dense import with_low_rank_parts
from specbm_jax.presolve.frames import with_frames
from specbm_jax.presolve.padding import padded
from specbm_jax.presolve.reduction import Reduction, Stage, unreduced
from specbm_jax.presolve.repeats import without_repeats
from specbm_jax.presolve.slacks import with_slacks_folded
from specbm_jax.presolve.system import System
from specbm_jax.problem.constraints import EntryMap
from specbm_jax.problem.problem import Problem


def presolve(problem: Problem) -> Reduction:
    if problem.fixes_diagonal or isinstance(problem.constraints, EntryMap):
        return padded(problem)
    if (framed := with_frames(problem)).fixes_blocks:
        return unreduced(framed)
    if (first := System.of(problem)) is None:
        return padded(problem)
    system, stages = first, list[Stage]()
    for simplify in (with_low_rank_parts, without_repeats, with_slacks_folded):
        if (found := simplify(system)) is not None:
            system = found[0]
            stages.append(found[1])
    if not stages:
        return padded(problem)
    measure = first.infeasibility if first.has_plain_measure else None
    return padded(system.assembled(problem))._replace(stages=tuple(stages), infeasibility=measure)
