"""How one public class stands for both forms of a paper's method."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

from riemannjax.engine import Solver

# The constants whose names in older pickles differ by more than an underscore.
_RENAMED = {
    "_theta": "inner_accuracy",
    "_initial": "initial_regularization",
    "_least": "min_regularization",
}


class Published(Solver):
    """The adaptive form of a method, which names the printed one: `class A(Published, printed=B)`.

    The two are separate solvers. `from_theory` returns an instance of a class that inherits from
    both, B first: it runs B's algorithm, and is an A. So B must override all that A does.
    """

    _Printed: ClassVar[Any]

    def __init_subclass__(cls, printed: type[Solver] | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "_Printed" in vars(cls):
            cls._Printed = cls
        elif printed is not None or hasattr(cls, "_Printed"):
            # What a user's subclass overrides comes before either form.
            bases = (cls, cls._Printed) if printed is None else (printed, cls)
            members = {
                "_Printed": None,
                "from_theory": getattr(cls, "from_theory", None),
                # Pickle finds the class by these.
                "__module__": cls.__module__,
                "__qualname__": f"{cls.__qualname__}._Printed",
            }
            cls._Printed = abc.ABCMeta(cls.__name__, bases, members)

    def _as_printed(self, **constants: Any) -> Self:
        """The printed form, with this solver's settings and the paper's constants."""
        printed = object.__new__(self._Printed)
        vars(printed).update(vars(self), **constants)
        printed.__post_init__()
        return printed

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Older pickles have one class for both forms, and private names for the constants."""
        if any(fields.get(name) is not None for name in ("_smoothness", "_theta")):
            object.__setattr__(self, "__class__", self._Printed)
        current = {field.name for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        vars(self).update(fields)
        for old in fields.keys() - current:
            new = _RENAMED.get(old, old.removeprefix("_"))
            if new in current and fields[old] is not None:
                vars(self)[new] = vars(self).pop(old)
