"""Scattering matrices from Touchstone files, versions 1 and 2.

scikit-rf is not used: it scales version 1 admittances wrongly, and refuses several forms that the specification allows.
"""

import re
import warnings
from typing import NamedTuple

import numpy as np

from ..errors import InputError, JrcupWarning
from ..model.fields import Array, checked_array
from .files import PathLike, read_text, reading

_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_COARSE = np.radians(60)
"""A turn between two frequencies beyond which the way that it went is in doubt, and its course a guess."""
_MATTERS = 0.01
"""Of the largest entry: the phase of a smaller one is often noise."""


class _Options(NamedTuple):
    unit: float = 1e9
    parameter: str = "s"
    form: str = "ma"
    resistances: tuple[float, ...] = (50.0,)


def load_touchstone(path: PathLike, carrier: float, ports: int, reference_impedance: float | None = None) -> Array:
    """`S` (ports, ports) at `carrier` Hz. Port `n + 1` is RIS element `n`.

    It is renormalised to `reference_impedance` in Ω, or else stays that of the file's own. Size and phase are
    interpolated apart, with a warning where the sweep is too coarse for that.
    """
    if reference_impedance is not None and not checked_array(reference_impedance, "reference_impedance", ()) > 0:
        raise InputError(f"reference_impedance must be above 0 Ω, not {reference_impedance}")
    with reading(path) as file:
        named = re.fullmatch(r"\.[syzgh](\d+)p", file.suffix.lower())
        options, sections = _sections(text := read_text(file))
        stated = _numbers(sections.get("number of ports", named[1] if named else str(ports)))
        if stated.tolist() != [ports]:
            raise InputError(f"it has {stated.sum():g} ports, but the RIS has {ports} elements; they must be equal")
        frequencies, matrices = _network(options, sections, ports)
        order = np.argsort(frequencies)
        low, high = frequencies[order[[0, -1]]]
        if not low * (1 - 1e-9) <= carrier <= high * (1 + 1e-9):
            raise InputError(
                f"it covers {low / 1e9:g} to {high / 1e9:g} GHz, which misses the carrier of {carrier / 1e9:g} GHz; "
                "export a band that holds the carrier"
            )
        place = round(float(np.interp(carrier, frequencies[order], np.arange(len(order)))), 6)
        below, above = (_scattering(matrices[order[int(end(place))]], options, sections) for end in (np.floor, np.ceil))
        turns, share = np.angle(above * below.conj()), place % 1
        # An entry that starts from zero has only the other end's phase.
        phases = np.where(below == 0, np.angle(above), np.angle(below) + share * turns)
        found = checked_array(
            ((1 - share) * abs(below) + share * abs(above)) * np.exp(1j * phases), "S", (ports, ports), complex
        )
        references = _references(options, sections, ports)
    if _is_not_normalised(text, references):
        message = f"{path}: HFSS has not renormalised this data, so it is for each port's own impedance"
        warnings.warn(f"{message}; export it again with renormalisation", JrcupWarning, stacklevel=2)
    sizes = np.minimum(abs(below), abs(above))
    if (worst := abs(turns[sizes >= _MATTERS * sizes.max()]).max()) > _COARSE:
        message = f"{path}: the sweep is too coarse: S turns by {np.degrees(worst):.0f}° in the step around the carrier"
        warnings.warn(f"{message}; export more frequencies", JrcupWarning, stacklevel=2)
    return found if reference_impedance is None else _renormalised(found, references, reference_impedance)


def _references(options: _Options, sections: dict[str, str], ports: int) -> Array:
    """(ports,) in Ω."""
    references = _numbers(sections["reference"]) if "reference" in sections else np.array(options.resistances)
    if len(references) not in (1, ports) or not (references > 0).all():
        raise InputError("it needs one positive reference impedance, or one for each port")
    return np.broadcast_to(references, ports)


def _renormalised(scattering: Array, references: Array, wanted: float) -> Array:
    """`S′ = D (S − r) (I − r S)⁻¹ D⁻¹`, with the diagonal `r = (Z′ − Z) / (Z′ + Z)` and `D = (1 − r²)^(−1/2)`."""
    steps = (wanted - references) / (wanted + references)
    sizes, lowered = np.sqrt(1 - steps**2), np.eye(len(steps)) - steps[:, None] * scattering
    return np.linalg.solve(lowered.T, (scattering - np.diag(steps)).T).T * sizes / sizes[:, None]


