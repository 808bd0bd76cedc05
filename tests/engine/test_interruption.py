"""Ctrl-C, in a process of its own."""

import os
import subprocess
import sys

import pytest

# No solve here could end in the time allowed. A solve after the interrupt would wait for one that
# still ran, and would end early if the switch stayed on.
PROGRAM = """
import os, signal, threading
import jax, jax.numpy as jnp, numpy as np, riemannjax as rj
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
solver, line = rj.GradientDescent(step_size=1e-3), rj.Euclidean(300)
on_host = rj.from_numpy(np.sum, euclidean_grad=np.ones_like)
near = lambda a: rj.minimize(lambda x: (x - a) @ (x - a), line, np.zeros(300), tol=1e-9).x[0]
jitted = jax.jit(near)
jitted(3.0)
for cost, options in [
    (jnp.sum, {"tol": 1e-9}),
    (jnp.sum, {}),
    (jnp.sum, {"tol": 1e-9, "progress": True}),
    (on_host, {"tol": 1e-9}),
]:
    solve = lambda n: rj.minimize(cost, line, np.zeros(300), solver=solver, max_steps=n, **options)
    solve(1)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        solve(2**31 - 1)
    except KeyboardInterrupt:
        print("interrupted", solve(3).stats.steps)
assert abs(jax.value_and_grad(jitted)(3.0)[0] - 3) < 1e-6, "an earlier trace holds the switch"
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="os.kill would end the process")
def test_ctrl_c_ends_a_solve_and_leaves_the_next_one_alone():
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", PROGRAM]
    printed = subprocess.check_output(command, env=environment, text=True, timeout=300)
    assert printed.splitlines() == ["interrupted 3"] * 4
