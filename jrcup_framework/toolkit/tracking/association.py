"""Which candidates of a capture belong to a track, and whether they fit it as it is, after a turn, or not at all."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, wrap
from ...model.headings import Sighting, with_headings
from ...model.layout import Channel
from ...model.scene import Solution
from ..algebra import energy
from ..chance import MARGIN, noise_ceiling
from .chain import Chain
from .observation import Observation
from .state import Reading, StateSpace
from .walk import Step, Walk, fit_walk, transitions_of

_TURN = 2.0
"""In m/s: a sharp turn changes the velocity by about this, or by the UE's whole speed if that is more."""
_JUMP = 30.0
"""In m: how far from its track a UE may be found again."""
_PRICE_OF_A_TURN = MARGIN / 2
"""In nats. Sharp turns are rare, and a capture is explained more easily after one."""


class Expectation(NamedTuple):
    """What a track holds before a capture."""

    space: StateSpace
    belief: Array
    state: Array
    is_lost: Array
    """(n,) marks the entries of the state that have no value."""
    interval: float
    process_noise: Array


def coasted(expected: Expectation, observation: Observation, note: str) -> tuple[Step, Walk]:
    """The step that uses none of the capture's links."""
    step = Step(expected.interval, expected.space.blank(observation.told), note=note)
    return step, _fitted(expected, step, expected.space.moved(expected.state, expected.interval))


def explained(
    expected: Expectation, observation: Observation, solutions: Sequence[Solution], *, may_jump: bool
) -> tuple[Step, Walk] | None:
    """The step that explains most of the capture's links within their noise; None if it cannot explain any.

    The `solutions` of this capture alone are further places to start from.
    """
    used = list(range(len(observation.links)))
    while used:
        worst = None
        for step, start, links in _attempts(expected, observation, used, solutions, may_jump):
            gate = noise_ceiling(sum(observation.links[own].measurements for own in links) / 2, 1)
            if (walk := _fitted(expected, step, start, gate)).cost < gate:
                left_out = len(observation.links) - len(links)
                note = f"{left_out} of {len(observation.links)} links do not fit the track, and are left out"
                return step._replace(note=note * bool(left_out)), walk
            by_link = energy(walk.residuals[0, : step.reading.vectors.size].reshape(step.reading.vectors.shape))
            worst = (
                max(links, key=lambda own: by_link[_row(expected.space, observation, own)]) if worst is None else worst
            )
        if worst is None:
            return None
        used.remove(worst)
    return None


def _fitted(expected: Expectation, step: Step, start: Array, give_up: float = np.inf) -> Walk:
    space, before = expected.space, np.where(expected.is_lost, start, expected.state)
    return fit_walk(space, expected.belief, [step], np.array([before, start]), expected.process_noise, give_up=give_up)


def _row(space: StateSpace, observation: Observation, index: int) -> int:
    link = observation.links[index]
    return space.links.index((link.bs, link.ue, link.ris))


def _attempts(
    expected: Expectation, observation: Observation, used: list[int], solutions: Sequence[Solution], may_jump: bool
) -> Iterator[tuple[Step, Array, list[int]]]:
    """Steps, each with the state to start from and the links that it uses, in the order of their likelihood."""
    space, predicted = expected.space, expected.space.moved(expected.state, expected.interval)
    turn = max(_TURN**2, float(energy(predicted[space.velocities].reshape(-1, 3)).max()))
    placed = _placed(space, observation, used, expected.is_lost)
    if placed == used or (placed and not solutions):
        start, first = _with_measured_biases(space, observation, placed, predicted), dict.fromkeys(placed, 0)
        for own in (0.0, turn):
            step = Step(expected.interval, space.blank(observation.told), turn=own)
            choice = _likeliest(expected, observation, placed, step, _turned(space, observation, first, start))
            yield _with_links(space, observation, step, choice), _turned(space, observation, choice, start), placed
    for solution in solutions:
        alone = space.state_of(solution.vector)
        alone = _turned(space, observation, dict.fromkeys(used, 0), alone)
        is_taken = expected.is_lost.copy()
        is_taken[space.own] = True
        is_taken &= np.isfinite(alone)
        is_taken[space.rates] = False
        if links := _placed(space, observation, used, expected.is_lost & ~is_taken):
            start = np.where(is_taken, alone, predicted)
            choice = _nearest(space, observation, links, np.where(np.isfinite(alone), alone, start))
            is_new = placed != used
            step = Step(
                expected.interval, space.blank(observation.told), turn=turn * (not is_new), jump=_JUMP**2 * may_jump
            )
            yield _with_links(space, observation, step, choice), _turned(space, observation, choice, start), links


