"""Moves that allow for an effect, exchange it for a rival, or drop it. Any effect can take part."""

from collections.abc import Iterator, Sequence

import attrs

import jrcup_framework as jf
from jrcup_framework.model import OF_BSS, has_chain_factors
from jrcup_framework.toolkit import (
    MARGIN,
    MEASURED,
    Effort,
    MeasuredGains,
    ModelFit,
    Move,
    can_fit_jumps,
    labelled,
    penalty_of_unknowns,
    traits_of,
)

from .waves import under_other_waves

_TRIAL = Effort(1.0, 6)


@attrs.frozen
class EffectMoves:
    """For one `family` of rival effects, of which the model holds at most one.

    Effects act in the order of `families`.
    """

    family: Sequence[jf.Effect]
    families: Sequence[Sequence[jf.Effect]]

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        model, setup = fit.model, fit.model.setup
        changes = traits_of(self.family[0], setup).changes
        if not _can_be_found(changes, setup):
            return
        held = [effect for effect in model.found_effects if traits_of(effect, setup).changes == changes]
        others = [effect for effect in model.found_effects if traits_of(effect, setup).changes != changes]
        is_measured = len(changes) == 1 and changes <= MEASURED and traits_of(self.family[0], setup).unknowns
        size = sum(traits_of(effect, setup).unknowns for effect in held)
        for option in [[], *([effect] for effect in self.family)]:
            unknowns = sum(traits_of(effect, setup).unknowns for effect in option)
            # Rivals without parameters are alike, so the first stands for all until it is kept and leaves a misfit.
            is_variant = option and not unknowns and (option[0] is not self.family[0] or held)
            if (is_variant and not (held and fit.noise.is_diffuse)) or repr(option) == repr(held):
                continue
            effects = self._in_order([*others, *option], setup)
            if is_measured:
                gains = MeasuredGains.of(fit)
                # No values gain more than all that is missed, so a rich effect is often not worth a start.
                needed = penalty_of_unknowns(unknowns) - penalty_of_unknowns(size) - MARGIN
                if unknowns <= size or gains.shows(min(changes), needed):
                    yield Move(changes, gains.started(min(changes), effects), effort=_TRIAL)
            elif option and not unknowns:
                for start, change in under_other_waves(fit, model.with_effects(effects, {})):
                    yield Move(changes, start, change, effort=_TRIAL)
            else:
                yield Move(changes, model.with_effects(effects, {}), effort=_TRIAL)

    def _in_order(self, found: Sequence[jf.Effect], setup: jf.Setup) -> dict[str, jf.Effect]:
        """The declared effects, and then these in the order of the families."""
        order = [traits_of(effect, setup).changes for effect in [*(family[0] for family in self.families), *found]]
        found = sorted(found, key=lambda effect: order.index(traits_of(effect, setup).changes))
        return labelled([*setup.effects, *found], ())


def _can_be_found(changes: frozenset[str], setup: jf.Setup) -> bool:
    """Whether an effect on these factors can be told from what the capture declares, and fitted with its antennas."""
    declared = {name for effect in setup.effects for name in traits_of(effect, setup).changes}
    # Oscillators add up, but there is only one wavefront.
    if not changes or changes & (declared - {"transmissions"}):
        return False
    if "packet_chains" in changes and not can_fit_jumps(setup):
        return False
    return has_chain_factors(setup) or not changes & OF_BSS
