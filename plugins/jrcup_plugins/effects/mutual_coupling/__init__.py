"""A RIS whose elements are mutually coupled."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import attrs
import scipy.linalg

import jrcup_framework as jf
from jrcup_framework.model import AnyArray, Array, array_field, flag_field, number_field

from .thin_wire import scattering_matrix

_MAX_ELEMENTS = 4096
_MAX_BYTES = 2**28


@attrs.frozen(eq=False)
class MutualCoupling(jf.Effect):
    """The RIS reflects with `(Γ⁻¹ − S)⁻¹` in place of `Γ`.

    `S` is `scattering` (N_R, N_R), or is read from the Touchstone `file`, or else is that of thin wires. Those
    two are for the `reference_impedance`. The wires' lengths are in wavelengths. `spacing` changes only `S`, and is the
    RIS's own by default. Unless `matched`, such short wires give `S ≈ I`, and the reflection hardly follows the
    profiles.
    """

    spacing: float | None = number_field(None, above=0, key="spacing_wavelengths")
    half_length: float = number_field(1 / 64, above=0, at_most=0.45, key="half_length_wavelengths")
    radius: float = number_field(1 / 500, above=0, key="radius_wavelengths")
    reference_impedance: float = number_field(50.0, above=0, key="reference_impedance_ohm")
    matched: bool = flag_field(True)
    scattering: Array | None = array_field(("N_R", "N_R"), None, dtype=complex)
    file: str | os.PathLike[str] | None = None
    _content: bytes = attrs.field(init=False, default=b"", repr=False)
    """The file as it was when the effect was made, so that workers and stored rows agree on it."""

    def __attrs_post_init__(self) -> None:
        if sum(source is not None for source in (self.spacing, self.scattering, self.file)) > 1:
            raise jf.InputError("spacing, scattering and file each give the coupling; keep one")
        if self.file is not None:
            try:
                if Path(self.file).expanduser().stat().st_size > _MAX_BYTES:
                    raise jf.InputError(f"{self.file}: the file is past the limit of 256 MiB; export fewer frequencies")
                object.__setattr__(self, "_content", Path(self.file).expanduser().read_bytes())
            except OSError as error:
                raise jf.InputError(f"{self.file}: cannot be read: {error.strerror}; check the path") from None

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        if factors.scattering is not None:
            raise jf.InputError(
                "the coupling is given twice; keep either the channel mutual-coupling or one such effect"
            )
        blocks = [self.matrix(alone.ris_array, setup.carrier) for alone in setup.by_ris]
        return factors.replace(scattering=scipy.linalg.block_diag(*blocks) if len(blocks) > 1 else blocks[0])

    def matrix(self, array: AnyArray, carrier: float) -> Array:
        """`S` (N_R, N_R)."""
        if array.size > _MAX_ELEMENTS:
            raise jf.InputError(f"coupling is limited to {_MAX_ELEMENTS} RIS elements, not {array.size}")
        if self.file is not None:
            return _from_file(os.fspath(self.file), self._content, carrier, array.size, self.reference_impedance)
        if self.scattering is not None:
            if self.scattering.shape != (array.size, array.size):
                raise jf.InputError(
                    f"scattering has shape {self.scattering.shape}, but the RIS has {array.size} elements"
                )
            return self.scattering
        across, spacing = (self.spacing or spacing for spacing in array.spacings.tolist())
        if spacing < 2 * self.half_length:
            message = f"wires {2 * self.half_length:.3g} λ long overlap at a spacing of {spacing:g} λ"
            warnings.warn(message, jf.JrcupWarning, stacklevel=3)
        return scattering_matrix(
            array.shape, (across, spacing), self.half_length, self.radius, self.reference_impedance, self.matched
        )


@lru_cache(maxsize=4)
def _from_file(file: str, content: bytes, carrier: float, ports: int, reference_impedance: float) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / Path(file).name).write_bytes(content)
        try:
            return jf.load_touchstone(copy, carrier, ports, reference_impedance)
        except jf.InputError as error:
            raise jf.InputError(str(error).replace(str(copy), file)) from None
