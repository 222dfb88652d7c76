"""The base of everything that can be registered."""

from typing import ClassVar


class Component:
    """The base of all seven kinds."""

    kind: ClassVar[str]
