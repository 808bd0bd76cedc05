import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigh, null_space
from support import assert_close, by_precision, key, one_by_one, rayleigh, stack, symmetric_with

import riemannjax as rj

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
PULL = np.array([3.0, -1, 4, -2])
POSITIVE = (0.0, np.inf)


def verdicts(certificate):
    return [rj.Verdict(int(code)).name for code in np.ravel(certificate.verdict)]


def lane(tree, index):
    return jax.tree.map(lambda a: a[index], tree)


def least_on(hessian, rows):
    """The least eigenvalue on the null space of the rows, and its vector."""
    basis = null_space(np.atleast_2d(rows))
    values, vectors = eigh(basis.T @ hessian @ basis)
    return values[0], basis @ vectors[:, 0]


def linear(x, a):
    return -x @ a


def quadratic(x, hessian, slope, centre, *_):
    return rayleigh(x - centre, hessian) + slope @ (x - centre)


@slow
def test_non_negative_unit_vector(dtype):
    cases = [
        ([0.6, 0, 0.8, 0], PULL, "MINIMUM"),
        ([0.6, 0, 0.8, 0], 1e8 * PULL, "MINIMUM"),
        ([0.6, 0, 0.8, 0], 1e-8 * PULL, "MINIMUM"),
        ([0.6, 1e-12, 0.8, -1e-12], PULL, "MINIMUM"),
        ([1, 0, 0, 0], [3, -1, -4, -2], "MINIMUM"),  # a vertex
        ([0.6, 0, 0.8, 0], [-3, -1, -4, -2], "SADDLE"),
        ([0.6, 0, 0.8, 0], [3, 1, 4, -2], "NOT_CRITICAL"),  # a multiplier of −1
        ([0.8, 0, 0.6, 0], PULL, "NOT_CRITICAL"),
        ([0.6, 1e-3, 0.8, 0], PULL, "NOT_CRITICAL"),
        (PULL / 30**0.5, PULL, "INVALID_POINT"),  # the minimum without the bounds
        ([3, 0, 4, 0], PULL, "INVALID_POINT"),
        ([0.6, 0, 0.8, 0], np.nan * PULL, "NON_FINITE"),
    ]
    points, pulls, expected = zip(*cases, strict=True)

    def run(x, a):
        return rj.certify(linear, rj.Sphere(4), x, args=(a,), bounds=POSITIVE, key=key())

    found = jax.jit(jax.vmap(run))(np.array(points, dtype), np.array(pulls, dtype))
    assert verdicts(found) == list(expected)
    tol, factors = by_precision(dtype, 1e-5, 1e-10), np.array([1, 1e8, 1e-8, 1])
    assert_close(found.min_eigenvalue[:4] / factors, [5] * 4, tol)
    lower, upper = found.multipliers.bounds
    assert_close(lower[:4] / factors[:, None], [[0, 1, 0, 2]] * 4, tol)
    assert not upper[:-1].any()
    assert_close(abs(found.eigenvector[0]), [0.8, 0, 0.6, 0], tol)
    assert found.min_eigenvalue[4] == np.inf and not found.eigenvector[4].any()
    assert_close((lower[4], found.min_eigenvalue[5]), ([0, 1, 4, 2], -5), tol)
    assert_close((lower[6], found.grad_norm[6]), ([0, 0, 0, 2], 1), tol)
    assert_close(found.violation[np.array([0, 9])], [0, 2 / 30**0.5], tol)
    assert found.violation.dtype == lower.dtype == found.min_eigenvalue.dtype == dtype
    assert "violation=0" in repr(lane(found, 0))


def test_a_certificate_from_before_constraints_opens():
    old = rj.Certificate(*np.arange(8))
    del vars(old)["multipliers"], vars(old)["violation"]
    opened = pickle.loads(pickle.dumps(old))
    assert opened.multipliers is None and opened.violation is None
    assert len(jax.tree.leaves(opened)) == 8 and "violation" not in repr(opened)


