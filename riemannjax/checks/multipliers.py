"""Multipliers from a point alone: those of min ⟨g, s⟩ + K‖s‖²/2 + h(c + Js) over tangent steps s.

The model is convex, so it cannot drift off a saddle. Its dual asks for the least ‖g + Jᵀμ‖, with a
price on multipliers whose constraints are slack. Accelerated proximal gradients solve that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax.checks.active_set import ActiveSet
from riemannjax.checks.linear_terms import LinearTerms
from riemannjax.linalg import vectors, when

_LEAST_ROUNDS, _MOST_ROUNDS = 3, 8
_MOST_STEPS, _PATIENCE = 2000, 30


class Estimate(NamedTuple):
    #: They lie in ∂h(p).
    multipliers: Array
    p: Array
    #: The relative change that one more step would make.
    error: Array


class _Round(NamedTuple):
    number: Array
    found: Estimate
    grad_norm: Array
    gained: Array


def estimate(terms: LinearTerms, allowed: Array, active: Array) -> Estimate:
    """An entry of c within `allowed` of a bound or a kink counts as being on it."""

    def unfinished(last: _Round) -> Array:
        wanted = (last.number < _LEAST_ROUNDS) | (last.found.error > terms.accuracy) | last.gained
        return active & wanted & (last.number < _MOST_ROUNDS) & ~jnp.isnan(last.found.error)

    def refine(last: _Round) -> _Round:
        touched = ActiveSet(terms, last.found.p, last.found.multipliers)

        def newton_step(multipliers: Array) -> Array:
            """Gradient steps find the active set, but are slow if its rows are nearly dependent."""
            return multipliers - touched.split(terms.residual(multipliers)).coefficients

        start = when(last.number > 1, newton_step, last.found.multipliers)
        gaps = touched.held(terms.c - last.found.p)
        # With c inside, s = 0 is feasible. So the dual is bounded even if rows are dependent.
        c = terms.inside(terms.c - jnp.where(abs(gaps) <= allowed, gaps, 0))
        # At first the model is soft, so that a small multiplier closes its gap too.
        share = jnp.where(last.number == 0, 1e-3, 1).astype(c.dtype)
        found = _solve_dual(terms, c, share, start)
        grad_norm = terms.norm(terms.residual(found.multipliers))
        return _Round(last.number + 1, found, grad_norm, grad_norm < 0.9 * last.grad_norm)

    zero = jnp.zeros_like(terms.stiffness)
    nothing = Estimate(jnp.zeros_like(terms.c), terms.c, zero)
    first = _Round(jnp.int32(0), nothing, zero, jnp.bool_(False))
    return lax.while_loop(unfinished, refine, first).found


class _Carry(NamedTuple):
    best: Estimate
    latest: Array
    #: Where the momentum leads, and the steps since it was last dropped.
    ahead: Array
    run: Array
    #: A bound on the squared norm of the scaled rows, along the steps so far.
    lipschitz: Array
    steps: Array
    idle: Array


def _solve_dual(terms: LinearTerms, c: Array, share: Array, start: Array) -> Estimate:
    """For K = share·stiffness. The momentum restarts whenever it points uphill."""
    rates, stiffness, grad_norm = terms.rates, share * terms.stiffness, terms.norm(terms.grad)

    def iterate(k: _Carry) -> _Carry:
        moved = c - terms.change(terms.residual(k.ahead)) / stiffness
        p, new = terms.outer.shifted(moved, k.ahead, share * terms.weights / k.lipschitz)
        step = new - k.ahead
        length = vectors.norm(step * rates)
        inverse = vectors.reciprocal(length)
        # A prox that subtracts leaves the round-off of c in the multipliers.
        sizes = abs(new) * rates + jnp.where(step == 0, 0, stiffness * abs(c) / rates)
        error = length * vectors.reciprocal(grad_norm + vectors.norm(sizes))
        improves = ~(error >= k.best.error)
        best = vectors.select(improves, Estimate(new, p, error), k.best)

        stretch = terms.norm(terms.force(inverse * step)) ** 2
        too_long = stretch > k.lipschitz
        new = jnp.where(too_long, k.latest, new)
        uphill = vectors.dot(inverse * step * rates, (new - k.latest) * rates) < 0
        run = jnp.where(too_long | uphill, 0, k.run + 1)
        return _Carry(
            best=best,
            latest=new,
            ahead=new + run / (run + 3) * (new - k.latest),
            run=run,
            lipschitz=jnp.where(too_long, 1.5 * stretch, k.lipschitz),
            steps=k.steps + 1,
            idle=jnp.where(improves, 0, k.idle + 1),
        )

    def unfinished(k: _Carry) -> Array:
        stalled = (k.best.error <= terms.accuracy) & (k.idle > _PATIENCE + k.steps // 4)
        return (k.best.error > vectors.epsilon(c) / 2) & ~stalled & (k.steps < _MOST_STEPS)

    zero, none = jnp.zeros_like(stiffness), jnp.int32(0)
    first = _Carry(Estimate(start, c, zero + jnp.inf), start, start, zero, zero + 1, none, none)
    return lax.while_loop(unfinished, iterate, first).best
