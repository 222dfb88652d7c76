"""What the estimators and refiners say about one link."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from .effect import Effect
from .fields import Array, array_field, as_tuple, checked_array, number_field
from .layout import Channel
from .outliers import Outliers
from .path import NO_RIS, Path

_VIEWS = {
    "direct_cosines": (NO_RIS, "bs_cosines"),
    "direct_delay": (NO_RIS, "delay"),
    "direct_gain": (NO_RIS, "gain"),
    "direct_doppler": (NO_RIS, "doppler"),
    "direct_ue_cosines": (NO_RIS, "ue_cosines"),
    "reflected_cosines": (0, "bs_cosines"),
    "reflected_delay": (0, "delay"),
    "reflected_gain": (0, "gain"),
    "reflected_doppler": (0, "doppler"),
    "reflected_ue_cosines": (0, "ue_cosines"),
    "ris_cosines": (0, "ris_cosines"),
    "arrival_cosines": (0, "arrival_cosines"),
    "ue_range": (0, "ue_range"),
}
"""The paper's names for what the direct path and the first RIS's straight path hold: the RIS, and the field."""
_ABSENT = Path(delay=0, bs_cosines=np.zeros(2), ris_cosines=np.zeros(2))
"""What a view shows of a path that was not found."""


def _view(name: str) -> Any:
    ris, field = _VIEWS[name]

    def value(estimate: "ChannelEstimate") -> Any:
        given = getattr(estimate.straight_paths.get(ris, _ABSENT), field)
        return getattr(_ABSENT, field) if given is None else given

    path = "the direct path" if ris == NO_RIS else "the first RIS's straight path"
    return property(value, doc=f"`Path.{field}` of {path}.")


@attrs.frozen(kw_only=True, eq=False, init=False)
class ChannelEstimate:
    """One candidate for a link's paths. `from_paths` makes one in any deployment.

    The paper's eight numbers are a view of its lines of sight: `direct_cosines`, `direct_delay`, `reflected_cosines`,
    `reflected_delay` and `ris_cosines`. They may be given in place of `paths`, or beside them to change a path.
    """

    paths: tuple[Path, ...] = ()
    """All paths that were found: the direct path, each RIS's straight path, and then the echoes."""
    information: Array | None = array_field(("n", "n"), None)
    """The inverse covariance of `vector`. Whoever moves a candidate must state it anew, or set it to None."""
    log_likelihood: float = number_field(0.0)
    """How well the candidate fits, in nats, up to a constant shared by the candidates of one link."""
    doubt: str = ""
    """Why `information` cannot be trusted, as a `Doubt` or in any other words. Empty when it can."""
    effects: tuple[Effect, ...] = attrs.field(default=(), converter=as_tuple)
    """The effects that the paths were fitted under, with their fitted `values`. The declared ones come first."""
    outliers: Outliers = attrs.field(default=Outliers(), validator=attrs.validators.instance_of(Outliers))
    """What was left out of the link's samples. The built-in localizers leave it out too, and name it."""
    stated: tuple[Array, Array] | None = attrs.field(default=None, repr=False)
    """`information`, and the `vector` that it was first stated for. It is set for you."""

    direct_cosines = _view("direct_cosines")
    direct_delay = _view("direct_delay")
    direct_gain = _view("direct_gain")
    direct_doppler = _view("direct_doppler")
    direct_ue_cosines = _view("direct_ue_cosines")
    reflected_cosines = _view("reflected_cosines")
    reflected_delay = _view("reflected_delay")
    reflected_gain = _view("reflected_gain")
    reflected_doppler = _view("reflected_doppler")
    reflected_ue_cosines = _view("reflected_ue_cosines")
    ris_cosines = _view("ris_cosines")
    arrival_cosines = _view("arrival_cosines")
    ue_range = _view("ue_range")

    def __init__(self, *, paths: Iterable[Path] = (), **fields: Any) -> None:
        views = {name: fields.pop(name) for name in _VIEWS.keys() & fields.keys()}
        in_order = _in_order(_with_views(list(paths), views, "stated" in fields))
        self.__attrs_init__(paths=in_order, **fields)

    def __attrs_post_init__(self) -> None:
        if self.information is None:
            object.__setattr__(self, "stated", None)
            return
        size = len(self.vector)
        if self.information.shape != (size, size):
            raise InputError(f"information must have shape ({size}, {size}), not {self.information.shape}")
        if self.stated is None or not np.array_equal(self.stated[0], self.information):
            object.__setattr__(self, "stated", (self.information, self.vector))

    @classmethod
    def from_paths(cls, paths: Iterable[Path], **fields: Any) -> Self:
        """A candidate from any paths, in any order; `fields` sets the optional fields.

        Among the paths without a RIS, and among each RIS's, the line of sight is the one that is marked so, or else the
        earliest. Give the delays so that no wrap lies between them.
        """
        paths = list(paths)
        if not paths or not all(isinstance(path, Path) for path in paths):
            raise InputError("from_paths needs a list of jf.Path; where there is none, raise jf.EstimationError")
        straight: dict[int, Path] = {}
        for path in sorted(paths, key=lambda path: (not path.line_of_sight, path.delay)):
            straight.setdefault(path.ris, path)
        return cls(paths=[_marked(path, path is straight[path.ris]) for path in paths], **fields)

    @classmethod
    def from_vector(cls, vector: Any, **fields: Any) -> Self:
        """The candidate whose `vector` this is; `fields` sets the optional fields."""
        if len(vector) not in (8, 10):
            raise InputError(f"a vector of channel parameters has 8 or 10 entries, not {len(vector)}")
        return cls(paths=two_paths(vector), **fields)

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields, or these of the paper's numbers, changed."""
        return attrs.evolve(self, **changes)

    @cached_property
    def straight_paths(self) -> dict[int, Path]:
        """The lines of sight that were found, by the RIS that they touch. The direct path is under −1."""
        return {path.ris: path for path in self.paths if path.line_of_sight}

    @property
    def other_paths(self) -> tuple[Path, ...]:
        """The echoes."""
        return self.paths[len(self.straight_paths) :]

    @property
    def direct_found(self) -> bool:
        """False where the direct path is absent or lost in the noise. Its numbers are then 0."""
        return NO_RIS in self.straight_paths

    @property
    def reflected_found(self) -> bool:
        """False where the first RIS's path is absent or lost in the noise. Its numbers are then 0."""
        return 0 in self.straight_paths

    @property
    def has_directions(self) -> bool:
        """False where the directions at the BS were not measured. Their cosines are then 0."""
        return all(path.bs_cosines is not None for path in self.straight_paths.values())

    @property
    def moves(self) -> bool:
        """Whether any of its paths has a Doppler shift."""
        return any(path.doppler is not None for path in self.paths)

    @property
    def vector(self) -> Array:
        """(8,) the paper's eight numbers, in the order of `jf.model.Channel`.

        Then follow, where they are given, `arrival_cosines`, `1 / ue_range` and `reflected_ue_cosines`; for each
        further RIS's straight path its cosines at the BS, its delay, `ϑ`, and those three again; and
        `direct_ue_cosines`.
        """
        return self._numbers[0]

    @property
    def entries(self) -> tuple[Array, Array]:
        """For each entry of `vector`: the RIS that it belongs to, and which entry of `jf.model.Channel` it is."""
        return self._numbers[1:]

    @cached_property
    def _numbers(self) -> tuple[Array, Array, Array]:
        direct = self.straight_paths.get(NO_RIS, _ABSENT)
        groups = [(0, Channel.DIRECT.start, _at_bs(direct))]
        for ris in sorted({0, *self.straight_paths} - {NO_RIS}):
            path = self.straight_paths.get(ris, _ABSENT)
            groups += [
                (ris, Channel.REFLECTED.start, _at_bs(path) + _listed(path.ris_cosines)),
                (ris, Channel.ARRIVAL_COSINES.start, _listed(path.arrival_cosines)),
                (ris, Channel.INCOMING_CURVATURE, [1 / path.ue_range] if path.ue_range else []),
                (ris, Channel.REFLECTED_UE_COSINES.start, _listed(path.ue_cosines)),
            ]
        groups.append((0, Channel.DIRECT_UE_COSINES.start, _listed(direct.ue_cosines)))
        rows = [(value, ris, entry) for ris, first, values in groups for entry, value in enumerate(values, first)]
        values, riss, entries = map(np.array, zip(*rows, strict=True))
        return checked_array(values, "vector", None), riss, entries


