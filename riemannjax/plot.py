"""Plots of solves and checks. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from riemannjax._base import validate
from riemannjax.checks.taylor import Check
from riemannjax.engine.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "taylor"]

_X_LABELS = {"steps": "steps", "calls": "gradients and Hessian products"}
_Y_LABELS = {"grad_norm": "gradient norm", "value": "cost"}


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "riemannjax.plot needs matplotlib. Install riemannjax with its `plot` extra, as in "
            "pip install '.[plot]'."
        ) from error
    return plt.subplots(layout="constrained")[1]


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    x: str = "steps",
    y: str = "grad_norm",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the curves of solves that ran with `history=True`, and return the axes.

    Args:
        solutions: one, a list, or a dict whose keys label the curves. A solution from `vmap` gives
            one curve for each lane, in one colour.
        x: "steps", or "calls" for gradient evaluations plus Hessian products.
        y: "grad_norm", on a logarithmic scale, or "value".
    """
    validate.choice("x", x, _X_LABELS)
    validate.choice("y", y, _Y_LABELS)
    listed = [solutions] if isinstance(solutions, Solution) else solutions
    pairs = listed.items() if isinstance(listed, Mapping) else [(None, s) for s in listed]
    histories = [(label, solution.history) for label, solution in pairs]
    if any(history is None for _, history in histories):
        raise ValueError("This solution has no history. Solve with history=True.")
    ax = _axes(ax)
    for label, history in histories:
        assert history is not None
        entries = history.value.shape[-1]
        heights = np.reshape(getattr(history, y), (-1, entries))
        calls = np.reshape(history.grad_evals + history.hvp_evals, (-1, entries))
        style = {"label": label, "alpha": max(len(heights) ** -0.5, 0.15)}
        for lane_heights, lane_calls in zip(heights, calls, strict=True):
            taken = lane_calls >= 0
            places = np.arange(entries) if x == "steps" else lane_calls
            (line,) = ax.plot(places[taken], lane_heights[taken], ".-", markersize=3, **style)
            style |= {"label": None, "color": line.get_color()}  # type: ignore[dict-item]
    ax.set(xlabel=_X_LABELS[x], ylabel=_Y_LABELS[y], yscale="log" if y == "grad_norm" else "linear")
    ax.locator_params("x", integer=True)
    if isinstance(solutions, Mapping):
        ax.legend()
    return ax


def taylor(check: Check, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a check's remainders beside a line of the slope that they should have."""
    ax = _axes(ax)
    visible = np.isfinite(check.remainders) & (check.remainders > 0)
    steps, remainders = check.steps[visible], check.remainders[visible]
    ax.loglog(steps, remainders, ".", label=f"remainder, slope {check.slope:.2f}")
    if len(steps):
        # Anchored below the longest steps, where higher-order terms have died out.
        anchor = np.argmin(np.abs(np.log(steps / (steps[-1] / 30))))
        line = remainders[anchor] * (steps / steps[anchor]) ** check.expected_slope
        shown = line >= remainders.min()
        ax.loglog(steps[shown], line[shown], "--", label=f"slope {check.expected_slope}")
    ax.set(xlabel="step length", ylabel="Taylor remainder")
    ax.legend()
    return ax
