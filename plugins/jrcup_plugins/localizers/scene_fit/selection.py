"""Tries richer models where the residual asks for them, and keeps the simplest that fits."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array
from jrcup_framework.toolkit import (
    MARGIN,
    LinkFit,
    LinkTerm,
    PathKind,
    Paths,
    Residual,
    SceneFit,
    SceneModel,
    changed_factors,
    following,
    labelled,
    noise_ceiling,
    prior_of,
)

from .echoes import echoes_with_more, echoes_without_weakest, has_dominant_direct_path, of_kind
from .starts import Search, Starts

_WITHOUT_PARAMETERS = 4.0
"""The nats that an effect without parameters must gain.

Where it is absent its gain is normal with mean −D and variance 2D, so whatever D is, it passes one time in 400.
"""
_WAVES, _REFUTED = {"wavefront", "frequencies"}, 2.0
"""Real waves have both curvature and squint. Once one is found, the other stays unless it loses this many nats.

Most of what it does may be taken up by the position, so it can bias a fix by more than the residual shows.
"""
_SAME_NOISE = 0.015
"""The relative change of the noise's amplitude that is not worth a new fit."""
_FOLLOWS = 0.1
"""In rad: an oscillator's model that misses the measured phases by less is good enough to start from."""
_RETRIES = 2
"""How often a new echo may only replace another before the search for them ends."""
_FEW_PARAMETERS, _OTHER_STARTS = 2, (-1.0, 1.0, -0.5, 0.5, -2.0, 2.0, -1.5, 1.5)
"""An effect with so few parameters is also started this many standard deviations from its prior's mean."""
_TRIAL_ITERATIONS = 5
"""A model that has not beaten the one before in so many steps is dropped."""
_LAST_STEP = 1.0
"""A step that promises fewer nats is left to the fit of the geometry, which need not go back to the samples."""
_DIRECT_NATS = 15.0
"""What a direct path that the search missed must bring. Noise does so at one place once in three million times."""
_BEFORE_ECHOES = 0.02
"""While echoes are left, any effect explains a little of them. One that explains less than this waits for them."""
_FOLLOWED = 6
"""Among echoes, scenes that trail far are followed only while they are among so many of the best."""
_NONE = -1


