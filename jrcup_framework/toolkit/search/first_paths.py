"""The search for a RIS's first path, and for the alignment of a radio's packets that lets it show."""

import math
from collections.abc import Iterator, Mapping
from itertools import chain, compress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from ...model.capture import Link
from ...model.effect import Effect, Factors
from ...model.fields import Array
from ...model.layout import Ray
from ...model.outliers import Outliers, without_outliers
from ...model.receiver import RECEIVER_GAINS, receiver_gains, undistorted
from ...model.setup import Setup
from ..algebra import TINY, energy, unit
from ..chance import MARGIN, few_standing_out
from ..signal.alignment import Packets
from ..signal.delays import delay_peaks, delay_spectrum
from ..signal.effect_traits import factors_under, labelled, traits_of
from ..signal.layer import can_fit_jumps
from ..signal.rays import AT_THE_PATH, RayKind
from ..signal.samples import WhitenedSamples, twin_of, whitened
from .found_path import FoundPath
from .path_search import PathSearch

_DELAYS = 3
"""So many of the loudest delays are searched in each part of the residual."""
_BEAMS = 2
"""The strongest combinations of the chains that are aligned: the direct path's, and a RIS's that may be stronger."""
_NEIGHBOURS, _SPUR = 7, 8.0
"""A subcarrier is a spur at so many times the median power of so many around it. No channel is that narrow."""
_LEAST_PACKETS = 4
_BY_CHANCE = 4.0
"""In the noise of one sample: aligning a packet that needs none takes less than this from it."""
_FAR_MORE = 10.0
"""An alignment that leaves so many times more than another is tried after it."""


def undetected_paths(search: PathSearch, *, richer: bool = True) -> list[FoundPath]:
    """For each RIS that has no path yet, its best one at each loud delay. The likeliest comes first.

    Without `richer`, only plane waves that move as the direct path does are looked for, which is quick.
    """
    setup = search.samples.setup
    if not setup.ris_count:
        return []
    riss = [ris for ris in range(setup.face_count) if ris not in search.rays.detected_riss]
    loud = (search.loud_delays(kind, _DELAYS) for kind in (RayKind.OUTBOUND, RayKind.INBOUND) if riss)
    delays, found = list(dict.fromkeys(chain(*loud))), list[FoundPath]()
    if riss and search.noise.has_loud_delays:
        # Where pilots are sparse, a strong path's sidelobes pass for an active RIS's noise, which then hides it.
        loudest = search.loudest_delay()
        delays += [loudest] * bool(search.residual.cells_from(np.array(loudest), np.array(delays)) > AT_THE_PATH / 2)
    dear = delays
    if search.samples.setup.antennas.sweep and delays:
        # A richer search then takes seconds. So only one delay gets it, and none where a fitted path may leave a
        # misfit.
        fitted = search.rays.path_places(search.rays.main_pairs())[:, Ray.DELAY]
        dear = list(compress(delays, search.residual.cells_from(np.array(delays), fitted) > AT_THE_PATH))[:1]
    for delay in delays:
        for ris in riss:
            if richer and delay in dear:
                found += search.best_paths(RayKind.OUTBOUND, ris, [delay])
            else:
                found += search.paths(ris, [delay], search.open_place(RayKind.OUTBOUND, ris))[0]
        if any(path.odds > MARGIN for path in found):
            break
    return sorted(found, key=lambda path: -path.odds)


class AlignedLink(NamedTuple):
    """A link whose packets are made alike."""

    link: Link
    """Without the outliers, and with the measured factors and what is declared of the receiver divided out."""
    outliers: Outliers
    """The packets and subcarriers that are unlike the others."""
    measured: Mapping[str, Array]
    """The link's part of the `Factors` by which the packets differed, by name."""
    path: FoundPath | None
    """The RIS's path that then shows best."""

    @property
    def search(self) -> PathSearch:
        """For paths in its samples, under the declared effects."""
        setup = self.link.setup
        return PathSearch.of_samples(whitened(self.link), factors_under(labelled(still_acting(setup), ()), {}, setup))

    @property
    def odds(self) -> float:
        """The nats against that path being chance."""
        return -math.inf if self.path is None else self.path.odds


_ALIGNED: WeakKeyDictionary[Link, AlignedLink] = WeakKeyDictionary()


