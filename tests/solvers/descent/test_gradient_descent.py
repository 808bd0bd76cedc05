import numpy as np
from support import assert_close, rayleigh, symmetric_with

import riemannjax as rj


def test_fixed_steps_follow_the_textbook(x64):
    a, _ = symmetric_with([1, 2, 3, 5, 8])
    x = x0 = np.ones(5) / np.sqrt(5)
    for _ in range(7):
        x = x - (a @ x - (x @ a @ x) * x) / 8
        x = x / np.linalg.norm(x)
    solver = rj.GradientDescent.from_theory(smoothness=8)
    found = rj.minimize(rayleigh, rj.Sphere(5), x0, args=(a,), solver=solver, max_steps=7)
    assert_close(found.x, x, 1e-14)


def test_gradient_descent_stays_at_a_saddle():
    stuck = rj.minimize(
        rayleigh,
        rj.Sphere(100),
        np.eye(100)[1],
        args=(np.diag(np.r_[1, np.linspace(1.05, 2, 99)]),),
        solver=rj.GradientDescent(),
    )
    assert stuck.stats.steps == 0 and stuck.value == np.float32(1.05 / 2)