def test_terms_are_checked():
    with pytest.raises(TypeError, match="bounds must be a pair"):
        rj.certify(jnp.sum, rj.Sphere(2), [1, 0], bounds=0.0, key=key())


def certify_program(x, hessian, slope, centre, rows, sides, slack, tol=None):
    """A quadratic program whose constraints pass through `centre`, but for their slack."""
    return rj.certify(
        quadratic,
        rj.Euclidean(len(x)),
        x,
        args=(hessian, slope, centre),
        equalities=lambda x, *_: rows @ x - rows @ centre,
        inequalities=lambda x, *_: sides @ x - sides @ centre - slack,
        tol=tol,
        key=key(),
    )


def program(hessian, slope, rows=(), sides=(), slack=(), centre=0.0, offset=0.0):
    """The arguments of `certify_program`, padded to six variables and three rows of each kind."""

    def padded(a, *shape):
        a = np.array(a, float, ndmin=len(shape))
        return np.pad(a, [(0, n - m) for n, m in zip(shape, a.shape, strict=True)])

    hessian = padded(hessian, 6, 6) + np.diag(np.arange(6) >= len(hessian))
    centre = centre + np.zeros(6)
    x, slope = centre + padded(offset, 6), padded(slope, 6)
    return x, hessian, slope, centre, padded(rows, 3, 6), padded(sides, 3, 6), padded(slack, 3)


def run_programs(dtype, cases, tol=None):
    batch = jax.tree.map(lambda a: a.astype(dtype), stack([case for case, _ in cases]))
    found = one_by_one(lambda *case: certify_program(*case, tol))(*batch)
    assert verdicts(found) == [expected for _, expected in cases]
    return found


@slow
def test_quadratic_programs(dtype):
    indefinite, basis = symmetric_with([-2, -1, 1, 2, 3, 4])
    rows = basis.T[:3] + 0.1 * np.random.default_rng(0).standard_normal((3, 6))
    slope, centre, tiny = -np.array([2, 3]) @ rows[:2], np.linspace(1, 2, 6), 1e-12
    down, first, second = np.diag([-1.0, 1]), [[-1, 0]], [[0, -1]]

    def held(scales=(1, 1), offset=0.0, hessian=indefinite, slope=slope):
        own = np.array(scales)[:, None] * rows[:2]
        return program(hessian, slope, own[0], [own[1], rows[2]], [0, 1], centre, offset)

    cases = [
        (held(), "MINIMUM"),
        (held((1e6, 1e-6)), "MINIMUM"),
        (program(indefinite, slope, [rows[0]] * 2, [rows[1], 3 * rows[1]], 0, centre), "MINIMUM"),
        (held(hessian=indefinite - 2 * np.eye(6)), "SADDLE"),
        (held(offset=by_precision(dtype, 1e-5, 1e-7) * np.ones(6)), "MINIMUM"),
        (held(slope=-np.array([2, -3]) @ rows[:2]), "NOT_CRITICAL"),
        (held(offset=0.01 * null_space(rows[:2])[:, 0]), "NOT_CRITICAL"),
        (held((1e-6, 1e-6), offset=0.01 * rows[0]), "INVALID_POINT"),
        # Weakly active bounds. Noise in x must not give them a multiplier that holds.
        (program(np.eye(2), [0, 0], sides=first), "MINIMUM"),
        (program(down, [0, 0], sides=first), "SADDLE"),
        (program(down, [0, 0], sides=[[1, 0]]), "SADDLE"),
        (program(down, [0, 0], sides=first, offset=-by_precision(dtype, 1e-5, 1e-7)), "SADDLE"),
        (program([[1, 2], [2, 1]], [0, 0], sides=first + second), "INCONCLUSIVE"),
        (program(down, [0.01, 0], sides=first), "MINIMUM"),
        # A stiff variable must hide neither a wrong sign, nor a small multiplier.
        (program(np.diag([1e6, 1]), [0, -1], sides=second, offset=[0, -tiny]), "NOT_CRITICAL"),
        (program(np.diag([1e6, 0]), [0, 1], sides=second, offset=[0, tiny]), "MINIMUM"),
        # A linear program's vertex at 0, and a variable that is tiny in earnest.
        (program(0 * down, [1, 2], sides=first + second, offset=[tiny, -tiny]), "MINIMUM"),
        (
            program(down**2, [0, 0], sides=first, slack=-by_precision(dtype, 5e-5, 1e-7)),
            "INVALID_POINT",
        ),
    ]
    found, tol = run_programs(dtype, cases), by_precision(dtype, 2e-5, 1e-10)
    least, vector = least_on(indefinite, rows[:2])
    assert_close(found.min_eigenvalue[:4], [least] * 3 + [least - 2], tol)
    assert_close(abs(found.eigenvector[:4] @ vector), [1] * 4, tol)
    equalities, inequalities = found.multipliers.equalities, found.multipliers.inequalities
    assert_close(equalities[:2, 0] * [1, 1e6], [2, 2], tol)
    assert_close(inequalities[:2] * [[1], [1e-6]], [[3, 0, 0]] * 2, tol)
    assert_close((equalities[2].sum(), inequalities[2] @ [1, 3, 0]), (2, 3), tol)
    assert (inequalities >= 0).all()
    assert_close(found.eigenvector[9:11, 0], [1, -1], tol)


