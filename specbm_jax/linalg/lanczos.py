"""Lanczos from a random start: the ends of a spectrum, and a proof that λmax is below a target.

The proof. Let q₀ be the normalised start and γ the length of its part in the top eigenspace.
Lanczos gives q_j = p_j(H)q₀. If p_0(t), ..., p_k(t) are all positive, then t lies above their
roots, so λmax ≥ t would give p_j(λmax) ≥ p_j(t). That bounds γ twice over: γ ≤ 1/p_k(t), and
γ ≤ ‖x‖/Σp_j(t)² for x = Σp_j(t)q_j. A Gaussian start has so small a γ only with the probability
below. Neither step needs the q_j to stay orthogonal.

The start is an (n, 4) block treated as one long vector. It costs no more than one column, and
makes ‖start‖²γ² at least a χ² variable with four degrees of freedom.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from specbm_jax.linalg.dense import eigh_descending, inner, norm
from specbm_jax.linalg.matrices import Product
from specbm_jax.pytree import Data, Pytree, ratio

FAILURE_PROBABILITY = 1e-9
COLUMNS = 4
DENSE_PROOF_SIZE = 200
# P(χ²₄ < s) ≤ s²/8.
_LEAST_OVERLAP = (8 * FAILURE_PROBABILITY) ** 0.25
_RUNGS = 64
_TARGET_RUNG = 8
_STEPS_BETWEEN_TESTS = 8
_STEPS_FOR_ENDS = 10


class Recurrence(Pytree):
    current: jax.Array  # (n, COLUMNS)
    previous: jax.Array
    beta: jax.Array

    @classmethod
    def start(cls, block: jax.Array) -> "Recurrence":
        return cls(block / norm(block), jnp.zeros_like(block), jnp.zeros((), block.dtype))

    def advance(self, product: Product) -> tuple["Recurrence", jax.Array]:
        """The next state, and the diagonal entry of the tridiagonal matrix."""
        image = product(self.current) - self.beta * self.previous
        diagonal = inner(image, self.current)
        image = image - diagonal * self.current
        # The floor covers an invariant subspace, and can only weaken the proof.
        limits = jnp.finfo(image.dtype)
        floor = limits.eps * (jnp.abs(diagonal) + self.beta) + limits.tiny**0.5
        beta = jnp.maximum(norm(image), floor)
        return Recurrence(image * (1 / beta), self.current, beta), diagonal


def spectrum_ends(product: Product, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An interval that holds the spectrum in practice, though without proof."""

    def advance(state: Recurrence, _: None) -> tuple[Recurrence, tuple[jax.Array, jax.Array]]:
        state, diagonal = state.advance(product)
        return state, (diagonal, state.beta)

    _, (diagonal, beta) = jax.lax.scan(advance, Recurrence.start(start), length=_STEPS_FOR_ENDS)
    ritz = jnp.linalg.eigvalsh(jnp.diag(diagonal) + 2 * jnp.diag(beta[:-1], 1))
    margin = 0.1 * (ritz[-1] - ritz[0])
    return ritz[0] - margin, ritz[-1] + margin


