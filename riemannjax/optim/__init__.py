"""Optax optimizers for parameters that lie on manifolds."""

from riemannjax.optim.adam import adam
from riemannjax.optim.lora import lora
from riemannjax.optim.networks import adamw, muon
from riemannjax.optim.selection import nearest, select
from riemannjax.optim.sparse import sparse_adam, sparse_sgd
from riemannjax.optim.wrap import sgd, wrap

__all__ = [
    "adam",
    "adamw",
    "lora",
    "muon",
    "nearest",
    "select",
    "sgd",
    "sparse_adam",
    "sparse_sgd",
    "wrap",
]
