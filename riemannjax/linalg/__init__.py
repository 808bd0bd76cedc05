"""Linear algebra that knows no manifold. Internal: nothing here is part of the public interface."""

from riemannjax.linalg.fusing import fused_loop, together
from riemannjax.linalg.loops import any_lane, first_that_holds, over_lanes, when
from riemannjax.linalg.vectors import Space
