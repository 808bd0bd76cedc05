"""A progress bar that is fed from inside a compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.engine.state import State
from riemannjax.linalg import over_lanes

_least, _greatest = over_lanes(jnp.nanmin), over_lanes(jnp.nanmax)


class ProgressBar:
    """One tqdm bar for each run of a compiled solve.

    Under `vmap` it shows the most steps, the least cost and the greatest gradient norm of all
    lanes. They are reduced first, or else the callback would fire once for each lane.
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._bar: Any = None

    def update(self, passes: Array, steps: Array, max_steps: Array, state: State) -> None:
        """Report a pass of the loop. Later passes are reported ever more rarely."""
        figures = self._figures(steps, max_steps, state)
        lax.cond(
            passes % (1 + passes // 100) == 0,
            lambda: jax.debug.callback(self._show, *figures),
            lambda: None,
        )

    def close(self, steps: Array, state: State) -> None:
        """Show the final figures, as a full bar."""
        jax.debug.callback(self._finish, *self._figures(steps, steps, state))

    @staticmethod
    def _figures(steps: Array, total: Array, state: State) -> tuple[Array, ...]:
        return _greatest(steps), _greatest(total), _least(state.value), _greatest(state.grad_norm)

    def _show(self, steps: Array, total: Array, value: Array, grad_norm: Array) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # a widget in a notebook; slow to import, so only on request

            self._bar = tqdm(desc=self._title, total=int(total), unit="step")
        self._bar.total = int(total)
        self._bar.set_postfix_str(
            f"cost={float(value):.8g}, grad_norm={float(grad_norm):.2e}", refresh=False
        )
        self._bar.update(int(steps) - self._bar.n)

    def _finish(self, *figures: Array) -> None:
        self._show(*figures)
        self._bar.close()
        self._bar = None
