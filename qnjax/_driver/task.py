"""What stays fixed while a solver runs."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import jax

from qnjax._driver.limits import Limits
from qnjax._function.compiling import is_brief
from qnjax._function.program import Program
from qnjax._region.parse import Region
from qnjax._space.layout import Layout


@dataclass(frozen=True, kw_only=True)
class Task:
    """Each solver adds fields of its own. It is compiled for those that are static."""

    layout: Layout = field(metadata={"static": True})
    program: Program | None = field(metadata={"static": True})  # None if JAX has not traced it
    data: Any  # that the user's functions read
    region: Region
    limits: Limits

    @property
    def static(self) -> Hashable:
        return jax.tree.structure(self).node_data()  # type: ignore[attr-defined]

    @property
    def apart(self) -> bool:
        """Whether the members of a batch may be run apart: they have no side effects."""
        return self.program is None or not self.program.effects

    @property
    def is_brief(self) -> bool:
        return self.program is not None and is_brief(self.program, self.layout.size)

    @property
    def takes_turns(self) -> bool:
        """Whether a batch on a CPU is quicker member by member."""
        return False