def aligned_link(link: Link) -> AlignedLink:
    """The link with its packets' timing, gains and phases undone, where those would hide a RIS's path.

    The paths that touch no RIS are the reference. Each way to align the packets is judged by one thing: how surely a
    path then follows a RIS's profiles. It is only a start for the fit. Where beams sweep, there is no reference.
    """
    if link not in _ALIGNED:
        # A copy, or the cache would keep the link alive.
        _ALIGNED[link] = _best_alignment(as_declared(link))
    return _ALIGNED[link]


def blindly_aligned(link: Link) -> Iterator[Link]:
    """The link under each alignment that makes its packets more alike, for where no RIS's path can choose one."""
    if link.setup.antennas.sweep or np.count_nonzero(link.pilots.any(1)) < _LEAST_PACKETS:
        return
    plain = AlignedLink(as_declared(link), Outliers(), {}, None)
    for outliers, measured in _alignments(plain.link, plain.search.noise.white):
        if measured:
            yield _aligned(plain.link, outliers, measured).link


def as_declared(link: Link) -> Link:
    """With all that is known of the receiver's timing, gains and distortions undone."""
    setup = link.setup
    return undone(link, factors_under(labelled(setup.effects, ()), {}, setup))


def undone(link: Link, factors: Factors) -> Link:
    """A copy with the receiver's timing, gains and distortions in these factors undone."""
    if not factors.changed_from(Factors.of(link.setup)) & {*RECEIVER_GAINS, "distortions"}:
        return twin_of(link)
    gains = receiver_gains(factors, link.setup.subcarrier_offsets, link.bs_index, link.ue_index)
    return attrs.evolve(link, samples=undistorted(link.samples, factors) / gains)


def trimmed(link: Link, outliers: Outliers) -> Link:
    """The link without them."""
    setup = without_outliers(link.setup, {(link.bs_index, link.ue_index): outliers})
    return link if setup is link.setup else attrs.evolve(link, setup=setup)


def still_acting(setup: Setup) -> list[Effect]:
    """The declared effects that `as_declared` does not undo."""
    return [
        effect for effect in setup.effects if not traits_of(effect, setup).changes & {*RECEIVER_GAINS, "distortions"}
    ]


def _best_alignment(link: Link) -> AlignedLink:
    best = AlignedLink(link, Outliers(), {}, None)
    if link.setup.antennas.sweep:
        return best
    search, tried = best.search, []
    best = _judged(best, search, richer=False)
    if best.odds > MARGIN or np.count_nonzero(link.pilots.any(1)) < _LEAST_PACKETS:
        return best
    for outliers, measured in _alignments(link, search.noise.white):
        aligned = _aligned(link, outliers, measured)
        tried.append((aligned, aligned.search))
        best = _likelier(best, _judged(*tried[-1], richer=False))
        if best.odds > MARGIN:
            return best
    # The RIS's path may be curved or may move, which is dearer to look for.
    for aligned, search in tried:
        best = _likelier(best, _judged(aligned, search, richer=True))
        if best.odds > MARGIN:
            break
    return best


def _likelier(best: AlignedLink, other: AlignedLink) -> AlignedLink:
    """A strong RIS's own path can pass for a fault, but taking it out does not make any path follow the profiles."""
    return other if other.odds > max(best.odds, 0) + MARGIN / 2 else best


def _judged(aligned: AlignedLink, search: PathSearch, *, richer: bool) -> AlignedLink:
    return aligned._replace(path=next(iter(undetected_paths(search, richer=richer)), None))


def _aligned(link: Link, outliers: Outliers, measured: Mapping[str, Array]) -> AlignedLink:
    even = trimmed(link, outliers)
    if measured:
        nominal = Factors.of(link.setup)
        factors = nominal.scaled(**{name: gains for name, gains in measured.items() if name != "packet_delays"})
        even = undone(even, factors.replace(packet_delays=nominal.packet_delays + measured.get("packet_delays", 0)))
        even = attrs.evolve(even, samples=even.samples / measured["transmissions"][:, None, None])
    return AlignedLink(even, outliers, measured, None)


