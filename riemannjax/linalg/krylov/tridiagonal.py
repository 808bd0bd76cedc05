"""Symmetric tridiagonal matrices that grow within arrays of fixed length."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors


class Resolvent(NamedTuple):
    """Facts about y = (T + shift·I)⁻¹e₁. They mean nothing unless `definite`."""

    definite: Array
    norm: Array
    #: The derivative of log ‖y‖ in the shift.
    log_slope: Array
    #: The last entry of y.
    last: Array


class Tridiagonal(NamedTuple):
    """The leading `size` rows of a Lanczos matrix T."""

    diagonal: Array
    #: Entry i couples rows i and i + 1. Entry `size − 1` leads out of the matrix.
    coupling: Array
    size: Array

    @staticmethod
    def empty(capacity: int, dtype: Any) -> "Tridiagonal":
        # LAPACK's tridiagonal solver wants at least two rows.
        zeros = jnp.zeros(max(capacity, 2), dtype)
        return Tridiagonal(zeros, zeros, jnp.int32(0))

    def append(self, diagonal: Array, coupling: Array) -> "Tridiagonal":
        return Tridiagonal(
            lax.dynamic_update_index_in_dim(self.diagonal, diagonal, self.size, 0),
            lax.dynamic_update_index_in_dim(self.coupling, coupling, self.size, 0),
            self.size + 1,
        )

    @property
    def outgoing(self) -> Array:
        """The coupling to the next Lanczos vector."""
        return self.coupling[self.size - 1]

    def norm_bound(self) -> Array:
        """An upper bound on ‖T‖ that is at most 3‖H‖."""
        return jnp.max(jnp.abs(self.diagonal)) + 2 * jnp.max(self.coupling)

    def unit(self, index: Array | int) -> Array:
        """A column of the identity."""
        return (jnp.arange(len(self.diagonal), dtype="int32") == index).astype(self.diagonal.dtype)

    def solve(self, shift: Array, right: Array) -> Array:
        """(T + shift·I)⁻¹ right, for a matrix of right-hand sides that is zero past `size`."""
        rows = jnp.arange(len(self.diagonal), dtype="int32")
        upper = jnp.where(rows < self.size - 1, self.coupling, 0)
        diagonal = jnp.where(rows < self.size, self.diagonal + shift, 1)
        return lax.linalg.tridiagonal_solve(jnp.roll(upper, 1), diagonal, upper, right)

    def resolvent(self, shift: Array) -> Resolvent:
        """One O(size) sweep over the pivots of T + shift·I, from the last row up.

        The first pivot d is 1/y₁ and ‖y‖² = d′/d², so carrying two derivatives in the shift gives
        the norm and its slope without storing y.
        """

        def eliminate(count: Array, carry: Any) -> Any:
            pivot, slope, bend, product, definite = carry
            row = self.size - 2 - count
            coupling = self.coupling[row]
            ratio = coupling / pivot
            return (
                self.diagonal[row] + shift - coupling * ratio,
                1 + ratio**2 * slope,
                ratio**2 * (bend - 2 * slope**2 / pivot),
                -ratio * product,
                definite & (pivot > 0),
            )

        bottom = self.diagonal[self.size - 1] + shift
        one = jnp.ones_like(bottom)
        pivot, slope, bend, product, definite = lax.fori_loop(
            jnp.int32(0), self.size - 1, eliminate, (bottom, one, 0 * one, one, jnp.bool_(True))
        )
        return Resolvent(
            definite=definite & (pivot > 0),
            norm=jnp.sqrt(slope) / pivot,
            log_slope=bend / (2 * slope) - slope / pivot,
            last=product / pivot,
        )

    def lowest_eigenpair(self) -> tuple[Array, Array]:
        """The least eigenvalue by bisection, and its unit eigenvector by inverse iteration."""
        bound = jnp.maximum(self.norm_bound(), vectors.tiny(self.diagonal))
        scaled = Tridiagonal(self.diagonal / bound, self.coupling / bound, self.size)

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            below = scaled.resolvent(-middle).definite
            return jnp.where(below, middle, low), jnp.where(below, high, middle)

        one = jnp.ones_like(bound)
        low, high = lax.fori_loop(0, jnp.finfo(bound.dtype).nmant + 1, bisect, (-one, one))

        def iterate(_: Array, vector: Array) -> Array:
            vector = scaled.solve(4 * vectors.epsilon(low) - low, vector[:, None])[:, 0]
            return vector / jnp.sqrt(jnp.sum(vector**2))

        return bound * (low + high) / 2, lax.fori_loop(0, 2, iterate, self.unit(0))