def two_paths(vector: Any) -> tuple[Path, Path]:
    """The direct path and the first RIS's, from 8 or 10 channel parameters."""
    direct = Path(bs_cosines=vector[Channel.DIRECT_COSINES], delay=vector[Channel.DIRECT_DELAY], line_of_sight=True)
    reflected = Path(
        bs_cosines=vector[Channel.REFLECTED_COSINES],
        delay=vector[Channel.REFLECTED_DELAY],
        ris_cosines=vector[Channel.RIS_COSINES],
        arrival_cosines=vector[Channel.ARRIVAL_COSINES] if len(vector) == 10 else None,
        line_of_sight=True,
    )
    return direct, reflected


def _listed(cosines: Array | None) -> list[float]:
    return [] if cosines is None else cosines.tolist()


def _at_bs(path: Path) -> list[float]:
    return [*(_listed(path.bs_cosines) or (0.0, 0.0)), path.delay]


def _marked(path: Path, line_of_sight: bool) -> Path:
    return path if path.line_of_sight == line_of_sight else attrs.evolve(path, line_of_sight=line_of_sight)


def _with_views(paths: list[Path], views: dict[str, Any], is_a_change: bool) -> list[Path]:
    """The paths, with the lines of sight made or changed as the paper's names say."""
    for ris in {_VIEWS[name][0] for name in views}:
        fields = {_VIEWS[name][1]: value for name, value in views.items() if _VIEWS[name][0] == ris}
        held = next((path for path in paths if path.line_of_sight and path.ris == ris), None)
        if held is None and ("delay" not in fields or (ris != NO_RIS and "ris_cosines" not in fields)):
            if is_a_change and "delay" not in fields:
                # `attrs.evolve` may name a path that was not found.
                continue
            raise InputError("a direct path needs direct_delay, and a RIS's path reflected_delay and ris_cosines")
        changed = Path(line_of_sight=True, **fields) if held is None else attrs.evolve(held, **fields)
        paths = [changed, *(path for path in paths if path is not held)]
    return paths


def _in_order(paths: list[Path]) -> tuple[Path, ...]:
    if not all(isinstance(path, Path) for path in paths):
        raise InputError("paths must be a list of jf.Path")
    straight = sorted((path for path in paths if path.line_of_sight), key=lambda path: path.ris)
    if len({path.ris for path in straight}) < len(straight):
        raise InputError("paths marks two lines of sight for one RIS, or two direct paths; mark one")
    return *straight, *(path for path in paths if not path.line_of_sight)


@attrs.frozen(eq=False)
class LinkEstimate:
    """What the estimator and the refiners have made of one link."""

    bs_index: int
    """The link's BS, counted from 0."""
    ue_index: int
    """The link's UE, counted from 0."""
    candidates: tuple[ChannelEstimate, ...] = attrs.field(converter=as_tuple)
    """The sets of paths that may explain the link, best first."""
    reason: str = ""
    """Why there is no candidate; empty if there is one."""