class Selection:
    """`fits` are the distinct scenes that may still be the answer under `model`, best first.

    A family lists rival effects for one cause, simplest first, such as a frequency offset and then a phase for each
    packet. The model holds at most one effect of each. Costs are negative log-likelihoods, in nats.
    """

    def __init__(self, starts: Starts, search: Search, families: Sequence[Sequence[jf.Effect]]) -> None:
        self._starts, self._search, self._setup = starts, search, starts.setup
        declared = {name for effect in self._setup.effects for name in changed_factors(effect, self._setup)}
        changes = [changed_factors(family[0], self._setup) for family in families]
        # Oscillators add up, but there is only one wavefront.
        undeclared = [not own & (declared - {"transmissions"}) for own in changes]
        self._families, self._changes = list(compress(families, undeclared)), list(compress(changes, undeclared))
        self._chosen = [_NONE] * len(self._families)
        """For each family, the index of its effect in the model."""
        self._tested: set[int] = set()
        """The family whose effect was the last change to the model, and so has just proved its worth."""
        self._gains = starts.gains
        for index, own in enumerate(self._changes):
            if (search.focused or search.needs_curvature) and "wavefront" in own:
                self._chosen[index] = 0
            while starts.drifts and "transmissions" in own and self._chosen[index] + 1 < len(self._families[index]):
                if following(self._effects(self._chosen), self._setup, self._gains)[1] < _FOLLOWS:
                    break
                self._chosen[index] += 1
        self.model = SceneModel(self._setup, search.terms, self._effects(self._chosen))
        self._slack = np.inf
        """Twice the nats of misfit that are left. It is zero once the residual looks like noise."""
        self.fits = self._fitted(self.model, search.scenes, new_effects=True, max_iterations=_TRIAL_ITERATIONS)
        self._renew_noise()

    def run(self, max_echoes: int) -> None:
        """Adds effects, missed direct paths and echoes while they help, then drops those that no longer do."""
        self._restart()
        cautious = bool(max_echoes) and any(misfit.cause is jf.Doubt.ECHOES for misfit in self.misfits)
        self._add_effects(_BEFORE_ECHOES * cautious)
        if max_echoes and self._slack and any(has_dominant_direct_path(*link[:2]) for link in self.per_link()):
            self._static_paths_first(max_echoes)
        self._prune_echoes()
        self._add_direct_paths()
        for _ in range(2):
            if not (max_echoes and (self._add_echoes(max_echoes) or cautious)):
                break
            self._add_effects()
            cautious = False
        self._drop_effects()
        self._prune_echoes()
        # Noiseless samples lower the noise with every fit.
        for _ in range(4):
            if not self._renew_noise():
                break

    def _effects(self, chosen: Sequence[int]) -> dict[str, jf.Effect]:
        tried = [family[index] for family, index in zip(self._families, chosen, strict=True) if index != _NONE]
        return labelled([*self._setup.effects, *tried], jf.registered(jf.Effect.kind))

    def _fitted(
        self,
        model: SceneModel,
        starts: Sequence[Mapping[str, Array]],
        give_up: float = np.inf,
        *,
        new_effects: bool = False,
        **options: Any,
    ) -> list[SceneFit]:
        phases = following(model.effects, self._setup, self._gains)[0] if new_effects and self._gains.imag.any() else {}
        return model.best_fits(
            [{**start, **phases} for start in starts],
            2 * MARGIN + self._slack,
            give_up,
            tolerance=_LAST_STEP,
            **options,
        )

    def _renew_noise(self) -> bool:
        """Takes the noise from the best fit's residual, and looks at what is left. Returns whether it changed."""
        detail, terms = self.fits[0].detail, []
        changed = False
        for term, found in zip(self.model.links, detail.links, strict=True):
            renewed = term.model.with_noise_of(found, detail.factors)
            changed |= not term.model.noise.is_near(renewed.noise, _SAME_NOISE)
            terms.append(term._replace(model=renewed))
        if changed or not self.fits[0].fit.converged:
            self.model = self.model.changed(links=terms)
            self._update_misfits()
            self.fits = self._fitted(self.model, [found.values for found in self.fits])
        self._update_misfits()
        return changed

    def _update_misfits(self) -> None:
        detail = self.fits[0].detail
        self.residuals = [
            Residual(term.model, found, detail.factors)
            for term, found in zip(self.model.links, detail.links, strict=True)
        ]
        self.misfits = [
            residual.misfit(range(term.heard.sum()))
            for term, residual in zip(self.model.links, self.residuals, strict=True)
        ]
        # What the model leaves unexplained, a better one may give to any of the scenes.
        self._slack = 2 * sum(misfit.nats for misfit in self.misfits)
        if (detail.factors.transmissions != 1).any():
            self._gains = np.where(self._starts.gains == 0, 0, detail.factors.transmissions)

    def _restart(self) -> None:
        """A declared effect that bends the RIS's response may need a better start than its prior's mean."""
        for index, (label, effect) in enumerate(self._effects([_NONE] * len(self._families)).items()):
            prior = prior_of(effect, self._setup)
            spreads: Array | list[Array] = (
                np.diag(np.where(np.isinf(prior.std), prior.scale, prior.std))[prior.free]
                if prior.free.sum() <= _FEW_PARAMETERS
                else []
            )
            for vector in (prior.mean + distance * spread for distance in _OTHER_STARTS for spread in spreads):
                if not self._slack:
                    return
                if changed_factors(effect, self._setup) & {"profiles", "elements", "scattering"}:
                    values = {f"{label}.{name}": value for name, value in prior.at(vector).items()}
                    try:
                        scenes = self._starts.search({index: vector}).scenes
                    except jf.EstimationError:
                        continue
                    starts = [{**self.fits[0].values, **scene, **values} for scene in scenes]
                    self.fits = self._fitted(self.model, [found.values for found in self.fits] + starts)
                    self._renew_noise()

    def _needed(self, simpler: SceneModel, richer: SceneModel) -> float:
        """The nats that the richer model gains by chance only rarely."""
        extra = int(richer.start.free.sum() - simpler.start.free.sum())
        return noise_ceiling(extra / 2, 1) if extra > 0 else _WITHOUT_PARAMETERS

    def _try(self, changes: Mapping[int, int], share: float = 0.0) -> bool:
        """Moves families to others of their effects, or to none, if that also gains this `share` of the misfit."""
        chosen = [changes.get(family, index) for family, index in enumerate(self._chosen)]
        model = self.model.changed(effects=self._effects(chosen))
        richer = chosen > self._chosen  # The families of one try all move the same way.
        allowed_rise = -self._needed(self.model, model) if richer else self._needed(model, self.model)
        waves = [family for family, own in enumerate(self._changes) if own <= _WAVES]
        others = [family for family in waves if family not in changes and chosen[family] != _NONE]
        if others and all(family in waves and _NONE in (chosen[family], self._chosen[family]) for family in changes):
            allowed_rise = _REFUTED if richer else -_REFUTED
        starts, limit = [found.values for found in self.fits], self.fits[0].cost + allowed_rise - share * self._slack
        drifts = any("transmissions" in self._changes[family] for family in changes)
        fits = self._fitted(model, starts, limit, new_effects=drifts, max_iterations=_TRIAL_ITERATIONS)
        if not fits or fits[0].cost > limit:
            return False
        self._chosen, self.model, self.fits = chosen, model, fits
        self._tested = set(changes) if len(changes) == 1 else set()
        self._renew_noise()
        return True

    def _add_effects(self, share: float = 0.0) -> None:
        """The simplest effect of every family first, as each is judged best with the others' misfit gone."""
        fixed = [[not prior_of(effect, self._setup).free.any() for effect in family] for family in self._families]
        # Effects without parameters cannot overfit, and real waves bring them all at once.
        together = {family: 0 for family, own in enumerate(fixed) if own[0] and self._chosen[family] == _NONE}
        if self._slack and len(together) > 1:
            self._try(together, share)
        for index in range(max(map(len, self._families), default=0)):
            for family, effects in enumerate(self._families):
                if self._chosen[family] < index < len(effects):
                    hinted = self._chosen[family] == index - 1 if fixed[family][index] else self._starts.drifts
                    if hinted or self._slack:
                        self._try({family: index}, share)

    def _drop_effects(self) -> None:
        """An effect that was kept while others were missing may have stood in for them."""
        for family in range(len(self._families)):
            simplest = 0 if self._search.needs_curvature and "wavefront" in self._changes[family] else _NONE
            while family not in self._tested and self._chosen[family] > simplest:
                if not self._try({family: self._chosen[family] - 1}):
                    break
                self._tested = set()

    def _add_direct_paths(self) -> None:
        """Once the scene is known, a direct path shows even under a RIS's path, or too weak for a search."""
        for index, term in enumerate(self.model.links):
            if not term.direct:
                terms = [*self.model.links]
                terms[index] = term._replace(direct=True)
                model, limit = self.model.changed(links=terms), self.fits[0].cost - _DIRECT_NATS
                fits = self._fitted(
                    model, [found.values for found in self.fits], limit, max_iterations=_TRIAL_ITERATIONS
                )
                if fits[0].cost < limit:
                    self.model, self.fits = model, fits
                    self._renew_noise()

    def _static_paths_first(self, max_echoes: int) -> None:
        """What a dominant direct path's echoes and effects leave would drag the RIS's paths from their places.

        So those are fitted without the RIS's echoes, and then the scene starts again from where the search put it.
        """
        self._with_echoes([of_kind(term.echoes, PathKind.STATIC) for term in self.model.links])
        for _ in range(2):
            added = self._add_echoes(max_echoes, PathKind.STATIC)
            self._add_effects()
            if not added:
                break
        echoes = [
            of_kind(now.echoes, PathKind.STATIC).joined(of_kind(first.echoes, PathKind.FREE_GAINS))
            for now, first in zip(self.model.links, self._search.terms, strict=True)
        ]
        self._with_echoes(echoes, [{**self.fits[0].values, **scene} for scene in self._search.scenes[:_FOLLOWED]])

    def _with_echoes(self, echoes: Sequence[Paths], more_starts: Sequence[dict[str, Array]] = ()) -> None:
        terms = [term._replace(echoes=own) for term, own in zip(self.model.links, echoes, strict=True)]
        places = {term.name: term.echoes.places for term in terms}
        self.model = self.model.changed(links=terms)
        rivals = sum(found.cost < self.fits[0].cost + 2 * MARGIN for found in self.fits)
        starts = [*(found.values for found in self.fits[: max(rivals, _FOLLOWED)]), *more_starts]
        self.fits = self._fitted(self.model, [values | places for values in starts])
        self._renew_noise()

    def per_link(self) -> Iterator[tuple[LinkTerm, LinkFit, Residual]]:
        return zip(self.model.links, self.fits[0].detail.links, self.residuals, strict=True)

    def _add_echoes(self, max_echoes: int, kind: PathKind | None = None) -> bool:
        """While one stands out. Returns whether any was added."""
        counts = [[len(term.echoes.kinds) for term in self.model.links]]
        while len(counts) <= 2 * max_echoes and counts.count(counts[-1]) <= _RETRIES:
            echoes = [echoes_with_more(*link, kind).take(slice(max_echoes)) for link in self.per_link()]
            if [len(own.kinds) for own in echoes] == counts[-1]:
                break
            self._with_echoes(echoes)
            self._prune_echoes()
            self._tested = set()
            counts.append([len(term.echoes.kinds) for term in self.model.links])
        return counts[-1] != counts[0]

    def _prune_echoes(self) -> None:
        while True:
            echoes = [echoes_without_weakest(*link) for link in self.per_link()]
            if all(
                np.array_equal(own.kinds, term.echoes.kinds) for own, term in zip(echoes, self.model.links, strict=True)
            ):
                return
            self._with_echoes(echoes)
