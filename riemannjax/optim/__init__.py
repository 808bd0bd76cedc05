"""Optax optimizers for parameters that lie on manifolds."""

from riemannjax.optim._adam import adam
from riemannjax.optim._wrap import sgd, wrap

__all__ = ["adam", "sgd", "wrap"]