class Proof(Pytree):
    """The attempt for a ladder of thresholds around the target, which can be continued."""

    recurrence: Recurrence
    thresholds: jax.Array  # (rungs,) ascending
    growth: jax.Array  # (rungs,) p_j(t) / p_{j-1}(t)
    polynomial: jax.Array  # (rungs,) p_j(t), frozen once it has decided
    needed: jax.Array  # 1/γ that counts as proof
    witness: jax.Array  # (n, COLUMNS) x at the target. After a refutation, xᵀHx > target·xᵀx
    squares: jax.Array  # Σp_j(target)²
    steps: jax.Array

    @classmethod
    def start(cls, key: jax.Array, size: int, target: jax.Array, spacing: Data) -> "Proof":
        """The rungs lie at target + spacing·(2^i − 1)."""
        block = jax.random.normal(key, (size, COLUMNS), target.dtype)
        thresholds = target + spacing * (2.0 ** (jnp.arange(_RUNGS) - _TARGET_RUNG) - 1)
        ones = jnp.ones(_RUNGS, target.dtype)
        return cls(
            recurrence=Recurrence.start(block),
            thresholds=thresholds.astype(target.dtype),
            growth=ones,
            polynomial=ones,
            needed=norm(block) / _LEAST_OVERLAP,
            witness=jnp.zeros_like(block),
            squares=jnp.zeros_like(target),
            steps=jnp.zeros((), jnp.int32),
        )

    @property
    def target(self) -> float:
        return float(np.asarray(self.thresholds)[_TARGET_RUNG])

    def granted(self) -> "Proof":
        """The proof once its target is known by other means."""
        above = np.arange(_RUNGS) >= _TARGET_RUNG
        return self.replace(polynomial=np.where(above, self.needed, self.polynomial))

    @property
    def upper_bound(self) -> jax.Array:
        """The lowest threshold that was proved, or infinity."""
        return jnp.min(jnp.where(self.polynomial >= self.needed, self.thresholds, jnp.inf))

    @property
    def lower_bound(self) -> jax.Array:
        """The highest threshold that a Ritz value has passed."""
        return jnp.max(jnp.where(self.polynomial <= 0, self.thresholds, -jnp.inf))

    @property
    def settled(self) -> jax.Array:
        """The target is proved or refuted."""
        at_target = self.polynomial[_TARGET_RUNG]
        return ~((at_target > 0) & (at_target < self.needed))

    def finished(self, tighten: Data) -> jax.Array:
        """Settled; to `tighten`, a refuted target also needs bounds at most two rungs apart."""
        undecided = jnp.sum((self.polynomial > 0) & (self.polynomial < self.needed))
        tight = (self.polynomial[_TARGET_RUNG] > 0) | (undecided <= 1)
        return self.settled & (tight | jnp.logical_not(tighten))

    def run(self, product: Product, until: Data, tighten: Data = False) -> "Proof":
        """Continue until it is finished or has made `until` steps."""

        def unfinished(proof: Proof) -> jax.Array:
            return ~proof.finished(tighten) & (proof.steps < until)

        def advance_and_test(proof: Proof) -> Proof:
            # In pairs, the two Lanczos vectors keep their places in the loop and need no copies.
            proof = jax.lax.fori_loop(
                0, _STEPS_BETWEEN_TESTS, lambda _, proof: proof._advance(product), proof, unroll=2
            )
            proved = ~proof.settled & (ratio(proof.squares, norm(proof.witness)) >= proof.needed)
            above = jnp.arange(_RUNGS) >= _TARGET_RUNG
            return proof.replace(
                polynomial=jnp.where(proved & above, proof.needed, proof.polynomial)
            )

        return jax.lax.while_loop(unfinished, advance_and_test, self)

    def _advance(self, product: Product) -> "Proof":
        weight = jnp.where(self.settled, 0, self.polynomial[_TARGET_RUNG])
        recurrence, diagonal = self.recurrence.advance(product)
        pivot = self.thresholds - diagonal - self.recurrence.beta / self.growth
        undecided = (self.polynomial > 0) & (self.polynomial < self.needed)
        growth = jnp.where(undecided, pivot / recurrence.beta, 1)
        return self.replace(
            recurrence=recurrence,
            growth=growth,
            polynomial=self.polynomial * growth,
            witness=self.witness + weight * self.recurrence.current,
            squares=self.squares + weight**2,
            steps=self.steps + 1,
        )


class DenseProof(Pytree):
    """What `Proof` gives, from a full eigendecomposition: certain, but only for a small n."""

    upper_bound: jax.Array
    lower_bound: jax.Array
    witness: jax.Array
    steps: jax.Array

    @classmethod
    def start(cls, size: int, dtype: Any) -> "DenseProof":
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(unknown, -unknown, jnp.zeros((size, min(size, COLUMNS)), dtype), jnp.int32(0))

    def finished(self, tighten: Data) -> jax.Array:
        return self.steps > 0

    def run(self, product: Product, until: Data, tighten: Data = False) -> "DenseProof":
        size, dtype = len(self.witness), self.witness.dtype
        values, vectors = eigh_descending(product(jnp.eye(size, dtype=dtype)))
        rounding = size**0.5 * jnp.finfo(dtype).eps * jnp.max(jnp.abs(values))
        return DenseProof(values[0] + rounding, values[0], vectors[:, :COLUMNS], self.steps + 1)