@slow
@exhaustive
def test_a_given_tol(dtype):
    def at(offset, slope=(1, 0), curvature=1, centre=0.0):
        return program(
            np.diag([curvature, 1]), slope, sides=[[-1, 0]], offset=offset, centre=centre
        )

    cases = [
        (at([9e-3, 9e-3]), "MINIMUM"),
        (at([-9e-3, 9e-3], curvature=50), "MINIMUM"),
        (at([0, 2e-2]), "NOT_CRITICAL"),
        (at([0.5, 0], curvature=0, centre=1e3), "NOT_CRITICAL"),
        (at([-2e-2, 0]), "INVALID_POINT"),
        # The multiplier is 0.5, but only because x is outside.
        (at([-5e-3, 0], slope=(0, 0), curvature=-100), "SADDLE"),
    ]
    found = run_programs(dtype, cases, tol=1e-2)
    assert_close(found.grad_norm[:3], [9e-3, 9e-3, 2e-2], 1e-6)


@slow
@exhaustive
def test_nearly_dependent_constraints(dtype):
    angle = by_precision(dtype, 3e-3, 1e-5)
    rows, down = np.array([[1, angle, 0], [1, -angle, 0]]), np.diag([-1.0, -1, 0.5])
    noise = by_precision(dtype, 5e-7, 2e-11)
    cases = [
        (program(down, -np.array([1, -2]) @ rows, rows), "MINIMUM"),
        (program(down, -np.array([1, 2]) @ rows, rows[0], rows[1]), "MINIMUM"),
        # The angle magnifies a force that x's error could explain.
        (program(down, [-1, -angle - noise, 0], rows[0], -rows[1]), "SADDLE"),
    ]
    found = run_programs(dtype, cases)
    assert_close(found.min_eigenvalue, [0.5, 0.5, -1], 1e-4)
    assert_close(found.multipliers.equalities[0], [1, -2, 0], by_precision(dtype, 1e-2, 1e-5))


@slow
@exhaustive
def test_a_constraint_that_the_manifold_implies_holds_nothing(dtype):
    a, basis = symmetric_with([1, 2, 4])
    points = np.array([*basis.T, basis @ [0.6, 0.8, 0]], dtype)

    def run(x):
        unit = {"equalities": lambda x, a: x @ x - 1}
        return rj.certify(rayleigh, rj.Sphere(3), x, args=(a,), key=key(), **unit)

    found = one_by_one(run)(points)
    assert verdicts(found) == ["MINIMUM", "SADDLE", "SADDLE", "NOT_CRITICAL"]
    assert_close(found.min_eigenvalue[:3], [1, -1, -3], 1e-5)


