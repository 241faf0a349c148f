"""Conjugate gradients on a direction, with the Schur complement's factor as their preconditioner.

dx itself is corrected, so that x stays feasible even where dy has few right digits.
"""

from typing import NamedTuple

import numpy as np

from specbm_jax.pytree import Array, Flag, Scalar, namespace, ratio, select, while_loop
from specbm_jax.solvers.interior.program import Factored

# Dependent constraints leave directions without curvature, along which y would run away.
_LONGEST_STEP = 100
_MOST_IDLE_STEPS = 6


class _Search(NamedTuple):
    dx: Array
    dy: Array
    residual: Array
    direction: Array
    energy: Scalar
    steps: Scalar


class _Best(NamedTuple):
    dx: Array
    dy: Array
    error: Scalar
    steps: Scalar


def refined(
    system: Factored, dx: Array, dy: Array, image: Array, allowed: Scalar, least: int, most: int
) -> tuple[Array, Array]:
    """dx and dy with ‖Ã·dx − image‖ below `allowed`, if `least` to `most` steps get there."""

    def goes_on(carry: tuple[_Search, _Best]) -> Flag:
        search, best = carry
        xp = namespace(best.steps, most)
        last = xp.minimum(xp.maximum(least, most), best.steps + _MOST_IDLE_STEPS)
        return (best.error > allowed**2) & (search.steps < last)

    def improve(carry: tuple[_Search, _Best]) -> tuple[_Search, _Best]:
        old, best = carry
        change = system.solve(old.residual)
        energy = change @ old.residual
        direction = change + ratio(energy, old.energy) * old.direction
        moved = system.adjoint(direction)
        length = ratio(direction @ old.residual, moved @ moved + energy / _LONGEST_STEP)
        dx, dy = old.dx + length * moved, old.dy + length * direction
        residual = image - system.apply(dx)
        found = _Best(dx, dy, residual @ residual, old.steps + 1)
        search = _Search(dx, dy, residual, direction, energy, found.steps)
        return search, select(found.error < best.error, found, best)

    residual, none = image - system.apply(dx), np.int32(0)
    error = residual @ residual + (np.inf if least else 0)
    first = _Search(dx, dy, residual, dy, namespace(dx).zeros_like(error), none)
    best = while_loop(goes_on, improve, (first, _Best(dx, dy, error, none)))[1]
    return best.dx, best.dy
