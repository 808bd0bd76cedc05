"""The augmented Lagrangian method for f(x) + h(c(x)), around any smooth solver.

After Liu and Boumal, "Simple algorithms for optimization on Riemannian manifolds with constraints",
and Zhou, Bao, Ding and Zhu, "A semismooth Newton based augmented Lagrangian method for nonsmooth
optimization on matrix manifolds".

One step is one step of the smooth solver. At work, the state is that of the subproblem, with the
schedule beside the solver's memory. At rest, its value is that of the problem itself.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real
from riemannjax.engine import State, Status, evaluations
from riemannjax.engine.method import Answer, Method
from riemannjax.engine.state import Finding, RuleMemory
from riemannjax.engine.stopping.stalls import fresh_progress
from riemannjax.engine.stopping.status import judge
from riemannjax.linalg import first_that_holds, together, vectors, when
from riemannjax.manifolds import pack
from riemannjax.solvers.constrained import schedule
from riemannjax.solvers.constrained.answer import answer
from riemannjax.solvers.constrained.renewal import renewal
from riemannjax.solvers.constrained.schedule import Ending, Schedule
from riemannjax.solvers.constrained.subproblem import augmented


class Memory(NamedTuple):
    of_solver: Any
    plan: Schedule
    #: The subproblem's value, in a state at rest.
    smoothed_value: Array


class AugmentedLagrangian(Method):
    #: `GivenTerms`, and `Terms` once prepared.
    terms: Any

    has_one_cost: ClassVar[bool] = False

    @property
    def default_max_steps(self) -> int:
        return 5 * super().default_max_steps

    def prepared(self, x: Point) -> tuple[Self, Point]:
        solver, args = self.solver, self.objective.functions.args
        if self.has_boundary:
            raise ValueError(f"{solver!r} keeps x in a ball, and takes no further constraints.")
        if getattr(solver, "linear_solver", None) == "cholesky":
            raise ValueError('linear_solver="cholesky" takes no constraints or penalties.')
        method, x = super().prepared(x)
        terms = self.terms.traced(method.objective.manifold, args, x)
        return method._replace(terms=terms), x

    def for_the_loop(self, x: Point) -> Self:
        """No linearization is kept: it would hold the multipliers, which change."""
        return self

    def first_state(self, x0: Point, key: Array | None, tol: Real | None) -> State:
        state = super().first_state(x0, key, tol)
        plan = self._first_plan(state.x, jnp.zeros(self.terms.outer.size, state.value.dtype))
        state = _unreviewed(state._replace(status=_reopened(state.status)))
        return self._with_terms_checked(_wrapped(state, plan))

    def at_work(self, state: State) -> State:
        method, inner = self.subproblem(state)
        return _wrapped(method.at_work(inner), state.memory.plan)

    def at_rest(self, state: State) -> State:
        plan, (method, inner) = state.memory.plan, self.subproblem(state)
        c = self.terms.inner(state.x)
        p, _ = self.terms.outer.shifted(c, plan.multipliers, plan.weights)
        value = self.objective.value(state.x) + self.terms.outer.value(c, p)
        # Orbax refuses empty arrays, which terms without entries have.
        state = _wrapped(method.at_rest(inner), jax.tree.map(lambda a: a if a.size else None, plan))
        return state._replace(iterate=state.iterate._replace(value=value))

    def step(self, state: State) -> State:
        plan = state.memory.plan
        c = self.terms.inner(state.x)
        p, _ = self.terms.outer.shifted(c, plan.multipliers, plan.weights)
        gaps, violations = c - p, self.terms.outer.violations(c, p)
        end = schedule.ending(self.objective.manifold, state, plan, gaps, violations)
        renews = state.running & end.holds
        state = when(renews, lambda state: together(self._renewed(state, end), state), state)

        plan, (method, inner) = state.memory.plan, self.subproblem(state)
        # A subproblem is solved only as accurately as its gaps call for. Its first step ignores
        # the user's `tol`, or x might not move after a small change in the multipliers.
        loose = schedule.loose_tolerance(plan, jnp.where(renews, plan.gaps, gaps))
        tol = jnp.where(renews, loose, jnp.maximum(loose, inner.tol))
        stepped = method.step(inner._replace(tol=tol))
        stepped = stepped._replace(tol=inner.tol, status=inner.status)
        return self.after_subproblem(state, judge(stepped, method.solver.tests_curvature))

    def subproblem(self, state: State) -> tuple[Method, State]:
        return self._method_for(state.memory.plan), state._replace(memory=state.memory.of_solver)

    def after_subproblem(self, state: State, inner: State) -> State:
        """Where the subproblem has ended, the plan notes how, and the solve runs on."""
        ended, plan = state.running & ~inner.running, state.memory.plan
        plan = plan._replace(outcome=jnp.where(ended, inner.status, plan.outcome))
        progress = inner.progress._replace(idleness=jnp.where(ended, 0, inner.progress.idleness))
        return _wrapped(inner._replace(status=state.status, progress=progress), plan)

    def answer(self, state: State, status: Array) -> Answer:
        return answer(self.objective, self.terms, state, self._stored_plan(state), status)

    def _first_plan(self, x: Point, multipliers: Array) -> Schedule:
        patience = max(self.solver.default_max_steps // 20, 20)
        return schedule.first_schedule(x, multipliers, patience)

    def _stored_plan(self, state: State) -> Schedule:
        """The plan of a state at rest, with the empty arrays that `at_rest` dropped."""
        plan, empty = state.memory.plan, jnp.zeros(0, state.value.dtype)
        filled = jax.tree.map(
            lambda a: empty if a is None else a, plan, is_leaf=lambda a: a is None
        )
        return filled._replace(refuge=plan.refuge)

    def _method_for(self, plan: Schedule) -> Method:
        objective = augmented(self.objective, self.terms, plan.multipliers, plan.weights)
        return Method(self.solver, objective)

    def _with_terms_checked(self, state: State) -> State:
        invalid = jnp.int32(Status.INVALID_SETTING)
        return state._replace(status=jnp.where(self.terms.valid, state.status, invalid))

    def _renewed(self, state: State, end: Ending) -> State:
        """The state at the start of the next subproblem, or else with the solve's verdict."""
        objective, old = self.objective, state.memory.plan
        status, plan, start, work = renewal(objective, self.terms, state, old, end)
        method, inner = self._method_for(plan), state._replace(memory=state.memory.of_solver)
        at, memory = method.started_anew(inner, method.objective.evaluate(start))
        status = jnp.where((status == Status.RUNNING) & ~at.finite, Status.NON_FINITE, status)
        # The multipliers' terms cancel in the subproblem's value, and so add to its round-off.
        scale = at.value_scale + vectors.dot(abs(plan.multipliers), plan.scales.sizes)
        inner = inner._replace(
            iterate=at,
            memory=memory,
            verified=jnp.bool_(False),
            start_scale=jnp.where(end.retreats, scale, jnp.maximum(state.start_scale, scale)),
            progress=fresh_progress(at),
        )
        if state.auto_tol is not None:
            unused = RuleMemory.unused(plan.least_size)
            inner = inner._replace(auto_tol=unused, tol=jnp.zeros_like(state.tol))
            unbounded = {Finding.NO_MINIMUM: end.ran_off | end.outgrown}
            finding = first_that_holds(unbounded, state.rule.finding)
            state = state._replace(auto_tol=state.rule._replace(finding=finding))
        renewed = _wrapped(inner, plan._replace(first_grad_norm=at.grad_norm))
        state = vectors.select(status == Status.RUNNING, renewed, state)
        return state._replace(
            status=status.astype("int32"), stats=state.stats + work + evaluations(1)
        )

    def resumed(self, stored: State, tol: Real | None) -> State:
        """A solve whose data have changed starts anew, but from the multipliers that it had."""
        plan = self._stored_plan(stored) if isinstance(stored.memory, Memory) else None
        if plan is None or plan.weights.shape != (self.terms.outer.size,):
            raise ValueError(
                "This state was not made with these constraints and penalties. Pass those that "
                "made it, or start afresh from state.x."
            )
        plan = plan._replace(refuge=pack(self.objective.manifold, plan.refuge))
        at = stored.iterate._replace(value=stored.memory.smoothed_value)
        inner = stored._replace(iterate=at, memory=stored.memory.of_solver)
        inner = self._method_for(plan).resumed(inner, tol)

        anew = (inner.value != at.value) | (inner.grad_norm != at.grad_norm)
        anew |= ~stored.running & (inner.status != stored.status)
        anew |= stored.status == Status.CONVERGED
        trusted = stored.running | (stored.status == Status.CONVERGED)
        fresh = self._first_plan(inner.x, jnp.where(trusted, plan.multipliers, 0))
        fresh = fresh._replace(weights=plan.weights, least_size=plan.least_size)
        status = jnp.where(anew | stored.running, _reopened(inner.status), inner.status)
        # How the subproblem ended under the old `tol` does not hold under a new one.
        if tol is not None:
            holds = (inner.tol == stored.tol) & (stored.auto_tol is None)
            plan = plan._replace(outcome=jnp.where(holds, plan.outcome, jnp.int32(Status.RUNNING)))
        inner = vectors.select(anew, _unreviewed(inner), inner)._replace(status=status)
        return self._with_terms_checked(_wrapped(inner, vectors.select(anew, fresh, plan)))


def _wrapped(inner: State, plan: Schedule) -> State:
    return inner._replace(memory=Memory(inner.memory, plan, inner.value))


def _reopened(status: Array) -> Array:
    """`RUNNING` for a subproblem that has converged or stalled, since the solve goes on."""
    ended = (status == Status.CONVERGED) | (status == Status.STALLED)
    return jnp.where(ended, jnp.int32(Status.RUNNING), status)


def _unreviewed(state: State) -> State:
    """The state with no review due, as before the first subproblem."""
    if state.auto_tol is None:
        return state
    rule = state.rule._replace(gauged_at=state.grad_norm, finding=jnp.int32(Finding.PASSED))
    return state._replace(auto_tol=rule, tol=state.grad_norm)
