"""The paper's multipath: single bounces off scattering points."""

import math

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, Array, array_field, as_tuple, box_field, doppler_shifts, number_field

_HOPS = ("ue_to_bs", "ue_to_ris", "ris_to_bs")


@attrs.frozen(eq=False)
class Scatterers(jf.ChannelModel):
    """Adds scattering points to all three hops of the `base` channel, given or drawn at random.

    A point at distances d1 and d2 from a hop's ends gives the gain `√(4π c) λ / (16π² d1 d2)` at a random
    phase, for the radar cross-section c in m². Each hop draws `count` points of its own within `box`;
    given `points` serve all hops instead. Every capture is a new draw, unless `seed` fixes one.

    The points may move within a burst, as people do: at one of the `velocities` each, or all at the same one.
    Only the `hops` that are named see them, so that a target can be hidden from all but the RIS.
    """

    count: int = number_field(6, whole=True, at_least=0, at_most=10_000)
    cross_section: float = number_field(0.5, at_least=0, key="cross_section_m2")
    box: Array = box_field(((-5, -5, 0), (5, 5, 5)), key="box_m")
    points: Array | None = array_field(("points", 3), None, stacked=True, key="points_m")
    seed: int | None = number_field(None, whole=True, at_least=0)
    base: jf.ChannelModel = jf.component_field(jf.ChannelModel, "line-of-sight")
    velocities: Array = array_field(("points", 3), (0, 0, 0), stacked=True, key="velocities_m_s")
    hops: tuple[str, ...] = attrs.field(default=_HOPS, converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        if not set(self.hops) <= set(_HOPS):
            raise jf.InputError(f"hops must be some of {', '.join(_HOPS)}, not {list(self.hops)}")
        if len(self.velocities) not in (1, count := self.count if self.points is None else len(self.points)):
            raise jf.InputError(f"velocities has {len(self.velocities)} rows for {count} points; give one for each")

    def propagate(self, scenario: jf.Scenario, rng: np.random.Generator) -> jf.Propagation:
        base = self.base.propagate(scenario, rng)
        if self.points is None and not self.count:
            return base
        source = rng if self.seed is None else np.random.default_rng(self.seed)
        direct, incoming, outgoing = (
            source.uniform(self.box[0], self.box[1], (3, self.count, 3)) if self.points is None else [self.points] * 3
        )
        strength = math.sqrt(4 * math.pi * self.cross_section) * SPEED_OF_LIGHT / (16 * math.pi**2 * scenario.carrier)

        def bounces(start: Array, points: Array, end: Array) -> jf.Rays:
            first, second = (np.linalg.norm(points - device, axis=1) for device in (start, end))
            if min(first.min(), second.min()) < 1e-6:
                raise jf.InputError("a scattering point coincides with a device; move it")
            departures, arrivals = (points - start) / first[:, None], (points - end) / second[:, None]
            return jf.Rays(
                gains=strength / (first * second) * np.exp(2j * np.pi * source.random(len(points))),
                delays=(first + second) / SPEED_OF_LIGHT,
                departures=departures,
                arrivals=arrivals,
                dopplers=doppler_shifts(-departures - arrivals, self.velocities, scenario.carrier),
                ranges=np.column_stack([first, second]),
            )

        bss, ues, ris = scenario.bs_positions, scenario.ue_positions, scenario.ris_position
        whole = attrs.evolve(
            base,
            scatterers=np.vstack(
                [base.scatterers, direct, incoming, outgoing] if self.points is None else [base.scatterers, direct]
            ),
            ue_to_bs=[
                [rays + bounces(ue, direct, bs) for rays, ue in zip(row, ues, strict=True)]
                for row, bs in zip(base.ue_to_bs, bss, strict=True)
            ],
            ue_to_ris=[rays + bounces(ue, incoming, ris) for rays, ue in zip(base.ue_to_ris, ues, strict=True)],
            ris_to_bs=[rays + bounces(ris, outgoing, bs) for rays, bs in zip(base.ris_to_bs, bss, strict=True)],
        )
        return attrs.evolve(whole, **{hop: getattr(base, hop) for hop in _HOPS if hop not in self.hops})
