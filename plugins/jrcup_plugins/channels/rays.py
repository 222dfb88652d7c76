"""Channels from a ray tracer."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, Array, rotation_matrix


def _nested(depth: int, value: Any) -> Any:
    """Rays within `depth` levels of tuples. Levels of one device may be left out."""
    if value is None:
        return None
    if depth:
        return tuple(_nested(depth - 1, item) for item in (value if isinstance(value, list | tuple) else [value]))
    if isinstance(value, Mapping) and value.keys() <= attrs.fields_dict(jf.Rays).keys():
        return jf.Rays(**value)
    if not isinstance(value, jf.Rays):
        raise jf.InputError(f"a hop must be given as jf.Rays, not {value!r:.60}")
    return value


def _by_link(value: Any) -> Any:
    return _nested(2, value)


def _by_device(value: Any) -> Any:
    return _nested(1, value)


@attrs.frozen(eq=False)
class RayList(jf.ChannelModel):
    """The rays of every hop as given: `jf.Rays`, in lists by BS and by UE if several, or a CSV `file`.

    The scenario's positions are the truth, and must be those that were traced. The RIS's amplification
    follows from the power of all rays that reach its front.
    """

    ue_to_bs: tuple[tuple[jf.Rays, ...], ...] | None = attrs.field(default=None, converter=_by_link)
    ue_to_ris: tuple[jf.Rays, ...] | None = attrs.field(default=None, converter=_by_device)
    ris_to_bs: tuple[jf.Rays, ...] | None = attrs.field(default=None, converter=_by_device)
    file: str | os.PathLike[str] | None = None
    _hops: jf.Propagation = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        hops: dict[str, Any] = {name: getattr(self, name) for name in ("ue_to_bs", "ue_to_ris", "ris_to_bs")}
        if sum(hop is not None for hop in hops.values()) != (3 if self.file is None else 0):
            raise jf.InputError("the channel rays needs either file, or all of ue_to_bs, ue_to_ris and ris_to_bs")
        object.__setattr__(self, "_hops", jf.Propagation(**(hops if self.file is None else jf.load_rays(self.file))))

    def propagate(self, scenario: jf.Scenario, rng: np.random.Generator) -> jf.Propagation:
        hops, bss, ues, ris = self._hops, scenario.bs_positions, scenario.ue_positions, scenario.ris_position
        bs_counts = {len(hops.ue_to_bs), len(hops.ris_to_bs)}
        ue_counts = {len(each) for each in (hops.ue_to_ris, *hops.ue_to_bs)}
        if bs_counts != {len(bss)} or ue_counts != {len(ues)}:
            raise jf.InputError(
                f"{self.file or 'the channel'} has rays for {max(bs_counts)} BSs and {max(ue_counts)} UEs, counted "
                f"from 0, but every hop needs them for the scenario's {len(bss)} and {len(ues)}"
            )
        source = "" if self.file is None else f" in {self.file}"
        for bs, row in enumerate(hops.ue_to_bs):
            _check(hops.ris_to_bs[bs], ris, bss[bs], f"the RIS to BS {bs}{source}")
            for ue, rays in enumerate(row):
                _check(rays, ues[ue], bss[bs], f"UE {ue} to BS {bs}{source}")
        for ue, rays in enumerate(hops.ue_to_ris):
            _check(rays, ues[ue], ris, f"UE {ue} to the RIS{source}")
        normal = rotation_matrix(scenario.ris_orientation)[:, 0]
        incident = sum(abs(rays.gains) ** 2 @ (rays.arrivals @ normal > 0) for rays in hops.ue_to_ris)
        return attrs.evolve(hops, amplification=float(scenario.ris_amplification(incident)))


def _check(rays: jf.Rays, start: Array, end: Array, hop: str) -> None:
    if not len(rays):
        return
    shortest, distance = rays.delays.min() * SPEED_OF_LIGHT, math.dist(start, end)
    if shortest < 0.99 * distance:
        raise jf.InputError(
            f"a ray from {hop} is {shortest:.4g} m long, but they stand {distance:.4g} m apart; give the "
            "positions that were traced, and delays that are not normalised. Maps and redrawn places move the "
            "devices, so they need another channel, such as line-of-sight"
        )
    if not rays.line_of_sight_gain(start, end):
        warnings.warn(
            f"no ray runs straight from {hop}: the line of sight is blocked, or the positions are not those that "
            "were traced, or the ends are swapped, or the angles follow another convention",
            jf.JrcupWarning,
            stacklevel=2,
        )