@slow
@exhaustive
def test_dependent_constraints_whose_terms_cancel(x64):
    hessian, basis = symmetric_with([-3, -2, -1, 1, 2, 3])
    large = 1e4 * np.random.default_rng(0).standard_normal((4, 6))
    rows = np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) @ basis.T[:2]

    def run(shift):
        args = hessian + shift * np.eye(6), rows[0], np.zeros(6)
        noisy = {"equalities": lambda x, *_: (rows + large) @ x - large @ x, "args": args}
        return rj.certify(quadratic, rj.Euclidean(6), np.zeros(6), key=key(), **noisy)

    found = one_by_one(run)(np.array([0, 1.5]))
    assert verdicts(found) == ["SADDLE", "MINIMUM"]
    assert_close(found.min_eigenvalue, [-1, 0.5], 1e-8)


def run_penalized(dtype, penalty, shape, cases):
    """Each case is a point, the cost's gradient and Hessian there, and the verdict."""

    def run(x, slope, hessian):
        def cost(y):
            return quadratic(y.ravel(), hessian, slope.ravel(), x.ravel())

        return rj.certify(cost, rj.Euclidean(*shape), x, penalty=penalty, key=key())

    *batches, expected = zip(*cases, strict=True)
    found = one_by_one(run)(*(np.array(batch, dtype) for batch in batches))
    assert verdicts(found) == list(expected)
    return found


@slow
@exhaustive
def test_l1(dtype):
    x, down = [2, 0, -1], np.diag([3, -1, 2])
    cases = [
        (x, [-0.5, 0.2, 0.5], down, "MINIMUM"),
        ([2, 1e-12, -1], [-0.5, 0.2, 0.5], down, "MINIMUM"),
        ([0, 0, 0], [0.1, 0.2, 0.3], down, "MINIMUM"),
        (x, [-0.5, 0.5, 0.5], down, "SADDLE"),
        (x, [-0.5, 0.2, 0.5], -down, "SADDLE"),
        (x, [-0.5, 0.6, 0.5], down, "NOT_CRITICAL"),
        (x, [-0.4, 0.2, 0.5], down, "NOT_CRITICAL"),
    ]
    found = run_penalized(dtype, rj.penalties.L1(0.5), (3,), cases)
    np.testing.assert_allclose(found.min_eigenvalue[:5], [2, 2, np.inf, -1, -3], 1e-4)
    assert_close(found.multipliers.penalty[0], [0.5, -0.2, -0.5], 1e-6)
    assert_close(found.eigenvector[3], [0, -1, 0], 1e-5)


@exhaustive
@slow
def test_group_l2_curves_across_a_row_that_is_not_zero(dtype):
    """The norm's Hessian is (I − uuᵀ)/‖x‖, for the unit vector u along x."""
    along, across = np.array([0.6, 0.8, 0, 0]), np.array([-0.8, 0.6, 0, 0])
    hessian = 3 * np.outer(along, along) - np.outer(across, across) - np.diag([0, 0, 5, 5])
    slope, lengths = [[-1.2, -1.6], [1, 0.5]], np.array([1, 4, 0.6, 0.01])
    expected = ["MINIMUM", "SADDLE", "MINIMUM", "MINIMUM"]
    cases = [
        (length * along.reshape(2, 2), slope, hessian, verdict)
        for length, verdict in zip(lengths, expected, strict=True)
    ]
    cases += [
        (along.reshape(2, 2), [[-1.2, -1.6], [0, 2]], hessian, "SADDLE"),
        (along.reshape(2, 2), [[-1.6, -1.2], [1, 0.5]], hessian, "NOT_CRITICAL"),
    ]
    found = run_penalized(dtype, rj.penalties.GroupL2(2.0), (2, 2), cases)
    tol = by_precision(dtype, 1e-4, 1e-7)
    assert_close(found.min_eigenvalue[:4], np.minimum(2 / lengths - 1, 3), tol)
    assert_close(found.multipliers.penalty[0], -np.array(slope), tol)
    assert_close(found.eigenvector[4], [0, 0, 0, -1], 1e-3)


