"""Measured paths in the form that a scene is fitted to."""

import enum
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import attrs
import numpy as np

from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import OF_DIRECT_PATH, SEEN_OF_CHANNEL, Channel, Seen
from ...model.links import seen_periods
from ...model.path import NO_RIS, Path
from ...model.routes import Route
from ...model.setup import Setup
from ..algebra import pick, triangle_of
from ..chance import SURE_NATS
from ..information import Measured, covariance_from_root, square_root, widened
from ..select.candidates import entries_within, found_entries


class Hop(enum.IntEnum):
    """Where a path differs from the first arrival of its kind."""

    FIRST, ARRIVING, INBOUND, EITHER, BOTH = range(5)
    """Nowhere; on the leg that ends at the BS; on the leg from the UE to the RIS; on either, for all we know; or on
    both.
    """


@attrs.frozen(eq=False, slots=False)
class Evidence:
    """m measured values of P paths whose errors may be correlated, for each of n candidates, best first."""

    routes: tuple[Route, ...]
    """The way that each path is taken to have come."""
    paths: Array
    """(m,) the path that each value belongs to."""
    entries: Array
    """(m,) which entry of `Seen` each value is."""
    periods: Array
    """(m,) what each is known modulo."""
    vectors: Array
    """(n, m) each candidate's values."""
    roots: Array
    """(n, rows, m) square roots of their information."""
    penalties: Array = attrs.field(factory=lambda: np.zeros(1))
    """(n,) the nats by which each candidate trails the best."""
    offset: Array | float = 0.0
    """The residual, in standard deviations, of a scene that gives exactly the `vectors`."""
    doubt: str = ""
    """Why the information cannot be trusted; empty if it can."""
    hops: Array = attrs.field(default=attrs.Factory(lambda self: np.zeros(len(self.routes), int), takes_self=True))
    """(P,) of `Hop`."""
    nats: Array = attrs.field(default=attrs.Factory(lambda self: np.full(len(self.routes), np.inf), takes_self=True))
    """(P,) how sure each path is."""
    powers: Array = attrs.field(default=attrs.Factory(lambda self: np.zeros(len(self.routes)), takes_self=True))
    """(P,) at any scale, or zeros."""
    among_echoes: bool = False
    """Whether the link has echoes, one of which may have been taken for a line of sight."""
    overlooked: "Evidence | None" = None
    """Aliases that fit about as well, but that the estimator did not give. They never supply the position."""

    @property
    def pair(self) -> tuple[int, int]:
        """The BS and the UE of the first path."""
        return self.routes[0][:2]

    @property
    def has_echoes(self) -> bool:
        """Whether it holds any path but the first arrivals."""
        return bool(self.hops.any())

    @cached_property
    def measured(self) -> Array:
        """(P, 13) marks what is measured of each path."""
        measured = np.zeros((len(self.routes), Seen.SIZE), bool)
        measured[self.paths, self.entries] = True
        return measured

    @property
    def measurements(self) -> int:
        """How many numbers tell of the scene. The arrival at a RIS repeats what `ϑ` and the BS's direction say."""
        return int((self.entries < Seen.ARRIVAL_COSINES.start).sum())

    @cached_property
    def covariance(self) -> Array:
        """(m, m) of the best candidate's values."""
        units = 1 / np.maximum(np.linalg.norm(self.roots[0], axis=0), 1e-100)
        return covariance_from_root(np.vstack([self.roots[0], np.diag(1e-8 / units)]), units)

    @cached_property
    def first_arrivals(self) -> "Evidence":
        """Without the echoes."""
        return self.take(np.flatnonzero(self.hops == Hop.FIRST)) if self.has_echoes else self

    def by_path(self, candidates: Any = 0) -> Array:
        """(..., P, 13) the values of some candidates, with NaN for what is not measured."""
        values = np.full((*np.shape(candidates), *self.measured.shape), np.nan)
        values[..., self.paths, self.entries] = self.vectors[candidates]
        return values

    def channel(self, candidate: int = 0, ris: int = 0) -> Array:
        """(20,) the first arrivals as the paper's channel parameters, with 0 for what is not measured."""
        channel = np.zeros(Channel.WITH_UE_SIZE)
        for route, hop, values in zip(self.routes, self.hops, np.nan_to_num(self.by_path(candidate)), strict=True):
            if hop == Hop.FIRST and route.ris in (NO_RIS, ris):
                entries = OF_DIRECT_PATH if route.ris == NO_RIS else ~OF_DIRECT_PATH
                channel[entries] = values[SEEN_OF_CHANNEL[entries]]
        return channel

    def only(self, candidates: Any) -> "Evidence":
        """With the candidates of these indices alone."""
        kept = {name: getattr(self, name)[candidates] for name in ("vectors", "roots", "penalties")}
        return attrs.evolve(self, **kept, overlooked=None)

    def take(self, paths: Array, routes: Sequence[Route] | None = None) -> "Evidence":
        """Some of the paths, in rising order and perhaps on other `routes`. The others may then lie anywhere."""
        is_kept = np.zeros(len(self.routes), bool)
        is_kept[paths] = True
        rows, roots, offset = is_kept[self.paths], self.roots, self.offset
        if dropped := int((~rows).sum()):
            offsets = np.broadcast_to(np.reshape(offset, (-1, 1)), (*roots.shape[:2], 1))
            triangle = triangle_of(np.concatenate([roots[..., ~rows], roots[..., rows], offsets], -1))
            roots, offset = triangle[:, dropped:, dropped:-1], triangle[0, dropped:, -1]
        return attrs.evolve(
            self,
            routes=tuple(self.routes[path] for path in paths) if routes is None else tuple(routes),
            paths=(np.cumsum(is_kept) - 1)[self.paths[rows]],
            entries=self.entries[rows],
            periods=self.periods[rows],
            vectors=self.vectors[:, rows],
            roots=roots,
            offset=offset,
            hops=self.hops[is_kept],
            nats=self.nats[is_kept],
            powers=self.powers[is_kept],
        )

    def widened(self, spread: Array) -> "Evidence":
        """With a `spread` (m, m) added to the covariance."""
        shrink = widened(self.roots, spread)
        offset = shrink[0] @ self.offset if np.ndim(self.offset) else 0.0
        return attrs.evolve(self, roots=shrink @ self.roots, offset=offset)

    def nearest(self, implied: Array) -> tuple[Any, Array]:
        """For implied values (..., m): the candidates (...) that suit them best, and their residuals (..., rows)."""
        if len(self.vectors) == 1:
            return 0, wrap(self.vectors[0] - implied, self.periods) @ self.roots[0].T + self.offset
        # In periods and in place, as a search for starts asks for millions.
        misses = (self.vectors / self.periods)[..., None] - (implied.reshape(-1, implied.shape[-1]) / self.periods).T
        misses -= np.rint(misses)
        residuals = self.roots * self.periods @ misses
        best = (np.einsum("nmk,nmk->kn", residuals, residuals) / 2 + self.penalties).argmin(1)
        return best.reshape(implied.shape[:-1]), residuals[best, :, np.arange(len(best))].reshape(
            *implied.shape[:-1], -1
        )


