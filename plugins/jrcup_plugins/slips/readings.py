"""Other ways to read a capture: the slips that people make when they save one."""

import enum
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import attrs
import numpy as np

from jrcup_framework import Setup
from jrcup_framework.model import AnyArray, Array, Reading, Slip

_ROUNDING = 1e-6
"""Of the largest sample: ten times what single precision leaves."""
TONE_ROTATIONS = ((0.5, 1j), (0.5, -1j), (0.25, -1))
"""From which share of the band on Wi-Fi turns the subcarriers, and by what: at 40 MHz in either sense, and at 80."""
_FEWEST_TAPS = 8
"""Two paths over fewer subcarriers can look like a single tap."""


class Along(enum.Enum):
    """The factor of a path in which a slip shows."""

    BAND = enum.auto()
    PROFILES = enum.auto()
    ANTENNAS = enum.auto()


def _reordered(order: Array, with_pilots: bool, reading: Reading) -> Reading:
    return reading.changed(
        reading.samples[..., order, :], **{"pilots": reading.setup.pilots[..., order]} if with_pilots else {}
    )


def with_gap(at: int, width: int, reading: Reading) -> Reading:
    samples, pilots = (
        np.insert(values, [at] * width, 0, axis) for values, axis in ((reading.samples, -2), (reading.setup.pilots, -1))
    )
    return reading.changed(samples, pilots=pilots)


def _then(first: Callable[[Reading], Reading], second: Callable[[Reading], Reading], reading: Reading) -> Reading:
    return second(first(reading))


def _conjugated(parts: set[str], reading: Reading) -> Reading:
    fields = {name: getattr(reading.setup, name).conj() for name in parts - {"samples", "ris_profiles"}}
    reading = reading.changed(reading.samples.conj() if "samples" in parts else None, **fields)
    return each_ris(lambda profiles, array: (profiles.conj(), array), reading) if "ris_profiles" in parts else reading


def each_ris(change: Callable[[Array, AnyArray], tuple[Array, AnyArray]], reading: Reading) -> Reading:
    """With `change` applied to the profiles (G, N_R) and the array of every RIS."""
    changed = (change(ris.profiles, ris.array) for ris in reading.setup.riss)
    riss = [
        attrs.evolve(ris, profiles=weights[0], array=weights[1])
        for ris, weights in zip(reading.setup.riss, changed, strict=True)
    ]
    return Reading(reading.setup.with_riss(riss), reading.samples)


def _from_taps(shift: int, reading: Reading) -> Reading:
    """Subcarriers that hold only rounding were empty before the taps were made, and are so again."""
    samples = np.roll(np.fft.fft(reading.samples, axis=-2, norm="ortho"), shift, -2)
    sizes = abs(samples).max(-1, keepdims=True)
    return reading.changed(samples * (sizes > _ROUNDING * sizes.max()))


_LAYOUTS: dict[str, Callable[[Array, tuple[int, int]], Array]] = {
    "with y changing fastest, as MATLAB's A(:) gives them": lambda index, shape: index.reshape(shape[::-1]).T,
    "from the top row down": lambda index, shape: index.reshape(shape)[:, ::-1],
    "mirrored along y, as seen from the other side": lambda index, shape: index.reshape(shape)[::-1],
    "backwards": lambda index, shape: index[::-1],
}


def _renumbered(sides: tuple[str, ...], layout: str, reading: Reading) -> Reading:
    def order(array: AnyArray) -> Array:
        return _LAYOUTS[layout](np.arange(array.size), array.shape).ravel()

    if "BS" in sides:
        reading = reading.changed(combiners=reading.setup.combiners[:, order(reading.setup.bs_array)])
    return each_ris(lambda profiles, array: (profiles[:, order(array)], array), reading) if "RIS" in sides else reading


