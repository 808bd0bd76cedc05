"""A length d for each entry of a tangent vector, such that each row of dHd has a size near 1.

In those units a threshold means the same on every problem. Scaling keeps the signs of the
eigenvalues, so a saddle stays one. The lengths come from the Hessian's response to random vectors,
after Bradley and Murray, "Matrix-free approximate equilibration".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.engine import roundoff
from riemannjax.engine.stopping.frame import ULPS, Entries, Frame, absolute, least_noise, length_of
from riemannjax.linalg import fused_loop, vectors
from riemannjax.objective import Iterate

# A difference of gradients spans this many times the step that changes the cost by an ulp. In
# float32 that is 1% of the step that doubles the cost, and balances round-off against truncation.
_DIFFERENCE_STRIDE = 32
# A random vector underestimates the size of a row by this factor in one sample of twenty.
_CHANCE = 1 / 16


def rounds(at: Iterate) -> int:
    """How many products `find_units` takes. Each halves the log of the error in coupled lengths."""
    return 8 if vectors.is_single(at.x) else 9


class Units(NamedTuple):
    #: d. It is 0 for an entry on which the cost does not depend.
    lengths: Entries
    #: The step in each entry for a difference of gradients.
    spacings: Entries
    #: The Hessian times a vector that is random in these units.
    response: Tangent
    #: Whether the Hessian's products are mostly round-off.
    is_noise: Array
    #: Whether the last four products were finite. If not, the lengths mean nothing.
    is_finite: Array

    def of(self, sizes: Entries) -> Entries:
        """Convert each entry's size from the metric to these units."""
        return vectors.times(sizes, jax.tree.map(vectors.reciprocal, self.lengths))

    def slope(self, frame: Frame) -> Array:
        """The length of the gradient, in these units."""
        return length_of(vectors.times(self.lengths, frame.steepness))

    def slopes(self, frame: Frame, v: Tangent) -> Entries:
        """`Frame.slopes`, in these units."""
        return vectors.times(self.lengths, frame.slopes(v))

    def scaled(self, frame: Frame, v: Tangent) -> Tangent:
        """Tv, for the symmetric T that gives THT rows of a size near 1."""
        return frame.vector(self.slopes(frame, v))

    def stride(self, frame: Frame, v: Tangent, sizes: Entries) -> tuple[Array, Array]:
        """In these units: the length of v, and how long v must be to move entries by `sizes`."""
        shares = self.of(frame.space.moduli(v))
        length = length_of(shares)
        return length, vectors.dot(shares, self.of(sizes)) * vectors.reciprocal(length)


def no_units(frame: Frame) -> Units:
    """Zeros, in the shape of `Units`."""
    zeros = vectors.zeros_like(frame.blur)
    return Units(
        zeros, zeros, vectors.zeros_like(frame.at.grad), jnp.bool_(False), jnp.bool_(False)
    )


class _Survey(NamedTuple):
    round: Array
    lengths: Entries
    spacings: Entries
    #: The last response, and the sizes of the rows that it showed.
    response: Tangent
    sizes: Entries
    #: Whether each entry's slope has changed in any round.
    curves: Entries
    is_noise: Array
    finite_rounds: Array
    #: The greatest length at which each row was not too large.
    proven: Entries


