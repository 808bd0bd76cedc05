"""The base of the public enums, whose members results hold as integer arrays."""

import enum
from typing import Any, Self


class Code(enum.IntEnum):
    """An `IntEnum` whose member can be looked up by an array: `Status(solution.status)`."""

    @classmethod
    def _missing_(cls, value: Any) -> Self | None:
        # Arrays have no hash. Python 3.11 then compares them with each member, but 3.13.0 does not.
        return next((member for member in cls if member.value == value), None)