def _is_not_normalised(text: str, references: Array) -> bool:
    """HFSS says so in a comment, and lists each port's complex impedance in another."""
    if re.search(r"(?im)^\s*!.*data is not renormali[sz]ed", text):
        return True
    listed = re.search(r"(?im)^\s*!\s*port impedance\s*((?:[-+]?[\d.]+(?:e[-+]?\d+)?[ \t]*){2,})$", text)
    parts = np.array(listed[1].split() if listed else (), float)
    impedances = parts[: len(parts) // 2 * 2].view(complex)[: len(references)]
    return not np.allclose(impedances, references[: len(impedances)], rtol=1e-3)


def _sections(text: str) -> tuple[_Options, dict[str, str]]:
    """The first option line, and the text after each keyword. Version 1 has only "network data"."""
    text = re.sub(r"!.*", "", text.lower()).replace("\x1a", "")
    text = re.sub(r"\[begin[ _]information\].*?\[end[ _]information\]", "", text, flags=re.DOTALL)
    if not (line := re.search(r"^\s*#(.*)", text, re.MULTILINE)):
        raise InputError("this is not a Touchstone file, as it has no option line such as # GHz S RI R 50")
    first, *rest = re.split(r"\[(.*?)\]", re.sub(r"(?m)^\s*#.*", "", text))
    sections = {
        " ".join(keyword.replace("_", " ").split()): body for keyword, body in zip(rest[::2], rest[1::2], strict=True)
    }
    if "mixed-mode order" in sections:
        raise InputError("it holds mixed-mode parameters; export one single-ended port for each element")
    return _options(line[1]), {"network data": first} | sections


def _options(line: str) -> _Options:
    """In any order, and each may be left out."""
    options = _Options()
    if resistances := re.search(r"\br((?:\s*[-+.\d][-+.\de]*)+)", line):
        options, line = options._replace(resistances=tuple(_numbers(resistances[1]))), line.replace(resistances[0], " ")
    for word in line.split():
        if word in _UNITS:
            options = options._replace(unit=_UNITS[word])
        elif word in ("s", "y", "z", "g", "h"):
            options = options._replace(parameter=word)
        elif word in ("ri", "ma", "db"):
            options = options._replace(form=word)
        else:
            raise InputError(f"its option line holds {word!r:.30}, which is no unit, parameter or format")
    return options


def _numbers(text: str) -> Array:
    try:
        return np.array(text.split(), float)
    except ValueError as error:
        raise InputError(f"this is not a whole Touchstone file ({error!s:.80}); export it again") from None


def _network(options: _Options, sections: dict[str, str], ports: int) -> tuple[Array, Array]:
    """The frequencies in Hz, and the file's own parameters (frequencies, ports, ports)."""
    layout, values = sections.get("matrix format", "full").strip(), _numbers(sections["network data"])
    if layout not in ("full", "lower", "upper"):
        raise InputError(f"its matrix format is {layout!r:.30}, not Full, Lower or Upper")
    rows, columns = np.nonzero({"lower": np.tril, "upper": np.triu}.get(layout, np.array)(np.ones((ports, ports))))
    length = 1 + 2 * len(rows)
    if ports == 2 and "version" not in sections and len(falls := np.flatnonzero(np.diff(values[::length]) <= 0)):
        # Noise parameters follow a two-port's data, from where the frequency no longer rises.
        values = values[: (falls[0] + 1) * length]
    if not len(values):
        raise InputError("it holds no frequencies; export it again")
    count, rest = divmod(len(values), length)
    if rest or _numbers(sections.get("number of frequencies", str(count))).tolist() != [count]:
        raise InputError(
            f"this is not a whole Touchstone file of {ports} ports, by its count of numbers; export it again"
        )
    table = values.reshape(count, length)
    first, second = table[:, 1::2], table[:, 2::2]
    entries = (
        first + 1j * second
        if options.form == "ri"
        else (first if options.form == "ma" else 10 ** (first / 20)) * np.exp(1j * np.radians(second))
    )
    matrices = np.empty((count, ports, ports), complex)
    matrices[:, columns, rows] = entries
    if ports != 2 or layout != "full" or sections.get("two-port data order", "").strip() == "12_21":
        matrices[:, rows, columns] = entries
    return table[:, 0] * options.unit, matrices


def _scattering(matrix: Array, options: _Options, sections: dict[str, str]) -> Array:
    """Each port of a Z, Y, H or G matrix gives a voltage for a current (+1), or a current for a voltage (−1)."""
    if options.parameter == "s":
        return matrix
    if options.parameter in "gh" and len(matrix) != 2:
        raise InputError("G and H parameters are for two ports only; export S parameters")
    kinds = np.resize({"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}[options.parameter], len(matrix))
    if "version" in sections:
        # Version 1 is normalised to the reference already.
        scales = _references(options, sections, len(matrix)) ** (-kinds / 2)
        matrix = matrix * np.outer(scales, scales)
    try:
        return kinds[:, None] * np.linalg.solve(matrix + np.eye(len(matrix)), matrix - np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        raise InputError(f"its {options.parameter.upper()} parameters have no scattering matrix") from None