def find_units(
    frame: Frame, hessian: Operator | None, active: Array, shift: Array | None = None
) -> Units:
    """The units of H + shift·I, from `rounds` products; or without H, from as many gradients."""
    at, space, epsilon = frame.at, frame.space, vectors.epsilon(frame.at.x)
    ulp = least_noise(at._replace(value=at.value_scale)) / 4
    stride = _DIFFERENCE_STRIDE * jnp.sqrt(ulp) / max(space.dim, 1) ** 0.5
    # A step of this many ulps keeps the relative error that rounding x gives a difference at ∛ε.
    clearance = epsilon ** (-1 / 3)
    slopes, is_variable = frame.steepness, _variables(frame)

    # A response below this is only a projection's round-off, as for a cost that is constant.
    faint = 16 * roundoff.gradient_noise(frame.objective, at)
    typical = frame.objective.manifold.typical_distance(at.x)

    # An entry along a symmetry has a row as small as the gradient, which would look like a saddle
    # if scaled to size 1. Only for a pure number is it safe to cap the length: any curvature that
    # this hides changes the cost by less than its round-off over a step of 1.
    most = vectors.tiny(at.x) ** -0.5
    cap = jnp.minimum(lax.rsqrt(jnp.abs(at.value)), most)
    longest = jax.tree.map(lambda pure: jnp.where(pure, cap, most), space.pure_numbers())

    def spaced(length: Array, spacing: Array) -> Array:
        # Near x = 0 the cost may add x to larger numbers. Their size is unknown, so the lesser of 1
        # and an estimate of the distance from the start stands in for it.
        hidden = epsilon ** (2 / 3) * jnp.minimum(jnp.sqrt(frame.start_scale) * length, 1)
        return jnp.maximum(jnp.maximum(stride * length, spacing), hidden)

    def refined(
        d: Array, size: Array, last_size: Array, slope: Array, most: Array, early: Array
    ) -> Array:
        # A row's size comes from one random vector, so it changes d in full only if it is large,
        # or was small twice in a row and there are rounds left to correct a mistake.
        trusted = (size > _CHANCE**-0.5) | (early & (jnp.maximum(size, last_size) < _CHANCE))
        mild = lax.rsqrt(jnp.sqrt(jnp.sqrt(jnp.maximum(size, _CHANCE**0.5))))
        curved = d * jnp.where(trusted, lax.rsqrt(size), mild)
        # Without curvature, a slope must still stand clear of the noise.
        straight = jnp.where(slope > 0, stride / slope, d)
        return jnp.minimum(jnp.where(size > 0, curved, straight), most)

    def widened(spacing: Array, step: Array, pull: Array, slope: Array) -> Array:
        # If an entry's slope did not change, rounding may have erased the step, so lengthen it.
        # Where the slope is 0 too, go straight to the longest step.
        wider = jnp.minimum(jnp.where(slope > 0, clearance * step, jnp.inf), epsilon**0.5)
        return jnp.where(pull == 0, jnp.maximum(spacing, wider), spacing)

    def refine(s: _Survey) -> _Survey:
        steps = s.lengths if hessian else jax.tree.map(spaced, s.lengths, s.spacings)
        v = frame.vector(vectors.times(steps, vectors.times(is_variable, frame.random(s.round))))
        if hessian is None and space.has_faces:
            v = frame.kept_inside(v)
            steps = space.moduli(v)
        response = hessian(v) if hessian else frame.grad_change_over(v)
        reach = vectors.max_abs(steps) / typical if hessian else 1
        is_noise = s.is_noise & (vectors.max_abs(frame.slopes(response)) < faint * reach)
        if shift is not None:
            response = vectors.add_scaled(response, shift, v)
        pulls = absolute(frame.slopes(response))
        sizes = jax.tree.map(_size, s.lengths, steps, pulls)
        # With exact products, the cost counts as linear in an entry only if none showed curvature.
        is_linear = jax.tree.map(jnp.logical_not, s.curves)
        rises = vectors.times(is_linear, slopes) if hessian else slopes
        early = s.round < rounds(at) - 2
        spacings = s.spacings
        if hessian is None:
            spacings = jax.tree.map(widened, spacings, steps, pulls, slopes)
        following = _Survey(
            round=s.round + 1,
            lengths=jax.tree.map(
                functools.partial(refined, early=early), s.lengths, sizes, s.sizes, rises, longest
            ),
            spacings=spacings,
            response=response,
            sizes=sizes,
            curves=jax.tree.map(lambda curves, pull: curves | (pull > 0), s.curves, pulls),
            is_noise=is_noise,
            finite_rounds=s.finite_rounds + 1,
            proven=jax.tree.map(_proven, s.proven, s.lengths, sizes),
        )
        # A difference that is not finite has gone too far.
        lengths = vectors.scale(epsilon**0.5, s.lengths)
        shorter = s._replace(round=s.round + 1, lengths=lengths, finite_rounds=0 * s.round)
        return vectors.select(vectors.all_finite(pulls), following, shorter)

    spacings = vectors.scale(clearance / ULPS, frame.blur)
    lengths = jax.tree.map(jnp.ones_like, spacings)
    if hessian is None:
        # An entry whose response could underflow is stepped as one that is 0.
        least = vectors.tiny(at.x) / epsilon**2
        lengths = jax.tree.map(lambda h: jnp.where(h > least, h, epsilon**0.5) / stride, spacings)
    zeros, origin = vectors.zeros_like(lengths), vectors.zeros_like(at.grad)
    never = jax.tree.map(lambda zero: zero > 0, zeros)
    none = jnp.int32(0)
    first = _Survey(none, lengths, spacings, origin, zeros, never, jnp.bool_(True), none, zeros)
    found = fused_loop(lambda s: active & (s.round < rounds(at)), refine, first)

    matters = jax.tree.map(
        lambda c, g, free: (c | (g > 0)) & free, found.curves, slopes, is_variable
    )
    # One step into a very steep region shrinks all lengths. Bound them: short ones hide slopes.
    lengths = jax.tree.map(jnp.maximum, found.lengths, vectors.scale(_CHANCE**2, found.proven))
    lengths = vectors.times(matters, lengths)
    spacings = jax.tree.map(spaced, lengths, found.spacings)
    return Units(
        lengths,
        spacings,
        found.response,
        found.is_noise & (found.finite_rounds > 0),
        found.finite_rounds >= 4,
    )


def scaling(frame: Frame, hessian: Operator, shift: Array, active: Array) -> tuple[Operator, Array]:
    """`Units.scaled` for H + shift·I, or the identity unless active; and the products taken."""
    units = find_units(frame, hessian, active, shift)
    # A Hessian that is all round-off is scaled to 0.
    units = units._replace(lengths=vectors.scale(~units.is_noise, units.lengths))

    def scaled(v: Tangent) -> Tangent:
        return vectors.select(active, units.scaled(frame, v), v)

    return scaled, active.astype("int32") * rounds(frame.at)


def _size(length: Array, step: Array, pull: Array) -> Array:
    size = length * vectors.reciprocal(step) * (length * pull)
    return jnp.where((pull > 0) & (step > 0), jnp.maximum(size, vectors.tiny(size)), size)


def _proven(proven: Array, length: Array, size: Array) -> Array:
    return jnp.maximum(proven, jnp.where((size > 0) & (size < 1 / _CHANCE), length, 0))


def _variables(frame: Frame) -> Entries:
    """Which entries can move. One along the normal, as at a sphere's pole, has only round-off."""
    count = sum(leaf.size for leaf in jax.tree.leaves(frame.blur))
    if count == frame.space.dim and not any(map(jnp.iscomplexobj, jax.tree.leaves(frame.at.x))):
        return jax.tree.map(lambda blur: jnp.ones(blur.shape, bool), frame.blur)
    shares = (frame.space.moduli(frame.vector(frame.random(index))) for index in (101, 102))
    # The squares of the shares add up to the dimension, so the others still span the space.
    least = 0.01 / count**0.5
    return jax.tree.map(lambda a, b: jnp.maximum(a, b) > least, *shares)
