"""Which candidates of a capture belong to a track, and whether they fit it as it is, after a turn, or after a jump."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import attrs
import numpy as np

from jrcup_framework import Solution
from jrcup_framework.model import NO_RIS, SPEED_OF_LIGHT, Array, Seen, turned, wrap
from jrcup_framework.toolkit import (
    MARGIN,
    Chain,
    Evidence,
    StateSpace,
    Step,
    Walk,
    energy,
    fit_walk,
    flat_entries,
    noise_ceiling,
    transitions_of,
)

_TURN = 2.0
"""In m/s: a sharp turn changes the velocity by about this, or by the UE's whole speed if that is more."""
JUMP = 30.0
"""In m: how far from its track a UE may be found again."""
_PRICE_OF_A_TURN, _PRICE_OF_A_JUMP = MARGIN / 2, 3 * MARGIN / 4
"""In nats. Both are rare, and a capture is explained more easily after either."""


class Expectation(NamedTuple):
    """What a track holds before a capture."""

    space: StateSpace
    belief: Array
    state: Array
    is_lost: Array
    """(n,) marks the entries of the state that have no value."""
    blank: Step
    """The step that uses none of the capture's links."""
    process_noise: Array

    @property
    def predicted(self) -> Array:
        return self.space.moved(self.state, self.blank.interval)

    def fitted(self, step: Step, start: Array, give_up: float = np.inf) -> Walk:
        states = np.array([np.where(self.is_lost, start, self.state), start])
        return fit_walk(self.space, self.belief, [step], states, self.process_noise, give_up=give_up)

    def belief_after(self, step: Step) -> Array:
        """From the motion alone."""
        transitions = transitions_of(self.space, [step], self.process_noise)
        return Chain(self.belief, transitions, np.zeros((1, 0, self.space.size + 1))).beliefs[-1]

    def motions(self, *, may_jump: bool) -> Iterator[Step]:
        """The blank step as it is, after a sharp turn, and after a jump."""
        turn = max(_TURN**2, float(energy(self.state[self.space.velocities].reshape(-1, 3)).max()))
        yield self.blank
        yield attrs.evolve(self.blank, turn=turn, credit=-_PRICE_OF_A_TURN)
        if may_jump:
            yield attrs.evolve(self.blank, turn=turn, jump=JUMP**2, credit=-_PRICE_OF_A_JUMP, contradicts=True)

    def started_at(self, solution: Solution) -> Array:
        """The prediction, with the UEs and all that is lost as a capture's own solution has them."""
        alone = self.space.state_of(solution.parameters(self.space.setup).vector)
        is_taken = self.is_lost.copy()
        is_taken[self.space.own], is_taken[self.space.rates] = True, False
        return np.where(is_taken & np.isfinite(alone), alone, self.predicted)


def explained(
    expected: Expectation, links: Sequence[Evidence], solutions: Sequence[Solution], *, may_jump: bool
) -> tuple[Step, Walk] | None:
    """The step that explains most of the capture's lines of sight within their noise; None if it cannot explain any.

    The `solutions` of this capture alone are further places to start from.
    """
    used = list(links)
    while used:
        worst = None
        for step, start in _attempts(expected, used, solutions, may_jump=may_jump):
            gate = noise_ceiling(sum(link.measurements for link in step.links) / 2, 1)
            if (walk := expected.fitted(step, start, gate)).cost < gate:
                left_out = len(links) - len(step.links)
                note = f"{left_out} of {len(links)} links do not fit the track, and are left out"
                return attrs.evolve(step, note=note) if left_out else step, walk
            parts = np.split(walk.residuals[0], np.cumsum([len(link.paths) for link in step.links]))[:-1]
            worst = worst or step.links[int(np.argmax([energy(part) for part in parts]))]
        if worst is None:
            return None
        used = [link for link in used if link.pair != worst.pair]
    return None


