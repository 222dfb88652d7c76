"""Scenes to start from, found with as little of the model as possible."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array
from jrcup_framework.toolkit import (
    FreeGains,
    GeometryFit,
    LinkPaths,
    PathKind,
    changed_factors,
    free_gain_paths,
    global_maxima,
    link_paths,
    phase_reference,
    phase_reference_among,
    prior_of,
    scene_hypotheses,
    too_few_measurements,
    unobservable,
)

from .direct_path import OtherDirectPath

_MAX_SCENES = 48
_HOPELESS = 60.0
"""Nats against a start, at its rough accuracy, beyond which no better model could make it the answer."""


class Starts:
    """Each link's paths with free gains, from which `search` makes rough scenes."""

    def __init__(
        self,
        capture: jf.Capture,
        estimates: Sequence[jf.LinkEstimate],
        families: Sequence[Sequence[jf.Effect]],
        max_echoes: int,
    ) -> None:
        self.capture, self.setup = capture, (setup := capture.setup)
        possible = {name for effect in chain(setup.effects, *families) for name in changed_factors(effect, setup)}
        self._may_curve = "wavefront" in possible
        self.gains = np.zeros((setup.bs_count, *setup.pilots.shape[:2]), complex)
        """(B, U, G) the oscillators' phases as unit gains; 0 where nothing was heard."""
        self.drifts = False
        self.other_direct_paths: dict[tuple[int, int], OtherDirectPath] = {}
        """By link, where a fit has found a likelier one."""
        self._silent: dict[tuple[int, int], str] = {}
        self._links: dict[tuple[int, int], tuple[jf.Link, list[jf.ChannelEstimate], FreeGains]] = {}
        two_paths = not (setup.other_riss or too_few_measurements(setup))
        for estimate in estimates:
            pair, candidates = (estimate.bs_index, estimate.ue_index), list(estimate.candidates) if two_paths else []
            link = steady = capture.link(*pair)
            if (two_paths and not candidates) or not link.samples.any():
                self._silent[pair] = estimate.reason
                continue
            self.gains[pair], best = link.pilots.any(1), next(iter(candidates), None)
            if reference := phase_reference(link, best) if "transmissions" in possible else None:
                self.gains[pair] *= np.exp(1j * reference.phases)
                self.drifts, steady, candidates = True, reference.link, reference.candidates
            elif best is not None and best.information is None:
                candidates = global_maxima(link)
            start, clean = (candidates[0].vector, not candidates[0].doubt) if candidates else (None, False)
            free = free_gain_paths(steady, start, 0 if clean else max_echoes)
            places, kinds = free.fits[0].paths
            varying = places[kinds == PathKind.FREE_GAINS]
            # The RISs' paths may have hidden a slight drift, which has then drawn a path of its own.
            unsure = "transmissions" in possible and not two_paths and len(varying) > 1
            if reference := phase_reference_among(steady, varying) if unsure else None:
                self.gains[pair] *= np.exp(1j * reference.phases)
                self.drifts, free = True, free_gain_paths(reference.link, None, max_echoes)
            self._links[pair] = link, candidates, free

    def search(self, values: dict[int, Array] | None = None, *, direct: bool = True) -> "Search":
        """With the declared effects at their prior means, or else at `values` by their place.

        Without `direct`, every static path counts as an echo. Raises `EstimationError` if there is no scene.
        """
        factors = jf.Factors.of(self.setup)
        for index, effect in enumerate(self.setup.effects):
            prior = prior_of(effect, self.setup)
            factors = effect.apply(factors, prior.at((values or {}).get(index, prior.mean)), self.setup)
        found = {pair: link_paths(*link, factors, self._may_curve, direct) for pair, link in self._links.items()}
        if direct:
            found |= {pair: other.put_into(found[pair]) for pair, other in self.other_direct_paths.items()}
        return Search(self.setup, found, self._silent, self._may_curve)


class Search:
    """The links that can be used, and rough scenes that fit them, best first."""

    def __init__(
        self,
        setup: jf.Setup,
        found: dict[tuple[int, int], LinkPaths],
        silent: dict[tuple[int, int], str],
        may_curve: bool,
    ) -> None:
        self.silent, self.heard = silent, np.zeros((setup.bs_count, setup.ue_count, 1 + setup.ris_count), bool)
        for pair, link in found.items():
            self.heard[pair] = link.term.heard
        missing = list(dict.fromkeys([*silent.values(), *(missing_paths(link.term.heard) for link in found.values())]))
        heard = _without_lost_ues(setup, self.heard, may_curve)
        if reason := unobservable(setup, heard, curved=may_curve) if heard.any() else "":
            missing = [" and ".join(filter(None, missing)), reason]
        if reason is not None or not heard[..., 1:].any():
            raise jf.EstimationError("; ".join(filter(None, missing)))
        used = [link for pair, link in found.items() if heard[pair].any()]
        self.terms, self.evidence = [link.term for link in used], [own for link in used for own in link.evidence]
        self.needs_curvature = unobservable(setup, heard) is not None
        self.focused = any(link.focused for link in used)
        problem = GeometryFit(setup, [link for link in self.evidence if link.measurements])
        hypotheses = sorted(scene_hypotheses(problem), key=lambda hypothesis: hypothesis.cost)[:_MAX_SCENES]
        self.scenes = [option.point.scene for option in hypotheses if option.cost < hypotheses[0].cost + _HOPELESS]
        if not self.scenes:
            raise jf.EstimationError("no placement of the UE and the RIS gives the measured angles and delays")


def missing_paths(heard: Array) -> str:
    """For messages, from whether a link hears the direct path and each RIS."""
    if heard.all() or not heard.any():
        return "" if heard.all() else "no path stands out from the noise"
    riss = ["the RIS path"] if len(heard) == 2 else [f"the path of RIS {ris}" for ris in range(len(heard) - 1)]
    names = [name for name, found in zip(["the direct path", *riss], heard, strict=True) if not found]
    return f"{' and '.join(names)} {'does' if len(names) == 1 else 'do'} not stand out from the noise"


def _without_lost_ues(setup: jf.Setup, heard: Array, curved: bool) -> Array:
    """Better to lose the UEs that too few paths reach, from the least heard on, than to lose them all."""
    kept = heard.copy()
    for ue in np.argsort(heard.sum((0, 2)))[:-1]:
        if not unobservable(setup, kept, curved=curved):
            break
        kept[:, ue] = False
    return heard if unobservable(setup, kept, curved=curved) else kept
