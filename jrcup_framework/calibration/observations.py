"""What one capture shows, from a fit to its samples in which the channel parameters are free of the geometry."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..model.capture import Capture
from ..model.corrections import Corrections
from ..model.effect import Effect
from ..model.fields import Array
from ..model.geometry import wrap
from ..model.layout import Channel
from ..model.links import LinkMap
from ..model.parameters import Parameters
from ..model.path import NO_RIS
from ..model.setup import SURVEYED, Setup
from ..registry import create
from ..toolkit.algebra import regular_inverse
from ..toolkit.likelihood.path_model import NO_STEP, LinkRays, ModelFit, PathModel
from ..toolkit.select.starts import in_own_noise
from ..toolkit.signal.rays import NO_RAY, RayKind, RayTable
from ..toolkit.signal.samples import whitened
from .hardware import Hardware, kept_effects

CHAIN_PRIOR = 0.5
"""In rad, and in nepers: wider than the error of any chain that works."""
DB_PER_NEPER = 20 / np.log(10)


class LinkState(NamedTuple):
    bs: int
    ue: int
    rays: RayTable
    """The lines of sight that are heard, and the echoes."""
    channel: Array
    """(8,) as it was last measured."""

    @property
    def direct(self) -> bool:
        return self.rays.lead(RayKind.STATIC, NO_RIS) != NO_RAY

    @property
    def reflected(self) -> bool:
        return bool(self.rays.detected_riss)


@attrs.define(eq=False)
class Visit:
    """One capture, and where the fits have got to with it."""

    name: str
    capture: Capture
    scene: dict[str, Array]
    """The scene's parameters by name."""
    links: list[LinkState]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(link.bs, link.ue) for link in self.links]


def pinned(setup: Setup, scene: Parameters | dict[str, Array], *, ues: bool = True) -> dict[str, Any]:
    """The changes to a set-up with which the scene is known exactly; without `ues`, only its poses.

    A UE's orientation stays as it is told, so that the directions at its array remain free.
    """
    *tilt, yaw = scene["ris_orientations"][0]
    exact = {key: 0.0 for key in SURVEYED if key != "known_ue_orientation_std"}
    poses = {name: scene[name] for name in ("bs_positions", "bs_orientations")}
    poses |= {"known_ris_position": scene["ris_positions"][0], "ris_tilt": np.array(tilt), "known_ris_yaw": yaw}
    if not ues:
        return (
            exact | poses | {name: getattr(setup, name) for name in ("known_ue_position_std", "known_clock_bias_std")}
        )
    return exact | poses | {"known_ue_positions": scene["ue_positions"], "known_clock_biases": scene["clock_biases"]}


def has_bs_chains(setup: Setup) -> bool:
    """Whether several RF chains receive at the BS. In the downlink they are a UE's, and the next UE has others."""
    return setup.chain_count > 1 and not setup.downlink


def without_tolerances(setup: Setup) -> tuple[Effect, ...]:
    """The declared effects, but for the errors that a calibration is to learn."""
    return kept_effects(setup, {"element-errors"} | (set() if setup.downlink else {"chain-errors"}))


def unknown_chains() -> Effect:
    return create(Effect, "chain-errors", phase_std=CHAIN_PRIOR, gain_std_db=CHAIN_PRIOR * DB_PER_NEPER)


def with_misfit(setup: Setup, misfit: float, scatter: Array | float = 0.0) -> Corrections:
    """Corrections that only allow for errors: in the RIS's response, and in the channel parameters."""
    none = np.zeros((setup.bs_count, Channel.TWO_PATHS.stop))
    return Corrections(offsets=none, offset_stds=none, scatter=none[0] + scatter, misfit=misfit)


def observe(
    visit: Visit, hardware: Hardware, misfit: float, *, own_chains: bool = False, moves: bool = True
) -> ModelFit:
    """Each channel parameter may be a main lobe off the scene's.

    With `own_chains` the chains' gains are parameters too. They stay where they are unless it `moves` them, and once
    `hardware` has them.
    """
    plain = visit.capture.setup
    free = with_misfit(plain, misfit, plain.main_lobes[0])
    capture = hardware.corrected(
        visit.capture, without_tolerances(plain), **pinned(plain, visit.scene), corrections=free
    )
    setup = capture.setup
    effects = {str(index): effect for index, effect in enumerate(setup.effects)}
    with_chains = effects | {"chains": unknown_chains()} if own_chains else effects
    implied = LinkMap(setup, visit.pairs).geometry(setup.parameters).parameters[:, Channel.TWO_PATHS]
    links, scatter = [], np.zeros((setup.bs_count, setup.ue_count, Channel.TWO_PATHS.stop))
    for link, channel in zip(visit.links, implied, strict=True):
        links.append(LinkRays.in_white_noise(whitened(capture.link(link.bs, link.ue)), link.rays))
        scatter[link.bs, link.ue] = wrap(link.channel - channel, setup.periods[link.ue])
    scene = setup.parameters.replace(visit.scene | {"channel_scatter": scatter})
    if hardware.chain_gains is None and moves:
        return in_own_noise(PathModel(links, with_chains, scene=scene))
    found = in_own_noise(PathModel(links, effects, scene=scene))
    return found.model.with_effects(with_chains, {}).fit(NO_STEP) if own_chains else found


def remember(visit: Visit, found: ModelFit) -> None:
    """So that the next fit starts where this one ended."""
    visit.links = [
        link._replace(rays=point.rays, channel=channel[Channel.TWO_PATHS].copy())
        for link, point, channel in zip(visit.links, found.points, found.detail.channels, strict=True)
    ]


def in_noise_of(found: ModelFit, others: Sequence[ModelFit]) -> list[float]:
    """The cost in nats of each of the `others`, in the noise that `found` leaves."""
    costs = []
    for other in others:
        costs.append(other.model.in_noise_of(found.model).fit(NO_STEP).cost)
    return costs


class ChainErrors(NamedTuple):
    """A parabola in the chains' phases in rad and gains in nepers, with all else unknown."""

    ascent: Array
    information: Array


def chain_errors(found: ModelFit) -> ChainErrors:
    """About zero, from a fit with `own_chains`."""
    parameters = found.fit.parameters
    phases, gains = (parameters.index(f"chains.{name}").ravel() for name in ("phases_rad", "gains_db"))
    entries, units = np.concatenate([phases, gains]), np.repeat([1, DB_PER_NEPER], len(phases))
    is_shared = np.isin(np.flatnonzero(parameters.free), entries)
    whole, values = found.fit.information, parameters.vector[entries] / units
    cross = whole[np.ix_(is_shared, ~is_shared)] @ regular_inverse(whole[np.ix_(~is_shared, ~is_shared)])
    posterior = (whole[np.ix_(is_shared, is_shared)] - cross @ whole[np.ix_(~is_shared, is_shared)]) * np.outer(
        units, units
    )
    ascent = (found.fit.ascent[is_shared] - cross @ found.fit.ascent[~is_shared]) * units + posterior @ values
    return ChainErrors(ascent, posterior - np.eye(len(units)) / CHAIN_PRIOR**2)
