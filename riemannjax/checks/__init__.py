"""Taylor-slope checks for a hand-written gradient, Hessian or manifold.

They run on the host, outside `jit`. Run them in float64 if you can: float32 shows fewer errors.
"""
