"""The base of everything that can be registered."""

from typing import ClassVar


class Component:
    """The base of all eight kinds."""

    kind: ClassVar[str]
