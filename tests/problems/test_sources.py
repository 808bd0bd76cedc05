"""ICA and joint diagonalization, against the planted sources and the costs' formulas."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, both_precisions, covering, key, names, shared_data

import riemannjax as rj


def recording(seed, channels=4, sources=4, samples=4000, dtype="float64"):
    """A mixing matrix, and signals whose sources have heavy tails and a varying strength."""
    rng = np.random.default_rng(seed)
    strengths = np.repeat(rng.lognormal(0, 0.5, (sources, 20)), samples // 20, axis=1)
    mixing = rng.normal(size=(channels, sources))
    signals = mixing @ (strengths * rng.laplace(size=(sources, samples)))
    return mixing, (signals + rng.normal(0, 3, (channels, 1))).astype(dtype)


def covariances(signals):
    windows = (signals - signals.mean(axis=1, keepdims=True)).reshape(len(signals), 20, -1)
    return jnp.einsum("ikt,jkt->kij", windows, windows, precision="highest") / windows.shape[2]


BUILDERS = {
    "ica": rj.problems.ica,
    "orthogonal": lambda signals, **options: rj.problems.ica(signals, True, **options),
    "joint": lambda signals, **options: rj.problems.joint_diagonalization(
        covariances(signals), **options
    ),
}


def crosstalk(unmixing, mixing):
    """The greatest share of another source in an estimate. Each source must lead in one."""
    gains = np.abs(np.asarray(unmixing, float) @ mixing)
    assert sorted(gains.argmax(axis=1)) == list(range(len(gains)))
    return np.sort(gains / gains.max(axis=1, keepdims=True))[:, -2].max()


def solved(problem, **options):
    return problem.solve(problem.start, **options)


@covering("build", BUILDERS)
def test_sources_are_recovered_under_vmap_and_bad_lanes_harm_no_other(build, dtype):
    mixings, signals = map(
        np.stack, zip(*(recording(s, dtype=dtype) for s in range(8)), strict=True)
    )
    units = np.array([1e-6, 1, 1e6, 1e3], dtype)[:, None]
    mixings[0], signals[0] = units * mixings[0], units * signals[0]
    blend = np.eye(4, dtype=dtype) / 1000 + 1  # the channels then differ little from each other
    mixings[1], signals[1] = blend @ mixings[1], blend @ signals[1]
    signals[6, 1, 5] = np.nan
    signals[7] -= signals[7].mean(axis=0)
    found = jax.jit(jax.vmap(lambda one: solved(build(one))))(signals)
    assert names(found.status) == ["CONVERGED"] * 6 + ["INVALID_START"] * 2
    assert found.x.dtype == dtype
    assert max(map(crosstalk, found.x[:6], mixings)) < 0.08


@pytest.mark.parametrize("name", BUILDERS)
def test_the_cost_and_its_derivatives_are_the_formulas(name, x64):
    _, signals = recording(0)
    problem = BUILDERS[name](signals)
    centred = signals - signals.mean(axis=1, keepdims=True)

    def formula(w):
        if name == "joint":
            variances = jnp.diagonal(w @ covariances(signals) @ w.T, axis1=1, axis2=2)
            return jnp.log(variances).sum(axis=1).mean() / 2 - jnp.linalg.slogdet(w)[1]
        return jnp.logaddexp(w @ centred, -w @ centred).sum(0).mean() - jnp.linalg.slogdet(w)[1]

    def expansion(cost):
        return jax.jit(lambda w, v: jax.jvp(jax.value_and_grad(cost), (w,), (v,)))

    w, v = np.random.default_rng(1).normal(size=(2, 4, 4))
    ours = expansion(lambda w: problem.cost(w, *problem.args))(w, v)
    assert_close(ours, expansion(formula)(w, v), 1e-9)
    assert_close(problem.start @ np.cov(signals, bias=True) @ problem.start.T, np.eye(4), 1e-12)


def test_many_channels_stay_in_the_range_of_float32():
    signals = np.random.default_rng(0).laplace(size=(140, 600)).astype("float32")
    problem = rj.problems.ica(signals)
    w = 20 * np.asarray(problem.start, float)
    sources = w @ (signals - signals.mean(axis=1, keepdims=True))
    value = np.logaddexp(sources, -sources).sum(axis=0).mean() - np.linalg.slogdet(w)[1]
    grad = np.tanh(sources) @ sources.T / 600 - np.eye(140)
    found = rj.Objective(problem.cost, problem.manifold, args=problem.args).evaluate(
        20 * problem.start
    )
    assert_close(found.value / value, 1, 1e-5)
    assert_close(found.grad, grad, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_components_reduce_an_average_reference(name):
    mixing, signals = recording(1, channels=5, dtype="float32")
    problem = BUILDERS[name](signals - signals.mean(axis=0), components=4)
    found = solved(pickle.loads(pickle.dumps(problem)))
    assert found.converged and found.x.shape == (4, 5)
    assert crosstalk(found.x, mixing - mixing.mean(axis=0)) < 0.08
    if name == "orthogonal":
        assert_close(np.cov(found.x @ (signals - signals.mean(axis=0)), bias=True), np.eye(4), 1e-3)


@both_precisions
@pytest.mark.parametrize("name", ["ica", "joint"])
def test_a_low_rank_is_an_error_that_names_the_remedy(name, dtype):
    _, signals = recording(2, dtype="float32")
    constant, repeated = signals.copy(), signals.copy()
    constant[2], repeated[2] = 0.0 if name == "joint" else 0.1, 3 * signals[0]
    for bad in (signals - signals.mean(axis=0), constant, repeated):
        with pytest.raises(ValueError, match=r"rank 3.*components=3"):
            BUILDERS[name](bad.astype(dtype))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rj.problems.ica(np.ones((100, 3))), "transposed"),
        (lambda: rj.problems.ica(np.ones(100)), "must have shape"),
        (lambda: rj.problems.ica(np.full((2, 9), np.nan)), "must be finite"),
        (lambda: rj.problems.ica(np.ones((2, 9))), "rank 0"),
        (lambda: rj.problems.ica(np.ones((2, 9)), components=3), "at most the 2 channels"),
        (lambda: rj.problems.joint_diagonalization(np.ones((2, 2, 3))), r"\(count, n, n\)"),
        (lambda: rj.problems.joint_diagonalization([np.eye(2), np.ones((2, 2))]), "Matrix 1"),
        (lambda: rj.problems.joint_diagonalization([[[2, 1], [0, 2]], np.eye(2)]), "Matrix 0"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_a_start_at_a_saddle_is_left():
    # Both sources take the same values in all combinations, so an even mixture is critical.
    values = np.random.default_rng(0).laplace(size=40)
    sources = np.stack(np.meshgrid(*[np.r_[values, -values]] * 2)).reshape(2, -1)
    mixing = np.array([[1, 1], [-1, 1]])
    found = solved(rj.problems.ica(mixing @ sources, orthogonal=True))
    assert found.converged and crosstalk(found.x, mixing) < 1e-3


@pytest.mark.slow
def test_the_preconditioner_serves_unless_the_solver_or_the_caller_declines(x64):
    problem = BUILDERS["joint"](recording(3, 8, 8)[1])
    given, declined = (
        solved(problem, solver=rj.TAGD(), tol=1e-8, **options)
        for options in ({}, {"preconditioner": None})
    )
    assert given.converged and given.stats.grad_evals < 0.7 * declined.stats.grad_evals
    assert solved(problem, solver=rj.BacktrackingTAGD(), tol=1e-3, key=key()).converged


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("orthogonal", marks=pytest.mark.slow),
        *(pytest.param(n, marks=pytest.mark.exhaustive) for n in ("ica", "joint")),
    ],
)
def test_the_answer_has_derivatives_in_the_data(name, x64):
    signals, change = (recording(seed, 3, 3, 400)[1] for seed in (4, 5))

    @jax.jit
    def answer(t):
        found = solved(BUILDERS[name](signals + t * change), tol=1e-11)
        return jnp.append(found.x / found.x[:, :1], found.value)

    slope = jax.jit(lambda t: jax.jvp(answer, (t,), (1.0,)))
    differences = (slope(1e-5)[0] - slope(-1e-5)[0]) / 2e-5
    assert_close(slope(0.0)[1], differences, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("orthogonal", "published"), [(False, 29.2160), (True, 33.1109)])
def test_an_eeg_recording_reaches_the_cost_that_picard_does(orthogonal, published, dtype):
    signals = np.fromfile(shared_data("eeg/eeglab_data.fdt"), "<f4").reshape(-1, 32).T
    found = solved(rj.problems.ica(signals.astype(dtype), orthogonal))
    # Picard's figures are for the whitened recording.
    whitened = found.value - np.linalg.slogdet(np.cov(signals, bias=True))[1] / 2
    assert found.converged and abs(whitened - published) < 0.02