@slow
@exhaustive
def test_max(dtype):
    hessian, x = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 4]]), [1, 1, 0]
    cases = [
        (x, [-0.3, -0.7, 0], hessian, "MINIMUM"),
        (x, [-1, 0, 0], hessian, "SADDLE"),
        (x, [-1.2, 0.2, 0], hessian, "NOT_CRITICAL"),
    ]
    found = run_penalized(dtype, rj.penalties.Max(), (3,), cases)
    assert_close(found.min_eigenvalue[:2], [3, -1], 1e-4)
    assert_close(found.eigenvector[1], np.array([1, -1, 0]) / 2**0.5, 1e-4)


@slow
@exhaustive
def test_nuclear(dtype):
    """At diag(s, 0) with the multiplier diag(1, m), the rotations have curvatures (1 ± m)/s."""
    left, right = symmetric_with([1, 2])[1], symmetric_with([1, 2], 1)[1]
    unit = np.outer(left[:, 0], right[0]).ravel()
    hessian = 4 * np.outer(unit, unit) - np.eye(4)
    cases = [
        (left @ np.diag([s, 0]) @ right, -left @ np.diag([1, m]) @ right, hessian, verdict)
        for s, m, verdict in [(0.25, 0.5, "MINIMUM"), (1, 0.5, "SADDLE"), (1, 1.1, "NOT_CRITICAL")]
    ]
    found = run_penalized(dtype, rj.penalties.Nuclear(), (2, 2), cases)
    assert_close(found.min_eigenvalue[:2], [1, -0.5], by_precision(dtype, 1e-3, 1e-6))


class Ball(rj.penalties.Penalty):
    def value(self, z):
        return jnp.where(z @ z <= 1, 0.0, jnp.inf)

    def prox(self, z, step):
        return z / jnp.sqrt(jnp.maximum(z @ z, 1))


@slow
@exhaustive
def test_a_set_of_the_users_own(dtype):
    x, down = np.array([0.6, 0.8]), -np.eye(2)
    cases = [
        (x, -3 * x, down, "MINIMUM"),
        (x, -0.25 * x, down, "SADDLE"),
        (x, -1e-12 * x, np.eye(2) - 2 * np.outer(x, x), "SADDLE"),
        (x, x, down, "NOT_CRITICAL"),
        (1.01 * x, -3 * x, down, "INVALID_POINT"),
    ]
    found = run_penalized(dtype, Ball(), (2,), cases)
    assert_close(found.min_eigenvalue[:3], [2, -0.75, -1], 1e-3)
    assert_close(found.violation[4], 0.008, 1e-6)


@jax.custom_vjp
def reverse_only(x):
    return x**2


reverse_only.defvjp(lambda x: (x**2, x), lambda x, change: (2 * x * change,))


def forward_only(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] ** 2), (0, x))[1]


def opaque(x, a):
    return jax.lax.stop_gradient(linear(x, a))


DERIVATIVES = {
    "euclidean": {"euclidean_grad": lambda x, a: -a, "euclidean_hvp": lambda x, v, a: 0 * v},
    "riemannian": {"grad": lambda x, a: (x @ a) * x - a, "hvp": lambda x, v, a: (x @ a) * v},
}


@slow
@exhaustive
@pytest.mark.parametrize("written", DERIVATIVES)
def test_derivatives_by_hand(written):
    options = {"args": (PULL,), "bounds": POSITIVE, "key": key(), **DERIVATIVES[written]}
    found = rj.certify(opaque, rj.Sphere(4), [0.6, 0, 0.8, 0], **options)
    assert found.is_minimum
    assert_close((found.min_eigenvalue, found.multipliers.bounds[0]), (5, [0, 1, 0, 2]), 1e-5)


@slow
@exhaustive
@pytest.mark.parametrize("square", [reverse_only, forward_only], ids=["reverse", "forward"])
def test_a_curved_constraint_with_one_mode_of_differentiation(square):
    ball = {"inequalities": lambda x, a: jnp.sum(square(x)) - 1, "args": (np.array([3.0, 4]),)}
    found = rj.certify(linear, rj.Euclidean(2), [0.6, 0.8], key=key(), **ball)
    assert found.is_minimum
    assert_close((found.min_eigenvalue, found.multipliers.inequalities), (5, 2.5), 1e-5)


