"""NumPy transcriptions of RAGD and the geodesic-map method, which share no code with the library.

Points lie on the unit sphere (sign = 1) or the unit hyperboloid (sign = −1), time first.
"""

import numpy as np


class Space:
    def __init__(self, sign):
        self.sign = sign
        self.cos, self.sin, self.tan = (
            (np.cos, np.sin, np.tan) if sign > 0 else (np.cosh, np.sinh, np.tanh)
        )

    def inner(self, u, v):
        return self.sign * u[0] * v[0] + u[1:] @ v[1:]

    def exp(self, x, v):
        length = np.sqrt(max(self.inner(v, v), 0))
        y = x if length == 0 else self.cos(length) * x + self.sin(length) * v / length
        return y / np.sqrt(abs(self.inner(y, y)))

    def log(self, x, y):
        w = y - x - self.sign * self.inner(x, y - x) * x
        sine = np.sqrt(max(self.inner(w, w), 0))
        angle = np.arctan2(sine, x @ y) if self.sign > 0 else np.arcsinh(sine)
        return w if sine == 0 else w * angle / sine

    def dist(self, x, y):
        v = self.log(x, y)
        return np.sqrt(self.inner(v, v))

    def lift(self, u):
        """The inverse of the central projection onto the plane x₀ = 1."""
        return np.r_[1, u] / np.sqrt(1 + self.sign * u @ u)

    def mean_cost(self, points, weights):
        """Σ w·dist²/2 and its Riemannian gradient."""
        pairs = list(zip(weights, points, strict=True))
        return (
            lambda x: sum(w * self.dist(x, p) ** 2 for w, p in pairs) / 2,
            lambda x: -sum(w * self.log(x, p) for w, p in pairs),
        )

    def flattened(self, cost, grad):
        """The same cost on the plane, and its gradient by the chain rule."""

        def flat_grad(u):
            x, size = self.lift(u), 1 + self.sign * u @ u
            jacobian = np.eye(len(x))[1:] / np.sqrt(size) - self.sign * np.outer(u, x) / size
            return np.array([self.inner(row, grad(x)) for row in jacobian])

        return lambda u: cost(self.lift(u)), flat_grad


def ragd_general(space, grad, x, *, mu, gamma, steps, shrinkages):
    """The iterates of Algorithm 1."""
    v, path = x, []
    for h, beta in zip(steps, shrinkages, strict=True):
        alpha = np.roots([1, h * (gamma - mu), -h * gamma]).max()
        gamma_bar = (1 - alpha) * gamma + alpha * mu
        y = space.exp(x, alpha * gamma / (gamma + alpha * mu) * space.log(x, v))
        x = space.exp(y, -h * grad(y))
        v = space.exp(y, ((1 - alpha) * gamma * space.log(y, v) - alpha * grad(y)) / gamma_bar)
        gamma = gamma_bar / (1 + beta)
        path.append(x)
    return np.array(path)


def ragd_constant(space, grad, x, *, mu, h, beta, count):
    """The iterates of Algorithm 2."""
    root = np.sqrt(beta**2 + 4 * (1 + beta) * mu * h)
    alpha, gamma = (root - beta) / 2, (root - beta) / (root + beta) * mu
    gamma_bar, v, path = (1 + beta) * gamma, x, []
    for _ in range(count):
        y = space.exp(x, alpha * gamma / (gamma + alpha * mu) * space.log(x, v))
        x = space.exp(y, -h * grad(y))
        v = space.exp(y, ((1 - alpha) * gamma * space.log(y, v) - alpha * grad(y)) / gamma_bar)
        path.append(x)
    return np.array(path)


def map_constants(space, smoothness, radius, accuracy):
    """γₙ, γₚ, L̃ and t."""
    c = space.cos(radius)
    gamma_n, gamma_p, growth = (c**3, c**2, 1) if space.sign > 0 else (c**-2, c**-3, c**4)
    flat = np.sqrt(44) * smoothness * max(1, radius) * growth
    steps = np.sqrt(4 * flat * space.tan(radius) ** 2 / (gamma_n**2 * gamma_p * accuracy))
    return gamma_n, gamma_p, flat, int(np.ceil(steps))


def line_search(f, grad, x, z, *, a, total, gamma_n, gamma_p, slack, ball, misprint=False):
    """Algorithm 2: the next x and the number of trials, or None after 60 of them."""

    def project(u):
        return u * ball / max(np.linalg.norm(u), ball)

    def share(gamma):
        return (a / gamma_n) / (total * gamma + a / gamma_n)

    left, right = share(1 / gamma_n), share(gamma_p)
    for trial in range(60):
        lam = [left, right, (left + right) / 2][min(trial, 2)]
        chi = (1 - lam) * x + lam * project(z)
        new = (1 - lam) * x + lam * project(z - a / gamma_n * grad(chi))
        if total == 0:
            return new, 1
        slope = grad(new) @ (new - x)
        if f(new) - f(x) - a / gamma_n * (1 / lam - 1) / total * slope <= slack:
            return new, trial + 1
        if trial >= 2:
            left, right = (lam, right) if (slope < 0) != misprint else (left, lam)
    return None


def geodesic_map_agd(space, cost, grad, dim, *, smoothness, radius, accuracy, count):
    """The iterates of (13) from the pole, and the trials that each took."""
    f, flat_grad = space.flattened(cost, grad)
    gamma_n, gamma_p, flat, t = map_constants(space, smoothness, radius, accuracy)
    unit = gamma_n**2 * gamma_p / flat
    fixed = {"gamma_n": gamma_n, "gamma_p": gamma_p, "ball": space.tan(radius)}
    x, z, path, trials = np.zeros(dim), np.zeros(dim), [], []
    for i in range(count):
        a, total = (i + 1) / 2 * unit, i * (i + 1) / 4 * unit
        slack = t * (t + 1) / 4 * unit * accuracy / (2 * (t - 1) * total) if i else 0
        x, tried = line_search(f, flat_grad, x, z, a=a, total=total, slack=slack, **fixed)
        z = z - a / gamma_n * flat_grad(x)
        path.append(space.lift(x))
        trials.append(tried)
    return np.array(path), np.array(trials)