def heard_paths(setup: Setup, links: Sequence[Evidence]) -> Array:
    """(B, U, 1 + R) whether each link has a path without a RIS, and one by way of each RIS."""
    heard = np.zeros((setup.bs_count, setup.ue_count, 1 + setup.face_count), bool)
    for route in chain.from_iterable(link.routes for link in links):
        heard[route.bs, route.ue, 1 + route.ris] = True
    return heard


def evidence_of(
    setup: Setup, pair: tuple[int, int], candidates: Sequence[ChannelEstimate], top: float | None = None
) -> Evidence | None:
    """From candidates with information, best first; None if they measure nothing. Penalties count from `top`."""
    best = candidates[0]
    riss, entries = entries_within(setup, best)
    candidates = [
        candidate
        for candidate in candidates
        if len(candidate.vector) == len(entries)
        and (len(entries) == 8 or np.array_equal(candidate.entries, best.entries))
    ]
    information = np.array([candidate.information for candidate in candidates])
    # One subcarrier leaves only rounding as the information on a delay.
    can_show = (SEEN_OF_CHANNEL[entries] != Seen.DELAY) | (len(setup.bands[pair[1]].used) > 1)
    if not len(shown := np.flatnonzero(found_entries(best) & can_show & (information[0].diagonal() > 0))):
        return None
    owners = np.where(OF_DIRECT_PATH[entries], NO_RIS, riss)[shown].tolist()
    heard = sorted(set(owners))
    paths, entries = np.array([heard.index(ris) for ris in owners]), SEEN_OF_CHANNEL[entries[shown]]
    routes = tuple(Route(*pair, ris) for ris in heard)
    first = Evidence(
        routes,
        paths,
        entries,
        _periods(setup, routes, paths, entries),
        np.array([candidate.vector for candidate in candidates])[:, shown],
        square_root(pick(information, shown)),
        (best.log_likelihood if top is None else top)
        - np.array([candidate.log_likelihood for candidate in candidates]),
        doubt=best.doubt,
        among_echoes=any(
            path.nats > SURE_NATS and (path.ris != NO_RIS or not setup.monostatic) for path in best.other_paths
        ),
    )
    echoes = [path for path in best.other_paths if path.error_root is not None and path.error_root.any()]
    link = _with_echoes(setup, first, best, echoes) if echoes else first
    if setup.monostatic and heard[0] == NO_RIS:
        # A device has no line of sight to itself.
        return attrs.evolve(link, hops=np.array([Hop.ARRIVING, *link.hops[1:]]))
    return link


