"""What every solver shares: its interface, its state, the loop, stopping and the result."""

from riemannjax.engine.settings import setting
from riemannjax.engine.solver import Solver
from riemannjax.engine.state import State, Stats, Status, Step, StepKind, evaluations, only_if
from riemannjax.engine.stopping.stalls import Patience
