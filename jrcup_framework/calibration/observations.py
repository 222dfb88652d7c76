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
from ..model.setup import SURVEYED, Setup
from ..registry import create
from ..toolkit.algebra import regular_inverse
from ..toolkit.released.link_model import LinkModel
from ..toolkit.released.noise import Noise
from ..toolkit.released.paths import Paths
from ..toolkit.released.scene_model import LinkTerm, SceneFit, SceneModel
from ..toolkit.signal.samples import whitened
from .hardware import Hardware, kept_effects

CHAIN_PRIOR = 0.5
"""In rad, and in nepers: wider than the error of any chain that works."""
DB_PER_NEPER = 20 / np.log(10)
TOLERANCES = {"chain-errors", "element-errors"}
_NOISE_ROUNDS, _ITERATIONS, _SAME_NOISE = 4, 5, 0.05


class LinkState(NamedTuple):
    bs: int
    ue: int
    direct: bool
    reflected: bool
    echoes: Paths
    channel: Array
    """(8,) as it was last measured."""
    whitening: Array
    """Of the noise, for samples at the capture's own scale."""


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
    """The changes to a set-up with which the scene is known exactly; without `ues`, only its poses."""
    (*tilt, yaw), exact = scene["ris_orientations"][0], dict.fromkeys(SURVEYED, 0.0)
    poses = {name: scene[name] for name in ("bs_positions", "bs_orientations")}
    poses |= {"known_ris_position": scene["ris_positions"][0], "ris_tilt": np.array(tilt), "known_ris_yaw": yaw}
    if not ues:
        return (
            exact | poses | {name: getattr(setup, name) for name in ("known_ue_position_std", "known_clock_bias_std")}
        )
    return exact | poses | {"known_ue_positions": scene["ue_positions"], "known_clock_biases": scene["clock_biases"]}


def observe(visit: Visit, hardware: Hardware, misfit: float, *, own_chains: bool = False) -> SceneFit:
    """Each channel parameter may be a main lobe off the scene's.

    With `own_chains` the chains' gains are parameters too. Once `hardware` has them, they are not moved from there.
    """
    plain = visit.capture.setup
    none = np.zeros((plain.bs_count, 8))
    free = Corrections(offsets=none, offset_stds=none, scatter=plain.main_lobes[0], misfit=misfit)
    effects = kept_effects(plain, TOLERANCES)
    capture = hardware.corrected(visit.capture, effects, **pinned(plain, visit.scene), corrections=free)
    setup = capture.setup
    labelled = {str(index): effect for index, effect in enumerate(setup.effects)}
    chains = {"chains": create(Effect, "chain-errors", phase_std=CHAIN_PRIOR, gain_std_db=CHAIN_PRIOR * DB_PER_NEPER)}
    labelled |= chains if own_chains and hardware.chain_gains is None else {}
    implied = LinkMap(setup, visit.pairs).geometry(setup.parameters).parameters[:, Channel.TWO_PATHS]
    terms, values = [], {"channel_scatter": np.zeros((setup.bs_count, setup.ue_count, 8))}
    for link, own in zip(visit.links, implied, strict=True):
        samples = whitened(capture.link(link.bs, link.ue))
        model = LinkModel(samples, Noise(link.whitening * samples.scale))
        terms.append(LinkTerm(model, link.direct, (link.reflected,), link.echoes))
        values["channel_scatter"][link.bs, link.ue] = wrap(link.channel - own, setup.periods[link.ue])
    for _ in range(_NOISE_ROUNDS):
        found = SceneModel(setup, terms, labelled).fit(values, tolerance=0.1, max_iterations=_ITERATIONS)
        renewed = [
            term.model.with_noise_of(link, found.detail.factors)
            for term, link in zip(terms, found.detail.links, strict=True)
        ]
        if all(term.model.noise.is_near(new.noise, _SAME_NOISE) for term, new in zip(terms, renewed, strict=True)):
            break
        terms, values = [term._replace(model=new) for term, new in zip(terms, renewed, strict=True)], found.values
    if own_chains and hardware.chain_gains is not None:
        return SceneModel(setup, terms, labelled | chains).fit(found.values, max_iterations=0)
    return found


def remember(visit: Visit, found: SceneFit) -> None:
    """So that the next fit starts where this one ended."""
    visit.links = [
        link._replace(
            echoes=link.echoes._replace(places=found.values[term.name]),
            channel=channels[0, Channel.TWO_PATHS].copy(),
            whitening=term.model.noise.whitening / term.model.samples.scale,
        )
        for link, term, channels in zip(visit.links, found.model.links, found.detail.channels, strict=True)
    ]


def in_noise_of(found: SceneFit, others: Sequence[SceneFit]) -> list[float]:
    """The residual energy of each of the `others`, in the noise that `found` leaves."""
    costs = []
    for other in others:
        cost = 0.0
        for reference, term, link in zip(found.model.links, other.model.links, other.detail.links, strict=True):
            white = reference.model.noise.whiten(link.residual(term.model.samples))
            cost += np.vdot(white, white).real
        costs.append(cost)
    return costs


class ChainErrors(NamedTuple):
    """A parabola in the chains' phases in rad and gains in nepers, with all else unknown."""

    ascent: Array
    information: Array


def chain_errors(found: SceneFit) -> ChainErrors:
    """About zero, from a fit with `own_chains`."""
    parameters = found.fit.parameters
    phases, gains = (parameters.index(f"chains.{name}").ravel() for name in ("phases_rad", "gains_db"))
    entries, units = np.concatenate([phases, gains]), np.repeat([1, DB_PER_NEPER], len(phases))
    own = np.isin(np.flatnonzero(parameters.free), entries)
    whole, values = found.fit.information, parameters.vector[entries] / units
    cross = whole[np.ix_(own, ~own)] @ regular_inverse(whole[np.ix_(~own, ~own)])
    posterior = (whole[np.ix_(own, own)] - cross @ whole[np.ix_(~own, own)]) * np.outer(units, units)
    ascent = (found.fit.ascent[own] - cross @ found.fit.ascent[~own]) * units + posterior @ values
    return ChainErrors(ascent, posterior - np.eye(len(units)) / CHAIN_PRIOR**2)