def _periods(setup: Setup, routes: Sequence[Route], paths: Array, entries: Array) -> Array:
    table = {key: seen_periods(setup, *key) for key in {(route.ue, max(route.ris, 0)) for route in routes}}
    return np.array([table[route.ue, max(route.ris, 0)] for route in routes])[paths, entries]


def _with_echoes(setup: Setup, first: Evidence, best: ChannelEstimate, echoes: Sequence[Path]) -> Evidence:
    """All candidates share the best one's echoes. Only its own first arrivals are correlated with them."""
    errors = np.array([path.error_root for path in echoes])
    paths, entries = np.nonzero(errors.any(2))
    size, leads = len(first.paths), [best.straight_paths[route.ris].error_root for route in first.routes]
    roots = np.zeros((len(first.roots), *(size + len(paths),) * 2))
    roots[:, :size, :size], roots[:, size:, size:] = first.roots, root_from(errors[paths, entries])
    if all(root is not None and root.shape == errors[0].shape for root in leads):
        of_leads = np.array(leads)[first.paths, first.entries]
        if of_leads.any(1).all():
            roots[0] = root_from(np.vstack([of_leads, errors[paths, entries]]))
    values = np.array([path.seen for path in echoes])[paths, entries]
    routes = first.routes + tuple(Route(*first.pair, path.ris) for path in echoes)
    paths, entries = np.append(first.paths, paths + len(first.routes)), np.append(first.entries, entries)
    return attrs.evolve(
        first,
        routes=routes,
        paths=paths,
        entries=entries,
        periods=_periods(setup, routes, paths, entries),
        vectors=np.hstack([first.vectors, np.tile(values, (len(roots), 1))]),
        roots=roots,
        hops=np.append(first.hops, [_hop_of(path) for path in echoes]),
        powers=np.abs([path.gain for path in [*(best.straight_paths[route.ris] for route in first.routes), *echoes]])
        ** 2,
        nats=np.append(first.nats, [path.nats for path in echoes]),
    )


def root_from(errors: Array) -> Array:
    """(m, m) a root of the information, for values whose errors are `errors` (m, k) times unit ones."""
    stds = np.linalg.norm(errors, axis=1)
    correlation = (errors / stds[:, None]) @ (errors.T / stds) + 1e-12 * np.eye(len(stds))
    return np.linalg.inv(np.linalg.cholesky(correlation)) / stds


def _hop_of(echo: Path) -> Hop:
    if echo.ris != NO_RIS and (echo.rays is None or all(echo.rays)):
        return Hop.EITHER if echo.rays is None else Hop.BOTH
    return Hop.INBOUND if echo.rays and echo.rays[0] else Hop.ARRIVING


def channel_evidence(
    setup: Setup, links: Sequence[tuple[int, int, int]], measured: Measured, **fields: Any
) -> Evidence:
    """From the channel parameters of L links, each (BS, UE, RIS), with one root (1, L m, L m) for them all."""
    vectors, (root,), offset = measured
    link, entries = np.nonzero(root.any(0).reshape(vectors.shape))
    routes = [
        Route(*links[index][:2], NO_RIS if OF_DIRECT_PATH[entry] else links[index][2])
        for index, entry in zip(link.tolist(), entries.tolist(), strict=True)
    ]
    distinct, rows = tuple(dict.fromkeys(routes)), root.any(1)
    paths, seen = np.array([distinct.index(route) for route in routes]), SEEN_OF_CHANNEL[entries]
    periods, roots = _periods(setup, distinct, paths, seen), root[np.ix_(rows, root.any(0))][None]
    offset = np.broadcast_to(offset, len(rows))[rows]
    return Evidence(distinct, paths, seen, periods, vectors[link, entries][None], roots, offset=offset, **fields)
