"""Every scene that could explain a capture's paths, echoes and all."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from ...model.fields import Array
from ...model.path import NO_RIS
from ...model.setup import Setup
from ..chance import AMBIGUITY_MARGIN, MARGIN, SURE_NATS
from ..deadline import is_out_of_time
from ..scene.evidence import Evidence, Hop
from ..scene.exposure import unconfirmed_legs
from ..scene.hypotheses import IMPOSSIBLE, Hypothesis, distinct, ranked
from ..scene.observability import left_open
from .findings import hypothesis_of, with_map
from .growing import grown, outline, pruned
from .relocating import relocated
from .seeding import seeds
from .sources import Sources
from .table import PathTable

_MAX_STRAIGHT, _MAX_SEEDS = 8, 6
"""So many of the scenes that the first arrivals allow are grown, and so many of each other kind as they are."""
_SAME_PLACE = 0.1
"""In m or rad: starts that are further apart are both grown, however vague they are."""
_FOR_THE_ORDER = 1.0
"""In nats."""
_FROM_THE_UE = Hop.INBOUND, Hop.EITHER, Hop.BOTH
_BY_CHANCE = "few echoes stand in for a line of sight, and they may fit by chance; add a BS, or calibrate a map"
_MOSTLY, _HALF = 0.75, 0.5
"""A scene whose lines of sight are confirmed needs no rival once it explains this share of the sure paths."""


class _Growth:
    """The hypotheses that have been grown so far from one capture's paths."""

    def __init__(self) -> None:
        self._weighed: list[tuple[Hypothesis, float]] = []
        """Each without its lone rays, and the nats that those would bring."""
        self._started: dict[Hashable, list[Array]] = defaultdict(list)
        """The devices' positions and the RISs' angles in each start, by what it explains."""

    def follow(self, start: Sources) -> None:
        """Grows a start, unless its first fit ends where an earlier one has."""
        if not start.explained or not (start := pruned(start)).explained or not self._is_new(start):
            return
        if _places_the_ues(whole := grown(start)):
            fewer = _without_lone_stops(whole)
            checked = None if fewer is whole else hypothesis_of(whole)
            hypothesis = hypothesis_of(fewer)._replace(with_lone_rays=checked)
            if not hypothesis.findings.doubt and _may_be_chance(whole):
                hypothesis = hypothesis._replace(findings=hypothesis.findings._replace(doubt=_BY_CHANCE))
            self._weighed.append((hypothesis, fewer.cost - whole.cost))

    def _is_new(self, start: Sources) -> bool:
        # Two grating copies at a RIS give the same places, and differ only in its yaw.
        entries = np.vstack([start.problem.positions, start.scene.index("ris_orientations")])
        earlier = self._started[start.table, outline(start)]
        places, stds = start.fit.scene.vector[entries], np.sqrt(start.fit.covariance().diagonal()[entries])
        if any((abs(places - other) <= np.minimum(stds / 2, _SAME_PLACE)).all() for other in earlier):
            return False
        earlier.append(places)
        return True

    @property
    def hypotheses(self) -> list[Hypothesis]:
        """Each less the nats that its lone rays bring.

        Among scenes of the first arrivals alone they only give the order, as in a crowd some fit by chance.
        """
        shared = max((nats for one, nats in self._weighed if not one.findings.uses_echoes), default=0.0)
        found = []
        for hypothesis, nats in self._weighed:
            counted = nats if hypothesis.findings.uses_echoes else shared - min(shared - nats, _FOR_THE_ORDER)
            found.append(hypothesis._replace(penalty=hypothesis.penalty - counted))
        return found


