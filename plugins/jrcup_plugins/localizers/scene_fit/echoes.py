"""Which echoes a link's fit should gain or lose."""

import numpy as np

from jrcup_framework.model import Place
from jrcup_framework.toolkit import LinkFit, LinkTerm, PathKind, Paths, Residual, lobes_apart

_OWN_MISFIT = 0.05
"""In resolution cells: an echo this near its line of sight in delay is more likely that path's misfit."""
_OTHER_DIRECTION = 0.5
"""In main lobes. One echo at the same delay may come from so far aside by chance; several are faulty chains."""
_DOMINANT = 100.0
"""Times the energy of the RIS's paths: the echoes of such a direct path, 20 dB down, are as strong as those."""
_KEPT_SHARE = 0.7
"""Of the nats that an echo had to bring: it stays while it has these, so that the search does not go in circles."""


def _shares(term: LinkTerm, found: LinkFit, residual: Residual, guarded: range) -> np.ndarray:
    """Each echo's nats over those that it needs, both counted from what it would take of noise."""
    fitted, transmissions = slice(term.heard.sum(), None), found.time.shape[1]
    places, kinds = found.paths.take(fitted)
    needed = [residual.threshold(kind, place[Place.DELAY], guarded) for place, kind in zip(places, kinds, strict=True)]
    of_noise = np.where(kinds == PathKind.STATIC, 1, transmissions)
    return (found.strengths[fitted] - of_noise) / (needed - of_noise)


def _guarded(term: LinkTerm, found: LinkFit, residual: Residual) -> range:
    """The lines of sight, once the link is known to have echoes."""
    return range(term.heard.sum() if (_shares(term, found, residual, range(0)) > _KEPT_SHARE).any() else 0)


def of_kind(paths: Paths, kind: PathKind | None) -> Paths:
    return paths if kind is None else paths.take(paths.kinds == kind)


def has_dominant_direct_path(term: LinkTerm, found: LinkFit) -> bool:
    static = found.paths.kinds == PathKind.STATIC
    return term.direct and bool(found.energies[0] > _DOMINANT * found.energies[~static].sum())


def echoes_with_more(term: LinkTerm, found: LinkFit, residual: Residual, kind: PathKind | None = None) -> Paths:
    """The fitted echoes, and the strongest new one of each kind, or of one `kind`."""
    count, more = term.heard.sum(), of_kind(residual.strongest_echoes(_guarded(term, found, residual))[0], kind)
    own, echoes = found.paths.take(slice(count)), found.paths.take(slice(count, None))

    def at_same_delay(paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        apart = lobes_apart(term.model.samples, paths.places[:, None], own.places)
        alike = (paths.kinds[:, None] == PathKind.STATIC) == (own.kinds == PathKind.STATIC)
        return alike & (apart[..., Place.DELAY] < _OWN_MISFIT), apart[..., Place.BS_COSINES].max(-1) > _OTHER_DIRECTION

    (same, aside), taken = at_same_delay(more), at_same_delay(echoes)[0].any(0)
    return echoes.joined(more.take(~(same & (taken | ~aside)).any(1)).first_of_each_kind())


def echoes_without_weakest(term: LinkTerm, found: LinkFit, residual: Residual) -> Paths:
    """The fitted echoes, each of the kind that its gains show, less the weakest if the other paths can explain it."""
    echoes = found.with_steady_paths_static(term.model.samples).take(slice(term.heard.sum(), None))
    shares = _shares(term, found, residual, _guarded(term, found, residual))
    return echoes.take((shares > shares.min(initial=np.inf)) | (shares >= _KEPT_SHARE))
