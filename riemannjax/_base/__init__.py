"""Pytrees, checks on arguments, types, display and sharding. Nothing here knows a manifold."""

from riemannjax._base.containers import have_one_structure, in_containers_of
from riemannjax._base.display import describe
from riemannjax._base.precision import full_precision_products
from riemannjax._base.pytree import Frozen, static
from riemannjax._base.tracing.compiling import entry_point, jit_by_trace, weak_jit
from riemannjax._base.tracing.sealing import call_with, is_fixed, seal, unseal
from riemannjax._base.tracing.traced import Traced, is_tracing
from riemannjax._base.types import Ambient, Cost, Operator, Point, Real, Tangent
