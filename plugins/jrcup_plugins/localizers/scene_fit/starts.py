"""Scenes to start from, found with as little of the model as possible."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel
from jrcup_framework.toolkit import (
    MARGIN,
    Evidence,
    FreeGains,
    GeometryFit,
    LinkTerm,
    RisScan,
    free_gain_paths,
    global_maxima,
    phase_reference,
    presence,
    scene_hypotheses,
    usable_links,
    whitened,
)

from .effects import changed_factors, prior_of

_ROUGH = 0.02
"""In main lobes: about how far a wrong model moves a path."""
_MAX_CANDIDATES, _MAX_SCENES = 64, 48
_HOPELESS = 60.0
"""Nats against a start, at that rough accuracy, beyond which no better model could make it the answer."""
_ECHOES = slice(2, None)


class Starts:
    """The links that can be used, each with its noise and its strong echoes, and rough scenes that fit them."""

    def __init__(
        self,
        capture: jf.Capture,
        estimates: Sequence[jf.LinkEstimate],
        families: Sequence[Sequence[jf.Effect]],
        max_echoes: int,
    ) -> None:
        self.setup = setup = capture.setup
        possible = {name for effect in (*setup.effects, *chain(*families)) for name in changed_factors(effect, setup)}
        self._may_curve = "wavefront" in possible
        self.gains = np.zeros((setup.bs_count, *setup.pilots.shape[:2]), complex)
        """(B, U, G) the oscillators' phases as unit gains; 0 where nothing was heard."""
        self.drifts = self.focused = False
        """Whether the samples showed oscillators, and whether only curved waves found `ϑ`."""
        self.notes = {(e.bs_index, e.ue_index): e.reason for e in estimates if not e.candidates}
        self._links: dict[tuple[int, int], tuple[jf.Link, list[jf.ChannelEstimate], FreeGains]] = {}
        for estimate in (estimate for estimate in estimates if estimate.candidates):
            pair, candidates = (estimate.bs_index, estimate.ue_index), list(estimate.candidates)
            link = steady = capture.link(*pair)
            self.gains[pair] = link.pilots.any(1)
            if reference := phase_reference(link, candidates[0]) if "transmissions" in possible else None:
                self.gains[pair] *= np.exp(1j * reference.phases)
                self.drifts, steady, candidates = True, reference.link, reference.candidates
            elif candidates[0].information is None:
                candidates = global_maxima(link)
            free = free_gain_paths(steady, candidates[0].vector, max_echoes if candidates[0].doubt else 0)
            self._links[pair] = link, candidates, free
        self.terms: list[LinkTerm] = []
        self.evidence: list[Evidence] = []
        self.scenes = self.search({})

    def search(self, values: dict[int, Array]) -> list[jf.Parameters]:
        """The scenes, best first, with the declared effects at their prior means or else at `values` by their place."""
        factors = jf.Factors.of(self.setup)
        for index, effect in enumerate(self.setup.effects):
            prior = prior_of(effect, self.setup)
            factors = effect.apply(factors, prior.at(values.get(index, prior.mean)), self.setup)
        found = {pair: self._of_link(*link, factors) for pair, link in self._links.items()}
        evidence = usable_links([evidence for _, evidence in found.values()])
        if not values:
            self.notes |= {pair: link.missing for pair, (_, link) in found.items() if not link.complete}
            self.evidence, self.terms = evidence, [found[link.bs, link.ue][0] for link in evidence]
        if not any(link.complete for link in evidence):
            if values:
                return []
            raise jf.EstimationError("; ".join(dict.fromkeys(self.notes.values())))
        hypotheses = sorted(scene_hypotheses(GeometryFit(self.setup, evidence)), key=lambda hypothesis: hypothesis.cost)
        return [option.point.scene for option in hypotheses if option.cost < hypotheses[0].cost + _HOPELESS][
            :_MAX_SCENES
        ]

    def _of_link(
        self, link: jf.Link, given: Sequence[jf.ChannelEstimate], free: FreeGains, factors: jf.Factors
    ) -> tuple[LinkTerm, Evidence]:
        samples, coupled = whitened(link), factors.scattering is not None and factors.scattering.any()
        model, fits = free.model_of(samples), free.fits
        scored, strongest = [], 0.0
        for found in fits:
            scan = RisScan(free, found, factors)
            peaks = scan.peaks(curved=self._may_curve)
            self.focused |= scan.focused
            strongest = max(strongest, peaks[0].score)
            scored += [(found.cost + scan.energy - score, np.array(place)) for score, place in peaks]
        vectors = [vector for _, vector in sorted(scored, key=lambda pair: pair[0])]
        strengths = np.minimum(fits[0].strengths[:2], [np.inf, strongest])
        direct, reflected, _ = presence(samples, strengths, np.inf)
        if not (coupled or given[0].doubt is jf.Doubt.MISFIT):
            # Two plane paths fit, and their own search sees further into the noise.
            direct, reflected, vectors = (
                given[0].direct_found,
                given[0].reflected_found,
                [c.vector for c in given] + vectors,
            )
        kept: list[Array] = []
        for vector in vectors:
            others = [other for other in kept if len(other) == len(vector)]
            if len(kept) < _MAX_CANDIDATES and all(self._lobes(link, vector, other) > _ROUGH / 4 for other in others):
                kept.append(vector)
        spreads = samples.widths * (_ROUGH + 1 / np.sqrt(np.repeat(np.maximum(strengths, 1), [3, 5])))
        candidates = [
            jf.ChannelEstimate.from_vector(
                vector,
                information=np.diag(np.pad(spreads**-2.0, (0, len(vector) - len(spreads)))),
                # Only the order counts: every one of them is to be fitted.
                log_likelihood=-MARGIN / 4 * rank / len(kept),
                direct_found=direct,
                reflected_found=reflected,
            )
            for rank, vector in enumerate(kept)
        ]
        return LinkTerm(model, direct, reflected, fits[0].paths.take(_ECHOES)), Evidence.of(link, candidates)

    def _lobes(self, link: jf.Link, first: Array, second: Array) -> float:
        samples, offset = whitened(link), first - second
        apart = abs(jf.model.wrap(offset[Channel.TWO_PATHS], samples.periods)) / samples.widths
        return float(max(apart.max(), abs(offset[Channel.ARRIVAL_COSINES]).max(initial=0)))
