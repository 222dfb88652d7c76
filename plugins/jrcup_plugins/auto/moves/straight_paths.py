"""The move that adds a RIS's line of sight which was missed."""

from collections.abc import Iterator

from jrcup_framework.toolkit import ModelFit, Move, PathSearch, signal_of, undetected_paths, with_first_path


def unheard_ris(fit: ModelFit) -> Iterator[Move]:
    """A weak RIS may show only once a strong path's echoes and effects are fitted."""
    search = PathSearch.of(fit)
    for path in undetected_paths(search)[:1]:
        if path.odds > 0:
            rays = path.added_to(search.rays)
            change = (
                None if path.is_near or path.arrival is not None else signal_of(fit, rays, rays.main_pairs().take([-1]))
            )
            yield Move("RIS", with_first_path(fit.model, search, path), new_paths=change)