def _alignments(link: Link, noise: float) -> Iterator[tuple[Outliers, dict[str, Array]]]:
    """What may not belong, and the factors by which the other packets may differ. The simplest come first.

    Those are passed over that make the packets no more alike than `noise`, or than a simpler one, would.
    """
    spurs = Outliers(subcarriers=_spurs(whitened(link)))
    samples = whitened(trimmed(link, spurs))
    packets = Packets.of(samples)
    beams = packets.strongest(_BEAMS)
    delays, gains = beams.aligned()
    is_used = (gains[:, 0] != 0) & packets.sent.any(0)
    gains[~is_used] = 1
    shifted = beams.shifted(delays)
    as_given, left = beams.left(np.ones(gains.shape)), shifted.left(gains)
    if (is_unlike := few_standing_out(as_given, is_used)).any() or spurs:
        yield attrs.evolve(spurs, packets=np.flatnonzero(is_unlike)), {}
    # The noise may or may not follow a packet's gain.
    is_odd = few_standing_out(left, is_used) & few_standing_out(left / abs(gains[:, 0]) ** 2, is_used)
    outliers, counted = attrs.evolve(spurs, packets=np.flatnonzero(is_odd)), is_used & ~is_odd
    turns = np.exp(1j * np.angle(_path_gains(beams)[0]))
    as_given, turned, aligned = (left[counted].mean() for left in (as_given, beams.left(turns[:, None]), left))
    # An active RIS's noise is louder in these beams than the receiver's own.
    options, chance = [], _BY_CHANCE * aligned / _BEAMS / len(samples.band.used)
    if as_given - turned > chance:
        options.append({"transmissions": turns})
    if min(as_given, turned) - aligned > chance:
        richer = [
            _factors(delays, np.where(is_used, reference, 1)) for reference in (gains[:, 0], _path_gains(shifted)[0])
        ]
        options = [richer[0], *options, richer[1]] if turned > _FAR_MORE * aligned else [*options, *richer]
    yield from ((outliers, measured) for measured in options)
    if samples.rank > 1 and can_fit_jumps(samples.setup):
        at_chains = packets.shifted(delays)._replace(values=samples.at_chains(packets.shifted(delays).values))
        common, jumps = at_chains.jumps(gains, is_used)
        in_all_chains = samples.rank * noise * (whitened(link).scale / samples.scale) ** 2
        chance = _BY_CHANCE * in_all_chains / len(samples.band.used)
        if (at_chains.left(gains) - at_chains.left(common * jumps))[is_used].mean() > chance:
            yield spurs, _factors(delays, common[:, 0]) | {"packet_chains": jumps}


def _factors(delays: Array, gains: Array) -> dict[str, Array]:
    sizes = abs(gains) + TINY**0.25
    return {
        "packet_delays": delays,
        "packet_gains": sizes / np.median(sizes),
        "transmissions": np.exp(1j * np.angle(gains)),
    }


def _path_gains(packets: Packets) -> Array:
    """(2, G) the gains of the two strongest paths, one of which is the direct one. The steadier comes first."""
    left, shapes = packets.values * packets.sent[..., None], []
    for _ in range(2):
        power = energy(delay_spectrum(packets.band, left.reshape(len(left), -1), 4)) + TINY
        over_band = unit(
            packets.band.response(delay_peaks(packets.band, power, 0, 1)[0].place[0]) * packets.sent.any(1)
        )
        matrix = np.tensordot(over_band.conj(), left, 1)
        over_chains = np.linalg.svd(matrix, full_matrices=False)[2][0]
        shapes.append(np.outer(over_band, over_chains))
        left = left - shapes[-1][:, None] * (matrix @ over_chains.conj())[:, None]
    design, totals = np.reshape(shapes, (2, -1)).T, (packets.sent**2).sum(0)
    rows = (packets.values * packets.sent[..., None]).swapaxes(0, 1).reshape(len(totals), -1)
    gains = np.linalg.lstsq(design, rows.T, rcond=0.1)[0] / np.where(totals > 0, totals, np.inf)
    sizes = abs(gains[:, totals > 0]) + TINY
    return gains[np.argsort(sizes.std(1) / sizes.mean(1))]


def _spurs(samples: WhitenedSamples) -> Array:
    used = samples.band.used
    power = energy(samples.values.reshape(len(samples.values), -1))[used] / samples.pilots.power.sum(0)[used]
    if len(used) <= _NEIGHBOURS or power.max() < _SPUR * power.min():
        return used[:0]
    around = np.lib.stride_tricks.sliding_window_view(np.pad(power, _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS)
    return used[power > _SPUR * np.median(around, 1)]