@slow
@exhaustive
def test_a_packed_product():
    def cost(x):
        return linear(x["a"], PULL) + linear(x["b"], 2 * PULL) - x["s"] ** 2 + 4 * x["t"] ** 2, x

    sphere, line, unit = rj.Sphere(4), rj.Euclidean(), np.array([0.6, 0, 0.8, 0])
    manifold = rj.Product({"a": sphere, "b": sphere, "s": line, "t": line})
    x = {"a": unit, "b": unit, "s": 1.0, "t": 0.0}
    bounds = {"a": 0, "b": 0, "s": 1, "t": -np.inf}, 1
    found = rj.certify(cost, manifold, x, bounds=bounds, has_aux=True, key=key())
    assert found.is_minimum
    assert_close((found.min_eigenvalue, found.aux), (5, x), 1e-5)
    assert_close(abs(found.eigenvector["a"]), [0.8, 0, 0.6, 0], 1e-4)
    lower, upper = found.multipliers.bounds
    assert_close((lower["b"], lower["s"], upper["s"]), ([0, 2, 0, 4], 0, 2), 1e-5)


@slow
@exhaustive
def test_a_metric_of_its_own(dtype):
    """The least trace at det X = 1 is at I. Along exp(tV), its second derivative is ‖V‖²."""
    unimodular = {"equalities": lambda x: jnp.linalg.det(x) - 1}
    found = rj.certify(jnp.trace, rj.SPD(3), np.eye(3, dtype=dtype), key=key(), **unimodular)
    assert found.is_minimum
    assert_close((found.min_eigenvalue, found.multipliers.equalities), (1, -1), 1e-5)


@slow
@exhaustive
def test_complex_entries():
    cost = lambda x: rayleigh(x, jnp.diag(jnp.array([1, 2, 4], x.dtype)))  # noqa: E731
    x, manifold = np.array([0, 1j, 0], "complex64"), rj.Sphere(3, field=complex)
    found = rj.certify(cost, manifold, x, equalities=lambda x: (x[0], x[1].real), key=key())
    assert found.is_minimum
    assert_close(found.min_eigenvalue, 2, 1e-5)


def answers(name):
    """A cost, a manifold, and the terms."""
    random = np.random.default_rng(0)
    a = symmetric_with(np.linspace(-3, 3, 30))[0]
    if name == "non-negative PCA":
        return (lambda x: rayleigh(x, a)), rj.Sphere(30), {"bounds": POSITIVE}
    if name == "weak bounds":
        definite = a + 4 * np.eye(30)
        return (lambda x: rayleigh(x, definite)), rj.Euclidean(30), {"bounds": POSITIVE}
    if name == "sparse PCA":
        return (lambda x: rayleigh(x, a)), rj.Stiefel(30, 2), {"penalty": rj.penalties.L1(0.2)}
    signal = np.repeat(random.standard_normal((4, 2)), 25, 0) + 0.2 * random.normal(size=(100, 2))
    variation = rj.penalties.GroupL2(1.0, of=lambda x: jnp.diff(x, axis=0))
    return (lambda x: jnp.sum((x - signal) ** 2) / 2), rj.Euclidean(100, 2), {"penalty": variation}


@slow
@exhaustive
@pytest.mark.parametrize(
    "name", ["non-negative PCA", "weak bounds", "sparse PCA", "total variation"]
)
def test_what_minimize_finds_is_a_minimum(name, dtype):
    cost, manifold, terms = answers(name)
    for seed in range(4):
        solution = rj.minimize(cost, manifold, manifold.random_point(key(seed)), **terms)
        found = rj.certify(cost, manifold, solution.x, key=key(seed), **terms)
        assert solution.converged and verdicts(found) == ["MINIMUM"]
        assert_close(found.multipliers, solution.multipliers, by_precision(dtype, 5e-2, 1e-5))