def _placed(space: StateSpace, observation: Observation, used: list[int], is_lost: Array) -> list[int]:
    """The links whose devices have a place at which their geometry can be linearised."""
    scene = space.scene_of(np.where(is_lost, np.nan, 0.0))
    has_ue, has_ris = (np.isfinite(scene[name].sum(1)) for name in ("ue_positions", "ris_positions"))
    links = observation.links
    return [
        own for own in used if has_ue[links[own].ue] and (has_ris[links[own].ris] or not links[own].reflected_found)
    ]


def _size(observation: Observation) -> int:
    return max(link.vectors.shape[1] for link in observation.links)


def _with_measured_biases(space: StateSpace, observation: Observation, used: list[int], state: Array) -> Array:
    """Delays are known only modulo their period, so a bias of its own must start near the capture's."""
    if space.has_clock_model and state[space.biases].all():
        return state
    assert observation.periods is not None
    implied, state = space.geometry(state, Channel.TWO_PATHS.stop).parameters, state.copy()
    biases = state[space.biases].copy()
    for index in reversed(used):
        link = observation.links[index]
        entry = Channel.DIRECT_DELAY if link.direct_found else Channel.REFLECTED_DELAY
        shift = link.vectors[0, entry] - implied[_row(space, observation, index), entry]
        period = observation.periods[index, entry] * SPEED_OF_LIGHT
        state[space.biases.start + link.ue] = wrap(biases[link.ue] + shift * SPEED_OF_LIGHT, period)
    return state


def _turned(space: StateSpace, observation: Observation, choice: dict[int, int], state: Array) -> Array:
    """With each UE's array turned to where it sees the chosen candidates, as it may turn at will between captures."""
    if not len(state[space.headings]):
        return state
    links = ((observation.links[index], candidate) for index, candidate in choice.items())
    sightings = [
        Sighting(own.bs, own.ue, own.ris, own.vectors[n], own.direct_found, own.reflected_found) for own, n in links
    ]
    turned = state.copy()
    turned[space.headings] = with_headings(space.setup, space.scene_of(state), sightings)["ue_orientations"].ravel()
    return turned


def _likeliest(
    expected: Expectation, observation: Observation, used: list[int], step: Step, start: Array
) -> dict[int, int]:
    """For each link, the candidate that best continues the track, within the uncertainty of the prediction."""
    space, choice = expected.space, dict.fromkeys(used, 0)
    if all(len(observation.links[own].penalties) == 1 for own in used):
        return choice
    assert observation.periods is not None
    transitions = transitions_of(space, [step], expected.process_noise)
    belief = Chain(expected.belief, transitions, np.zeros((1, 0, space.size + 1))).beliefs[-1]
    implied, slopes, _ = space.geometry(start, _size(observation))
    for index in used:
        link, row = observation.links[index], _row(space, observation, index)
        own = slice(link.vectors.shape[1])
        sums = wrap(link.vectors - implied[row, own], observation.periods[index, own]) + slopes[row, own] @ start
        rows = np.concatenate([link.roots @ slopes[row, own], link.roots @ sums[..., None]], -1)
        misses = np.linalg.qr(np.hstack([np.broadcast_to(belief, (len(rows), *belief.shape)), rows])).R[:, -1, -1]
        choice[index] = int((misses**2 / 2 + link.penalties).argmin())
    return choice


def _nearest(space: StateSpace, observation: Observation, used: list[int], state: Array) -> dict[int, int]:
    """For each link, the candidate that a solution rests on."""
    assert observation.periods is not None
    implied, choice = space.geometry(state, _size(observation)).parameters, {}
    for index in used:
        link = observation.links[index]
        misfits = link.misfits(implied[_row(space, observation, index)], observation.periods[index])
        choice[index] = int((misfits / 2 + link.penalties).argmin())
    return choice


def _with_links(space: StateSpace, observation: Observation, step: Step, choice: dict[int, int]) -> Step:
    assert observation.periods is not None
    reading: Reading = space.blank(observation.told, size := _size(observation))
    credit = -_PRICE_OF_A_TURN * bool(step.turn)
    for index, candidate in choice.items():
        link, row = observation.links[index], _row(space, observation, index)
        own = slice(link.vectors.shape[1])
        reading.vectors[row, own], reading.roots[row, own, own] = link.vectors[candidate], link.roots[candidate]
        reading.periods[row] = observation.periods[index, :size]
        credit += noise_ceiling(link.measurements / 2, 1) - link.penalties[candidate]
    links = [observation.links[index] for index in choice]
    of_each_ue = (not space.has_clock_model) + 3 * (size > Channel.CURVED_SIZE)
    unknowns = of_each_ue * len({link.ue for link in links})
    return step._replace(
        reading=reading, credit=credit, usual_cost=(sum(own.measurements for own in links) - unknowns) / 2
    )
