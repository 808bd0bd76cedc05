"""The pseudocode of PRGD and the TAGD family in plain NumPy. It uses nothing of the library.

A problem has `value(x, s)` and `gradient(x, s)` of the pullback at x, and `retract(x, s)`.
"""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import scipy.optimize
from numpy.linalg import norm


def sphere_problem(a):
    """xᵀAx/2 on the sphere, with the retraction that normalizes."""

    def retract(x, s):
        return (x + s) / norm(x + s)

    def value(x, s):
        return retract(x, s) @ a @ retract(x, s) / 2

    def gradient(x, s):
        y = retract(x, s)
        ambient = (a @ y - (y @ a @ y) * y) / norm(x + s)
        return ambient - (x @ ambient) * x

    def round_off(x):
        """The documented margin of the non-convexity test."""
        return 20 * np.finfo(float).eps * (abs(x @ a @ x) / 2 + abs(a @ x) @ abs(x))

    return SimpleNamespace(retract=retract, value=value, gradient=gradient, round_off=round_off)


def tagd_parameters(ell, rho, b, eps, c=5, least_chi=1):
    kappa = ell / math.sqrt(rho * eps)
    theta, eta = 1 / (4 * math.sqrt(kappa)), 1 / (4 * ell)
    chi = max(math.log2(1 / theta), least_chi)
    steps = 4 * math.ceil(math.sqrt(kappa) * chi * c / 4)
    chi = steps / (math.sqrt(kappa) * c)
    return SimpleNamespace(
        ell=ell,
        b=b,
        eps=eps,
        eta=eta,
        theta=theta,
        gamma=math.sqrt(rho * eps) / 4,
        s=math.sqrt(eps / rho) / 32,
        r=eta * eps * chi**-5 * c**-8,
        T=steps,
        E=math.sqrt(eps**3 / rho) * chi**-5 * c**-7,
        M=eps * math.sqrt(kappa) / (ell * c),
    )


def tss(problem, x, p, s0=None):
    """Algorithms 1 and 2. Returns the last tangent vector and the names of what happened."""
    s, v = (0 * x if s0 is None else s0), 0 * x
    events = set()
    for _ in range(p.T):
        theta = p.theta
        if norm(s + (1 - theta) * v) > 2 * p.b:
            events.add("capped")
            theta = scipy.optimize.brentq(
                lambda t, s=s, v=v: norm(s + (1 - t) * v) - 2 * p.b, theta, 1, xtol=1e-15
            )
        u = s + (1 - theta) * v
        g = problem.gradient(x, u)
        bound = problem.value(x, u) + g @ (s - u) - p.gamma / 2 * norm(s - u) ** 2
        if problem.value(x, s) < bound - problem.round_off(x):
            if norm(v) >= p.s:
                return s, events | {"fast"}
            options = [s, s + p.s * v / norm(v), s - p.s * v / norm(v)]
            return min(options, key=lambda option: problem.value(x, option)), events | {"exploited"}
        s, v = u - p.eta * g, u - p.eta * g - s
        if norm(s) > p.b:
            return s, events | {"left"}
        if s0 is None and norm(problem.gradient(x, s)) <= p.eps / 2:
            return s, events | {"small"}
    return s, events | {"all"}


def tagd(problem, x, p, perturbation=None):
    """Algorithm 3, or 4 given `perturbation(step, x)`. Yields each new iterate with its events."""
    for step in itertools.count():
        g = problem.gradient(x, 0 * x)
        if norm(g) > 2 * p.ell * p.M:
            s, events = -p.eta * g, {"gradient"}
        elif norm(g) > p.eps:
            s, events = tss(problem, x, p)
        elif perturbation is None:
            return
        else:
            s, events = tss(problem, x, p, perturbation(step, x))
            if problem.value(x, 0 * x) - problem.value(x, s) < p.E / 2:
                yield x, events
                return
        x = problem.retract(x, s)
        yield x, events


def backtracking_tagd(problem, x0, first_l, first_rho, b, eps, beta):
    """Algorithm 5, with trials that end when they miss Proposition 5.2 or 5.3, or break A3."""
    for level in itertools.count():
        for m in range(level + 1):
            ell, rho = 2 * first_l * beta ** (level - m), first_rho * beta ** (2 * m)
            if math.sqrt(rho * eps) <= ell / 2 and eps <= b**2 * rho:
                p, x = tagd_parameters(ell, rho, b, eps), x0
                for y, events in tagd(problem, x0, p):
                    done = norm(problem.gradient(y, 0 * y)) <= eps
                    promised = p.E / p.T if "gradient" in events else 0 if done else p.E
                    if problem.value(x, 0 * x) - problem.value(y, 0 * y) < promised:
                        break
                    yield y, events
                    if done:
                        return
                    x = y
            yield x0, {"restart"}


def prgd_parameters(ell, rho, eps, d, gap, delta):
    chi = 4 * math.log2(2**31 * ell**2 * math.sqrt(d) * gap / (delta * math.sqrt(rho) * eps**2.5))
    steps = math.ceil(ell * chi / math.sqrt(rho * eps))
    chi = steps * math.sqrt(rho * eps) / ell
    threshold = math.sqrt(eps**3 / rho) / (50 * chi**3)
    return SimpleNamespace(eta=1 / ell, r=eps / (400 * chi**3), T=steps, F=threshold, eps=eps)


def prgd(problem, x, p, b, perturbation):
    """Algorithm 1 with Remark 3.7."""

    def tangent_space_steps(x, s, steps):
        for _ in range(steps):
            g = problem.gradient(x, s)
            if norm(s - p.eta * g) >= b:
                alpha = scipy.optimize.brentq(
                    lambda t, s=s, g=g: norm(s - t * p.eta * g) - b, 0, 1, xtol=1e-15
                )
                return s - alpha * p.eta * g, {"cut"}
            s = s - p.eta * g
        return s, {"all"}

    for step in itertools.count():
        if norm(problem.gradient(x, 0 * x)) > p.eps:
            s, events = tangent_space_steps(x, 0 * x, 1)
        else:
            s, events = tangent_space_steps(x, perturbation(step, x), p.T)
            events = {f"perturbed, {event}" for event in events}
            if problem.value(x, s) - problem.value(x, 0 * x) > -p.F / 2:
                yield x, events
                return
        x = problem.retract(x, s)
        yield x, events
