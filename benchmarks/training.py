"""The time of a training step, and of compiling it, beside optax's own optimizers."""

import jax
import jax.numpy as jnp
import optax
from measure import compile_for, in_turns

import riemannjax as rj

OPTIMIZERS = {
    "optax.adamw": lambda _: optax.adamw(1e-3),
    "optax.contrib.muon": lambda _: optax.contrib.muon(0.02),
    "adamw": lambda manifold: rj.optim.adamw(manifold, 1e-3),
    "muon": lambda manifold: rj.optim.muon(manifold, 0.02),
}


def compiled_step(optimizer, params):
    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    grads = optax.tree.random_like(jax.random.key(1), params)
    return compile_for(step, params, optimizer.init(params), grads)


def compiled_steps(params):
    manifold = rj.optim.select(params, {"*kernel": rj.Orthonormal})
    return {name: compiled_step(build(manifold), params) for name, build in OPTIMIZERS.items()}


def kernel(*shape):
    return {"kernel": jax.nn.initializers.orthogonal()(jax.random.key(0), shape)}


def adapter(size, rank):
    a = jax.random.normal(jax.random.key(0), (size, rank))
    return {"lora_a": a, "lora_b": jnp.zeros((rank, size))}


def row(label, cells):
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main():
    print(f"{jax.devices()[0].device_kind}, jax {jax.__version__}")
    row("", OPTIMIZERS)
    for shape in (1024, 1024), (1024, 4096), (4096, 1024):
        steps = compiled_steps(kernel(*shape))
        times = in_turns({name: step.call for name, step in steps.items()})
        row(f"a step on {shape[0]}×{shape[1]}, ms", [f"{1e3 * t:.3g}" for t in times.values()])
    layer = [kernel(64, 64) for _ in range(4)] + [kernel(64, 256), kernel(256, 64)]
    for count in 2, 48:
        steps = compiled_steps([layer] * count).values()
        row(f"compiling {count} layers, s", [f"{s.tracing:.1f} + {s.xla:.1f}" for s in steps])
    for count in 2, 48:
        step = compiled_step(rj.optim.lora(1e-3), [[adapter(64, 8)] * 2] * count)
        print(f"lora, {count} layers: compiled in {step.tracing:.1f} + {step.xla:.1f} s")
    step = compiled_step(rj.optim.lora(1e-3), adapter(4096, 8))
    took = in_turns({"lora": step.call})["lora"]
    print(f"lora, 4096×4096 at rank 8: {1e3 * took:.2g} ms, and {step.megabytes:.1f} MB in all")


if __name__ == "__main__":
    main()
