"""Optax optimizers for parameters that lie on manifolds."""

from riemannjax.optim.adam import adam
from riemannjax.optim.wrap import sgd, wrap

__all__ = ["adam", "sgd", "wrap"]