def mapped_hypotheses(setup: Setup, links: Sequence[Evidence], straight: Sequence[Hypothesis]) -> list[Hypothesis]:
    """Grown from the `straight` scenes of the first arrivals and, unless one of them settles it, from other seeds."""
    growth, tables = _Growth(), dict[Hashable, PathTable]()

    def table_for(chosen: Mapping[tuple[int, int], int]) -> PathTable:
        if (key := tuple(chosen.get(link.pair, 0) for link in links)) not in tables:
            tables[key] = PathTable(setup, [link.only([index]) for link, index in zip(links, key, strict=True)])
        return tables[key]

    # A scene that is far from possible is no start, though a blind one may be.
    starts = [start for start in straight if start.behind < 3 * IMPOSSIBLE and start.outside < 3 * IMPOSSIBLE]
    for start in distinct(sorted(starts, key=lambda option: option.cost), 3 * MARGIN)[:_MAX_STRAIGHT]:
        table = table_for(_chosen(start, links))
        sources = Sources.straight(table, setup.parameters.at(start.scene.vector))
        unplaced = [path for path in sources.explained if table.routes[path] not in start.problem.paths.routes]
        growth.follow(sources.with_routes(dict.fromkeys(unplaced)))
    for seed in () if _is_settled(growth.hypotheses) else _other_starts(table_for({})):
        growth.follow(seed)
        if is_out_of_time() or _is_settled(growth.hypotheses):
            break
    kept = ranked(growth.hypotheses)
    return [*map(with_map, kept[:1]), *kept[1:]] or growth.hypotheses


def _other_starts(table: PathTable) -> Iterator[Sources]:
    setup = table.setup
    for with_direct in (True,) if setup.known_line_of_sight else (False, True):
        found = list(seeds(table, with_direct=with_direct))
        # Only a RIS or a stored map gives stops that do not rest on where a seed has put the UE.
        if (not with_direct) if setup.ris_count else (setup.corrections is not None):
            yield from relocated(found)
        yield from islice(filter(_places_the_ues, found), _MAX_SEEDS)


def _chosen(start: Hypothesis, links: Sequence[Evidence]) -> dict[tuple[int, int], int]:
    """For each link, the index of the candidate that a scene of first arrivals rests on."""
    whole, chosen = {link.pair: link.first_arrivals for link in links}, {}
    for link, choice in zip(start.problem.links, start.fit.detail[1], strict=True):
        chosen[link.pair] = int((whole[link.pair].vectors == link.vectors[choice]).all(1).argmax())
    return chosen


def _without_lone_stops(sources: Sources) -> Sources:
    """A lone ray speaks for a scene. But it was taken because it suits it, so it moves only a UE that needs it."""
    lone = [
        path
        for path in sources.explained
        if sources.table.hops[path] != Hop.FIRST and not sources.confirmed.issuperset(sources.own_stops(path))
    ]
    if lone and _places_the_ues(fewer := sources.with_routes(dict.fromkeys(lone), sources.fitted)):
        return fewer
    return sources


def _may_be_chance(sources: Sources) -> bool:
    """Whether a UE is placed only by its echoes, and those are hardly likelier on their routes than as strays.

    A few of many weak echoes fit almost any scene, so one without a line of sight must explain what looks like one.
    """
    table = sources.table
    if sources.blocked and np.delete(table.looks_clear, sources.explained).any():
        return True
    of_ues = [
        path
        for path in sources.explained
        if sources.own_stops(path) and (table.routes[path].ris == NO_RIS or table.hops[path] in _FROM_THE_UE)
    ]
    if not of_ues or _places_the_ues(without := sources.with_routes(dict.fromkeys(of_ues), sources.fitted)):
        return False
    return (without.cost if without.explained else 0) < sources.cost + AMBIGUITY_MARGIN


def _places_the_ues(sources: Sources) -> bool:
    if not sources.explained:
        return False
    problem = sources.problem
    missing = left_open(problem.setup, problem.paths.routes, problem.paths.measured, problem.start)
    return not any(name == "ue_positions" for name, _ in missing)


def _is_settled(found: Sequence[Hypothesis]) -> bool:
    if not (kept := ranked(found)):
        return False
    sources = kept[0].findings.sources
    is_sure = sources.table.nats > SURE_NATS
    count = is_sure.sum()
    is_sure[sources.loose] = False
    # An image of the UE can explain the echoes of two hops, but not that of the third, nor several of a stored map.
    is_pinned = any(len(legs) > 2 for legs in sources.legs.values()) or len(sources.stored & sources.legs.keys()) > 2
    needed = _HALF if is_pinned else _MOSTLY
    return bool(is_sure.sum() >= needed * count) and not unconfirmed_legs(kept[0])