def _band_slips(setup: Setup) -> Iterator[Slip]:
    count, band = setup.pilots.shape[2], frozenset({Along.BAND})
    index, plain = np.arange(count), bool((setup.pilots == setup.pilots[..., :1]).all())
    indices = "give subcarrier_indices"
    for shift, with_pilots in product({count // 2, (count + 1) // 2}, [True] if plain else [True, False]):
        whose = "" if with_pilots else " of y, but not of pilots,"
        rolled = partial(_reordered, np.roll(index, shift), with_pilots)
        yield Slip(
            f"the subcarriers{whose} are in FFT order, from DC",
            f"apply fftshift to put the subcarrier order right, or {indices}",
            rolled,
            band,
            splices=with_pilots,
        )
        if with_pilots:
            without_dc = partial(_then, rolled, partial(with_gap, shift, 1))
            name = "the subcarriers are in FFT order, and the DC subcarrier is missing"
            yield Slip(name, indices, without_dc, band, splices=True)
    # A gap need not be centred on DC.
    for at, width in product(range(max(count // 2 - 1, 1), min((count + 1) // 2 + 2, count)), (1, 2, 3, 5)):
        missing = "the DC subcarrier is" if width == 1 else f"{width} subcarriers around DC are"
        yield Slip(
            f"{missing} missing, removed before column {at}",
            f"{indices}, or zero pilots in the gap",
            partial(with_gap, at, width),
            band,
            splices=True,
        )
    reverse = "reverse the subcarrier order, so that the frequency rises"
    yield Slip("the subcarriers are reversed", f"{reverse}, or {indices}", partial(_reordered, index[::-1], True))
    if not plain:
        yield Slip(
            "the subcarriers of y are reversed, but not those of pilots",
            reverse,
            partial(_reordered, index[::-1], False),
            band,
        )
        yield Slip(
            "the pilots were already divided out",
            "leave pilots out",
            lambda given: given.changed(pilots=1.0 * (given.setup.pilots != 0)),
            band,
        )
    for comb in (2, 4):
        yield Slip(
            f"only one subcarrier in {comb} was kept, as of a comb",
            f"multiply subcarrier_spacing_hz by {comb}, or {indices}",
            partial(lambda comb, given: given.changed(subcarrier_spacing=comb * given.setup.subcarrier_spacing), comb),
        )


def _tap_slips(setup: Setup) -> Iterator[Slip]:
    """Where tap 0 stands changes only the clock bias, so the samples cannot show it."""
    count = setup.pilots.shape[2]
    for shift, transform in ((0, "fft(y)"), (count // 2, "fftshift(fft(y))")) if count >= _FEWEST_TAPS else ():
        yield Slip(
            "y holds taps in place of subcarriers, as an impulse response",
            f"give {transform} along that axis, after ifftshift if tap 0 is in the middle",
            partial(_from_taps, shift),
            frozenset({Along.BAND}),
            of_taps=True,
        )


def _sign_slips(setup: Setup) -> Iterator[Slip]:
    everything = {"samples", "pilots", "ris_profiles", "combiners"}
    yield Slip(
        "y is conjugated, or has I and Q swapped",
        "give I + jQ, or undo the conjugation of y",
        partial(_conjugated, {"samples"}),
        frozenset(Along),
        True,
    )
    if setup.pilots.imag.any():
        yield Slip(
            "y and pilots are conjugated, or have I and Q swapped",
            "undo their conjugation",
            partial(_conjugated, {"samples", "pilots"}),
            frozenset(Along) - {Along.BAND},
            True,
        )
    for name, key, axis in [
        ("pilots", "pilots", Along.BAND),
        ("ris_profiles", "ris_profiles", Along.PROFILES),
        ("combiners", "combiner", Along.ANTENNAS),
    ]:
        if getattr(setup, name).imag.any():
            yield Slip(
                f"{key} is conjugated",
                f"undo the conjugation of {key}",
                partial(_conjugated, {name}),
                frozenset({axis}),
            )
    yield Slip(
        "everything is conjugated, by the other sign convention",
        "conjugate y, pilots, combiner and ris_profiles, so that a delay turns the phase by −2π f τ",
        partial(_conjugated, everything),
        conjugates=True,
    )


def _profile_slips(setup: Setup) -> Iterator[Slip]:
    profiles = frozenset({Along.PROFILES})
    if not setup.all_profiles.imag.any():
        states = setup.all_profiles.real.max() + 1
        for unit, size in (("degrees", np.pi / 180), ("radians", 1.0), ("state numbers", 2 * np.pi / max(states, 2))):
            turned = partial(lambda size, phases, array: (np.exp(1j * size * phases.real), array), size)
            yield Slip(
                f"the real-valued ris_profiles are phases, in {unit}",
                "give the complex reflections exp(j phase)",
                partial(each_ris, turned),
                profiles,
            )


def _element_slips(setup: Setup) -> Iterator[Slip]:
    arrays = {"BS": (setup.bs_array, Along.ANTENNAS), "RIS": (setup.ris_array, Along.PROFILES)}
    for sides, layout in product([("RIS",), ("BS",), ("BS", "RIS")], _LAYOUTS):
        chosen = [arrays[side] for side in sides]
        if all(
            (_LAYOUTS[layout](np.arange(array.size), array.shape).ravel() != np.arange(array.size)).any()
            for array, _ in chosen
        ):
            # Only a transposition can spoil a plane wave, and only on an array that is not square.
            shows = {axis for array, axis in chosen if "fastest" in layout and array.shape[0] != array.shape[1]}
            whose = " and the ".join(f"{side}'s" for side in sides)
            remedy = "use the element order iy * Nz + iz, with both rising along the array's own axes"
            if shows and len(sides) == 1:
                remedy += f". Their order is right only if {sides[0].lower()}_shape is {chosen[0][0].shape[::-1]}"
            yield Slip(
                f"the {whose} elements are numbered {layout}",
                remedy,
                partial(_renumbered, sides, layout),
                frozenset(shows),
                subtle=True,
            )
    if setup.bs_count == 1 and setup.bs_array.shape == (2, 2) and np.array_equal(setup.combiners[0], np.eye(4)):
        # Either diagonal of a 2 × 2 array can be swapped without spoiling a plane wave. The other is A(:) order.
        yield Slip(
            "the cables of RF chains 0 and 3 are swapped",
            "swap those two chains in y, counted from 0",
            lambda given: given.changed(given.samples[..., [3, 1, 2, 0]]),
        )


def known_slips(setup: Setup) -> list[Slip]:
    """Those that could apply to this set-up. All are slips of the paper's antennas."""
    if setup.other_antennas:
        return []
    kinds = _band_slips, _tap_slips, _sign_slips, _profile_slips, _element_slips
    return [slip for kind in kinds for slip in kind(setup)]
