"""The words in a figure: titles with units, and fonts for the letters of any script."""

import contextlib
import re
import warnings
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from ..errors import JrcupWarning
from ..options import option_keys
from ..simulation.scenario import Scenario

TITLES = {
    "ue_position_m": "UE position (m)",
    "ris_position_m": "RIS position (m)",
    "ris_yaw_deg": "RIS yaw (deg)",
    "ris_orientation_deg": "RIS orientation (deg)",
    "ue_orientation_deg": "UE orientation (deg)",
    "clock_bias_s": "clock bias (s)",
    "direct_aoa_deg": "direct angle of arrival (deg)",
    "reflected_aoa_deg": "reflected angle of arrival (deg)",
    "direct_delay_s": "direct delay (s)",
    "reflected_delay_s": "reflected delay (s)",
    "ris_cosines": "ϑ at the RIS",
}
_UNITS = {"db": "dB", "dbm": "dBm", "m": "m", "m2": "m²", "s": "s", "hz": "Hz", "w": "W", "ohm": "Ω", "deg": "deg"}
_UNITS |= {"wavelengths": "λ"}
_SI_UNITS = {"dBm": "W", "deg": "rad"}
_FOR_EACH_SUBCARRIER = ("tx_power_dbm", "ris_power_dbm", "noise_power_w", "ris_noise_power_w")
_WORDS = {"tx": "transmit", "std": "std", **{word: word.upper() for word in ("ris", "ue", "bs", "snr", "rf", "gospa")}}


def words_and_unit(key: str) -> tuple[str, str]:
    """Of a swept key: `ris_power_dbm` is "RIS power" in "dBm", and the field `ris_power` is the same in "W"."""
    in_files = option_keys(Scenario).get(key, key)
    if not re.fullmatch(r"[a-z0-9_.-]+", key) or key.isdigit():
        return key, ""
    if key == "noise_density_dbm_hz":
        return "Noise density", "dBm/Hz"
    *words, last = (word for word in re.split(r"[._]", in_files) if not word.isdigit())
    unit = _UNITS.get(last, "") if words else ""
    text = " ".join(_WORDS.get(word, word) for word in (words if unit else [*words, last]))
    if in_files in _FOR_EACH_SUBCARRIER:
        text += " per subcarrier"
    return text[:1].upper() + text[1:], unit if in_files == key else _SI_UNITS.get(unit, unit)


def axis_title(key: str) -> str:
    words, unit = words_and_unit(key)
    return f"{words} ({unit})" if unit else words


def plain(text: str) -> str:
    """A user's text, which matplotlib must not read as maths. Letters that no installed font has become escapes."""
    if (lacking := _lacking(text)) and _font_with(frozenset(text.replace("\n", ""))) is None:
        _warn_of_fonts()
        text = "".join(letter.encode("unicode_escape").decode() if letter in lacking else letter for letter in text)
    return text.replace("$", r"\$")


def set_fonts(artist: Any) -> None:
    """Each text within the artist that the usual font cannot show gets an installed font that can."""
    for text in artist.findobj(Text):
        if _lacking(content := text.get_text()) and (file := _font_with(frozenset(content.replace("\n", "")))):
            text.set_fontproperties(font_manager.FontProperties(fname=file, size=text.get_fontsize()))


def _lacking(text: str) -> set[str]:
    if text.isascii():
        return set()
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return {letter for letter in text if not letter.isascii() and not font.get_char_index(ord(letter))}


@cache
def _installed_fonts() -> list[str]:
    """Asked of the system, as matplotlib's own list may be older than a font. TrueType ones embed best."""
    return sorted(
        font_manager.findSystemFonts(), key=lambda file: (file.lower().endswith(".otf"), "Bold" in file, file)
    )


@cache
def _font_with(letters: frozenset[str]) -> str | None:
    for file in _installed_fonts():
        with contextlib.suppress(OSError, RuntimeError):
            if (font := FT2Font(file)).scalable and all(font.get_char_index(ord(letter)) for letter in letters):
                return file
    return None


@cache
def _warn_of_fonts() -> None:
    message = "no installed font has all the letters of a label, so figures show their codes; install one, such as Noto"
    warnings.warn(message, JrcupWarning, stacklevel=3)
