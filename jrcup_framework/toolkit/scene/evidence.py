"""A link's candidates in the form that the geometry is fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.capture import Link
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.layout import OF_DIRECT_PATH, Channel
from ...model.reasons import missing_paths
from ..algebra import pick
from ..information import square_root, without_nuisance
from ..select.candidates import entries_within


class Evidence(NamedTuple):
    """A link's n candidates, best first, in the form that a scene is fitted to."""

    bs: int
    """The link's BS, counted from 0."""
    ue: int
    """The link's UE, counted from 0."""
    vectors: Array
    """(n, m) each candidate's first m = 8, 10, 14 or 20 entries of `Channel`."""
    roots: Array
    """(n, m, m) square roots of the information, with none on a path that was not found."""
    penalties: Array
    """(n,) the nats by which each candidate trails the best."""
    direct_found: bool
    """Whether the direct path was found."""
    reflected_found: bool
    """Whether the RIS's path was found."""
    doubt: str
    """Why the information cannot be trusted; empty if it can."""
    overlooked: "Evidence | None" = None
    """Aliases that fit about as well, but that the estimator did not give. They never supply the position."""
    ris: int = 0
    """With several RISs a link has one `Evidence` for each, and only the first holds the direct path."""

    @classmethod
    def of(cls, link: Link, candidates: Sequence[ChannelEstimate], top: float | None = None) -> "Evidence":
        """The evidence of candidates with information, best first. Penalties count from the log-likelihood `top`."""
        return cls.by_ris(link, candidates, top)[0]

    @classmethod
    def by_ris(cls, link: Link, candidates: Sequence[ChannelEstimate], top: float | None = None) -> list["Evidence"]:
        """The evidence for the first RIS, and for each further one that is heard. Each takes the others as unknown."""
        best, vector = candidates[0], candidates[0].vector
        top = best.log_likelihood if top is None else top
        if len(vector) == Channel.TWO_PATHS.stop and best.direct_found and best.reflected_found:
            candidates = [own for own in candidates if own.information.shape == best.information.shape]  # type: ignore[union-attr]
            vectors, roots = (
                np.array([own.vector for own in candidates]),
                square_root(np.array([own.information for own in candidates])),
            )
            penalties = np.array([top - own.log_likelihood for own in candidates])
            return [cls(link.bs_index, link.ue_index, vectors, roots, penalties, True, True, best.doubt)]
        riss, entries = entries_within(link.setup, best)
        candidates = [own for own in candidates if np.array_equal(own.entries, (riss, entries))]
        is_found = np.where(OF_DIRECT_PATH[entries], best.direct_found, (riss > 0) | best.reflected_found)
        information = np.array([own.information for own in candidates]) * np.outer(is_found, is_found)
        vectors, penalties = (
            np.array([own.vector for own in candidates]),
            top - np.array([own.log_likelihood for own in candidates]),
        )
        evidence = []
        for ris in np.unique(riss).tolist():
            own, order = riss == ris, np.argsort(riss != ris, kind="stable")
            # Candidates that differ only in another RIS's path are one here.
            rows = np.sort(np.unique(vectors[:, own], axis=0, return_index=True)[1])
            alone = pick(information[rows], order)
            alone = without_nuisance(alone, int((~own).sum())) if not own.all() else alone
            size = entries[own].max() + 1
            size = link.setup.channel_size if size > Channel.ARRIVAL_COSINES.stop else size
            places, roots = np.zeros((len(rows), size)), np.zeros((len(rows), size, size))
            places[:, entries[own]], roots[:, : own.sum(), entries[own]] = vectors[rows][:, own], square_root(alone)
            found = best.direct_found and not ris, best.reflected_found or bool(ris)
            evidence.append(
                cls(link.bs_index, link.ue_index, places, roots, penalties[rows], *found, best.doubt, ris=ris)
            )
        return evidence

    @property
    def complete(self) -> bool:
        """Whether both paths were found."""
        return self.direct_found and self.reflected_found

    @property
    def measurements(self) -> int:
        """How many numbers the link shows: a direction and a delay for each path, `ϑ` and the UE's range."""
        shown = self.roots[0].any(0)
        return int(shown.sum() - shown[Channel.ARRIVAL_COSINES].sum())

    @property
    def has_range(self) -> bool:
        """Whether it states the UE's range from the RIS."""
        return bool(self.roots[0, :, Channel.INCOMING_CURVATURE : Channel.ROLL].any())

    @property
    def missing(self) -> str:
        """A sentence on which of the two paths is absent; empty if neither is."""
        return missing_paths([self.direct_found, self.reflected_found])

    def misfits(self, implied: Array, periods: Array) -> Array:
        """(..., n) the squared distance of each candidate from implied parameters (..., 10), in its own metric."""
        size = min(self.vectors.shape[1], implied.shape[-1])
        # In periods and in place, as a search for starts asks for millions.
        rows, periods = implied.reshape(-1, implied.shape[-1])[:, :size], periods[:size]
        misses = (self.vectors[:, :size] / periods)[..., None] - (rows / periods).T
        misses -= np.rint(misses)
        misses = self.roots[..., :size] * periods @ misses
        return np.einsum("nmk,nmk->kn", misses, misses).reshape(*implied.shape[:-1], len(self.vectors))


def usable_links(links: Sequence[Evidence]) -> list[Evidence]:
    """The links that say something about a UE that can be placed: by a whole link, or by two direct paths."""
    placed = {link.ue for link in links if link.complete}
    placed |= {link.ue for link in links if sum(other.direct_found and other.ue == link.ue for other in links) > 1}
    return [link for link in links if link.ue in placed and link.measurements]
