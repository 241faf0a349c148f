"""X as stacks of dense blocks, and the constraints' matrices within each block."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from specbm_jax.linalg import stacks
from specbm_jax.linalg.csr import Csr, take
from specbm_jax.linalg.matrices import Product
from specbm_jax.pytree import Data, Pytree, static

Stacks = Sequence[jax.Array]  # one (count, size, size) array for each group


class Sampled(Pytree):
    """Sparse constraints, as sums over the few entries of a block that they read."""

    rows: Data  # (count, entries)
    columns: Data  # (count, entries)
    sums: Csr  # an m×entries matrix for each block
    owners: Data  # (count, slots) the row of each slot of `sums`

    def apply(self, stack: jax.Array, m: int) -> jax.Array:
        entries = jax.vmap(lambda X, rows, columns: X[rows, columns])(
            stack, self.rows, self.columns
        )
        terms = self.sums.values * jnp.take_along_axis(entries, self.sums.columns, axis=1)
        return jnp.zeros(m, stack.dtype).at[self.owners].add(terms)

    def schur(self, W: jax.Array) -> jax.Array:
        """⟨Aᵢ, W·Aⱼ·W⟩ for one block, whose arrays these are."""
        left, right = W[:, self.rows], W[:, self.columns]
        pairs = take(left, self.rows) * take(right, self.columns)
        pairs += take(right, self.rows) * take(left, self.columns)
        return self.sums @ (self.sums @ pairs).T / 2


class Group(Pytree):
    """Blocks of one size. Smaller ones are padded with rows that no constraint reads."""

    rows: Data  # (count, size) of X; n for padding
    matrices: Data  # (count, k, size, size) the constraints that are dense in each block
    owners: Data  # (count, k) which those are; None if they are all m
    sampled: Sampled | None  # the other constraints

    def apply(self, stack: jax.Array, m: int) -> jax.Array:
        count, k, size, _ = self.matrices.shape
        flat = self.matrices.reshape(count, k, size**2)
        terms = jnp.einsum("ckp,cp->ck", flat, stack.reshape(count, -1))
        if self.owners is None:
            return terms.sum(axis=0)
        image = jnp.zeros(m, stack.dtype).at[self.owners].add(terms)
        return image if self.sampled is None else image + self.sampled.apply(stack, m)

    def adjoint(self, y: jax.Array) -> jax.Array:
        if self.owners is None:
            return jnp.tensordot(y, self.matrices, (0, 1))
        shape = jax.ShapeDtypeStruct((*self.rows.shape, self.rows.shape[1]), y.dtype)
        (stack,) = jax.linear_transpose(lambda X: self.apply(X, len(y)), shape)(y)
        return stacks.symmetric(stack)

    def all_matrices(self, m: int) -> jax.Array:
        """(count, m, size, size)."""
        if self.owners is None:
            return self.matrices
        return jax.vmap(self.adjoint, out_axes=1)(jnp.eye(m, dtype=self.matrices.dtype))

    def congruent(self, G: jax.Array, matrices: Data = None) -> jax.Array:
        """GᵀAG for each of the dense constraints, as two long matrix products."""
        half = jnp.einsum("ckij,cjb->ckib", self.matrices if matrices is None else matrices, G)
        return jnp.einsum("ckib,cia->ckba", half, G)

    def scaled(self, G: jax.Array, m: int) -> tuple[Product, Product]:
        """D -> 𝒜(G·D·Gᵀ), and its adjoint."""
        if self.owners is None:
            # The Schur complement needs these matrices anyway.
            group = self.replace(matrices=self.congruent(G))
            return lambda D: group.apply(D, m), group.adjoint
        return (
            lambda D: self.apply(stacks.congruent(stacks.transposed(G), D), m),
            lambda y: stacks.congruent(G, self.adjoint(y)),
        )

    def add_schur(self, total: jax.Array, G: jax.Array) -> jax.Array:
        """`total` plus the m×m matrix ⟨Aᵢ, W·Aⱼ·W⟩, where W = G·Gᵀ."""
        count, k, size, _ = self.matrices.shape
        scaled = self.congruent(G)
        flat = scaled.reshape(count, k, size**2)
        if self.owners is None:
            return total + jnp.tensordot(flat, flat, ((0, 2), (0, 2)))
        places = self.owners[:, :, None], self.owners[:, None, :]
        total = total.at[places].add(flat @ stacks.transposed(flat))
        if self.sampled is None:
            return total

        def add_block(total: jax.Array, block: Any) -> tuple[jax.Array, None]:
            sampled, W, dense, owners = block
            total += sampled.schur(W)
            if k:
                across = sampled.sums @ dense[:, sampled.rows, sampled.columns].T
                total = total.at[:, owners].add(across).at[owners].add(across.T)
            return total, None

        back = stacks.transposed(G)
        blocks = self.sampled, G @ back, self.congruent(back, scaled), self.owners
        return jax.lax.scan(add_block, total, blocks)[0]


class Layout(Pytree):
    """The blocks share the columns of one factor, which is as wide as the largest of them."""

    groups: tuple[Group, ...]
    places: Data  # (n,) where each row lies among all the groups' rows
    offsets: Data  # (n,) and within its block
    work: Data  # the multiplications in one Newton step
    m: int = static()

    @property
    def width(self) -> int:
        return max(group.rows.shape[1] for group in self.groups)

    def split(self, array: jax.Array) -> list[jax.Array]:
        """(n, k) -> a (count, size, k) array for each group."""
        padded = jnp.pad(array, ((0, 1), (0, 0)))
        return [take(padded, group.rows) for group in self.groups]

    def join(self, parts: Stacks) -> jax.Array:
        """The (n, width) factor of the blocks' factors."""
        flat = [part.reshape(-1, part.shape[-1]) for part in parts]
        wide = [jnp.pad(part, ((0, 0), (0, self.width - part.shape[1]))) for part in flat]
        return take(jnp.concatenate(wide), self.places)

    def blocks(self, product: Product, padding: jax.Array) -> list[jax.Array]:
        """The blocks of a matrix that couples none of them, with `padding` on unused diagonals."""
        identities = jax.nn.one_hot(self.offsets, self.width, dtype=padding.dtype)
        return [
            part[..., : part.shape[1]] + stacks.diagonal(padding * (group.rows == len(identities)))
            for group, part in zip(self.groups, self.split(product(identities)), strict=True)
        ]

    def top_eigenvalue(self, product: Product, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        """λmax of such a matrix, and an upper bound that allows for rounding."""
        tops, bounds, eps = [], [], jnp.finfo(scale.dtype).eps
        for stack in self.blocks(product, -jnp.asarray(scale)):
            values, _ = stacks.eigh(stack)
            rounding = stack.shape[-1] ** 0.5 * eps * jnp.max(jnp.abs(values), axis=1)
            tops.append(jnp.max(values))
            bounds.append(jnp.max(values[:, -1] + rounding))
        return jnp.max(jnp.stack(tops)), jnp.max(jnp.stack(bounds))

    def apply(self, parts: Stacks) -> jax.Array:
        first, *rest = (g.apply(X, self.m) for g, X in zip(self.groups, parts, strict=True))
        return sum(rest, first)

    def adjoint(self, y: jax.Array) -> list[jax.Array]:
        return [group.adjoint(y) for group in self.groups]

    def schur(self, scalings: Stacks) -> jax.Array:
        total = jnp.zeros((self.m, self.m), scalings[0].dtype)
        for group, G in zip(self.groups, scalings, strict=True):
            total = group.add_schur(total, G)
        return total
