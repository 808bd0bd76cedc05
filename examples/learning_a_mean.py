"""Learn through a solve: find the weights whose Fréchet mean of covariance matrices is a target.

Each step of Adam differentiates the mean, itself a minimizer, with respect to the weights.
"""

import jax
import jax.numpy as jnp
import optax

import riemannjax as rj

SPD = rj.SPD(3)


def mean(logits, points):
    problem = rj.problems.frechet_mean(SPD, points, weights=jax.nn.softmax(logits))
    return problem.solve(problem.start).x


def main():
    points = jax.vmap(SPD.random_point)(jax.random.split(jax.random.key(0), 4))
    hidden = jnp.array([0.1, 0.2, 0.3, 0.4])
    target = mean(jnp.log(hidden), points)
    optimizer = optax.adam(0.05)

    def step(carry, _):
        logits, state = carry
        loss, slope = jax.value_and_grad(lambda w: SPD.squared_dist(mean(w, points), target))(
            logits
        )
        updates, state = optimizer.update(slope, state)
        return (optax.apply_updates(logits, updates), state), loss

    first = jnp.zeros(4)
    (logits, _), losses = jax.lax.scan(step, (first, optimizer.init(first)), length=300)
    learned = jax.nn.softmax(logits)
    print(f"squared distance to the target: {losses[0]:.2e} at first, {losses[-1]:.2e} at last")
    print("hidden weights: ", *(f"{weight:.3f}" for weight in hidden))
    print("learned weights:", *(f"{weight:.3f}" for weight in learned))
    return hidden, learned


if __name__ == "__main__":
    main()