def _attempts(
    expected: Expectation, links: Sequence[Evidence], solutions: Sequence[Solution], *, may_jump: bool
) -> Iterator[tuple[Step, Array]]:
    """Steps, each with the state to start from, in the order of their likelihood."""
    space, (plain, *sudden) = expected.space, expected.motions(may_jump=may_jump)
    placed = _placed(space, links, expected.is_lost)
    is_new = sum(len(link.paths) for link in placed) < sum(len(link.paths) for link in links)
    if placed and not (is_new and solutions):
        start = _aligned(space, placed, expected.predicted)
        for step in (plain, sudden[0]):
            chosen = _likeliest(expected, placed, step, start)
            yield _with_links(space, step, chosen), _aligned(space, chosen, start)
    for step, solution in product([plain, *sudden[1:]] if is_new else sudden, solutions):
        alone, start = space.state_of(solution.parameters(space.setup).vector), expected.started_at(solution)
        if known := _placed(space, links, expected.is_lost & ~np.isfinite(alone)):
            at = np.where(np.isfinite(alone), alone, start)[None]
            implied = (space.straight(at, flat_entries(space, link)[None], slopes=False)[0][0] for link in known)
            chosen = [link.only([link.nearest(values)[0]]) for link, values in zip(known, implied, strict=True)]
            yield _with_links(space, step, chosen), _aligned(space, chosen, start)


def _placed(space: StateSpace, links: Sequence[Evidence], is_lost: Array) -> list[Evidence]:
    """The paths whose devices have a place at which their geometry can be linearised."""
    scene = space.scene_of(np.where(is_lost, np.nan, 0.0))
    has_bs, has_ue, has_ris = (np.isfinite(scene[f"{name}_positions"].sum(1)) for name in ("bs", "ue", "ris"))
    placed = []
    for link in (link for link in links if has_bs[link.pair[0]] and has_ue[link.pair[1]]):
        known = np.flatnonzero(
            [route.ris == NO_RIS or has_ris[space.setup.face_owners[route.ris]] for route in link.routes]
        )
        if len(known):
            placed.append(link if len(known) == len(link.routes) else link.take(known))
    return placed


def _aligned(space: StateSpace, links: Sequence[Evidence], state: Array) -> Array:
    """With each UE's clock and array set to the first candidates, as both may change at will between captures."""
    state, is_open = state.copy(), not (space.has_clock_model and state[space.biases].all())
    for link in reversed(links) if is_open and not space.setup.monostatic else ():
        for row in np.flatnonzero(link.entries == Seen.DELAY)[:1]:
            implied = space.straight(state[None], flat_entries(space, link)[None, [row]], slopes=False)[0][0, 0]
            bias = space.biases.start + link.pair[1]
            state[bias] = (
                wrap(state[bias] / SPEED_OF_LIGHT + link.vectors[0, row] - implied, link.periods[row]) * SPEED_OF_LIGHT
            )
    if "ue_orientations" not in space.scene:
        return state
    routes, seen = (
        [route for link in links for route in link.routes],
        np.concatenate([link.by_path() for link in links]),
    )
    is_heading = np.isin(np.arange(len(space.scene.free)), space.scene.index("ue_orientations"))
    state[space.own] = space.state_of(turned(space.setup, space.scene_of(state), routes, seen, is_heading).vector)[
        space.own
    ]
    return state


def _likeliest(expected: Expectation, links: Sequence[Evidence], step: Step, start: Array) -> list[Evidence]:
    """Each link with the candidate that best continues the track, within the uncertainty of the prediction."""
    if all(len(link.penalties) == 1 for link in links):
        return list(links)
    space, belief, chosen = expected.space, expected.belief_after(step), []
    for link in links:
        (implied,), (slopes,) = space.straight(start[None], flat_entries(space, link)[None])
        sums = wrap(link.vectors - implied, link.periods) + slopes @ start
        rows = np.concatenate([link.roots @ slopes, link.roots @ sums[..., None]], -1)
        misses = np.linalg.qr(np.hstack([np.broadcast_to(belief, (len(rows), *belief.shape)), rows])).R[:, -1, -1]
        chosen.append(link.only([(misses**2 / 2 + link.penalties).argmin()]))
    return chosen


def _with_links(space: StateSpace, step: Step, links: Sequence[Evidence]) -> Step:
    credit = sum(noise_ceiling(link.measurements / 2, 1) - link.penalties[0] for link in links)
    of_each_ue = (not space.has_clock_model and not space.setup.monostatic) + 3 * ("ue_orientations" in space.scene)
    spare = sum(link.measurements for link in links) - of_each_ue * len({link.pair[1] for link in links})
    return attrs.evolve(step, links=links, credit=step.credit + credit, usual_cost=max(spare, 0) / 2)
