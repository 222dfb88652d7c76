"""`calibrate`: from captures to a calibration that is checked at places that it left out."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import attrs
import numpy as np

from ..errors import EstimationError, InputError, unknown_name
from ..io.captures import load_capture
from ..io.files import PathLike
from ..model.capture import Capture
from ..model.fields import Array
from ..model.geometry import rotation_matrix
from ..model.layout import Channel
from ..model.parameters import Parameters
from ..model.setup import Setup
from ..pipeline import pipeline
from ..toolkit.chance import AMBIGUITY_MARGIN
from .first_paths import Rough, is_cluttered, rough_chains, rough_paths, spread
from .hardware import Hardware
from .maps import with_learnt_map
from .observations import Visit
from .poses import shared_parameters
from .record import Calibration, HeldOut, blank_calibration, difference, identity
from .rounds import Rounds, Steps
from .starts import rough_poses, same_pose, visit_of

PARTS = ("pose", "delay", "chains", "states", "elements", "profiles", "band", "clutter", "map")
_LEAST_CAPTURES = 3
_MAX_CHECKED, _SAME_HEIGHT = 100, 0.01
_LOST_DIRECT = 0.25
"""In main lobes: a path that scatters by more is often another one."""
_NOTHING_FITS = 0.8
"""Of the RIS path's energy, at places that were left out."""
_MISLABELLED = (
    "neither path comes from where the survey puts the UE; check that each known_ue_position_m belongs to its capture, "
    "and the BS's pose"
)


def calibrate(
    captures: Iterable[Capture | PathLike], *, learn: Collection[str] | None = None, progress: bool = False
) -> Calibration:
    """Learns what stays fixed over captures of one set-up. Those with `known_ue_positions` are surveyed.

    Args:
        captures: Or their files.
        learn: Some of "delay", "chains", "states", "elements", "profiles", "band", "clutter" and "map". By default each
            is learnt if it helps at captures that were left out. A "pose" that is not exact is always learnt.
        progress: Shows a bar.
    """
    named = None if learn is None else {learn} if isinstance(learn, str) else set(learn)
    for name in sorted((named or set()) - set(PARTS)):
        raise unknown_name("part to learn", name, PARTS)
    left_out: dict[str, str] = {}
    with _steps(progress) as steps:
        loaded = _loaded(captures)
        _check_parts(named or set(), next(iter(loaded.values())).setup)
        if (first := next(iter(loaded.values())).setup).paths_only or not first.ris_count:
            return _map_alone(list(loaded.values()), named, steps)
        chains = rough_chains(list(loaded.values())) if named is None or "chains" in named else None
        hardware, roughs = Hardware(chain_gains=chains), []
        if is_cluttered(list(loaded.values()), hardware) if named is None else "clutter" in named:
            hardware = attrs.evolve(hardware, without_static=True)
        for name in steps(list(loaded), "Paths"):
            try:
                roughs.append(rough_paths(name, loaded[name], hardware))
            except EstimationError as error:
                left_out[name] = str(error)
        _require_enough(len(roughs), left_out)
        rounds = _from_best_pose(roughs, hardware, named, steps, left_out)
        _check_one_pose(rounds)
        for index in np.flatnonzero(rounds.excluded).tolist():
            left_out[rounds.visits[index].name] = _disagreement(rounds, index)
        _require_enough(int((~rounds.excluded).sum()), left_out)
        whole = _calibration(rounds, rounds.hardware, rounds.shared.fit.scene, left_out)
        has_echoes = sum(any(link.rays.has_echoes for link in visit.links) for visit in rounds.visits) > 1
        if (named is None or "map" in named) and has_echoes and not rounds.hardware.without_static:
            used = [loaded[visit.name] for visit in compress(rounds.visits, ~rounds.excluded)]
            whole = with_learnt_map(whole, used, rounds.shared.fit.scene, steps)
        return attrs.evolve(whole, held_out=_held_out(rounds, steps))


def _map_alone(captures: Sequence[Capture], named: set[str] | None, steps: Steps) -> Calibration:
    """For captures without a RIS, or without samples."""
    if others := (named or set()) - {"map", "pose"}:
        raise InputError(f"{', '.join(sorted(others))} cannot be learnt without samples of a RIS; only the map can")
    setup = captures[0].setup
    shared = shared_parameters(setup, 0, {})
    told = blank_calibration(setup, Hardware(), len(captures)).with_shared(shared, np.diag(shared.std**2))
    if "map" not in (found := with_learnt_map(told, captures, shared, steps)).learnt:
        raise InputError(
            "no two captures agree on a wall or a scatterer, and there is no RIS to learn of; add captures"
        )
    return found


@contextmanager
def _steps(shown: bool) -> Iterator[Steps]:
    if not shown:
        yield lambda items, _: items
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = "{task.description}", BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, transient=True) as bar:
        task = bar.add_task("Reading")

        def steps(items: Sequence[Any], title: str) -> Iterator[Any]:
            for done, item in enumerate(items):
                bar.update(task, description=title, total=len(items), completed=done)
                yield item

        yield steps


def _loaded(captures: Iterable[Capture | PathLike]) -> dict[str, Capture]:
    if isinstance(captures, Capture | str | os.PathLike):
        raise InputError(f"calibrate needs a list of at least {_LEAST_CAPTURES} captures or files")
    loaded: dict[str, Capture] = {}
    for index, given in enumerate(captures):
        if not isinstance(given, Capture | str | os.PathLike):
            raise InputError(f"calibrate needs captures or their files, not a {type(given).__name__}")
        name = f"capture {index}" if isinstance(given, Capture) else os.fspath(given)
        if name in loaded:
            raise InputError(f"{name} is given twice, which would overstate what is known")
        loaded[name] = capture = given if isinstance(given, Capture) else load_capture(given)
        if capture.setup.face_count > 1 or capture.setup.corrections:
            raise InputError(f"{name}: calibrate takes captures of one RIS, to which no calibration was applied")
        first = next(iter(loaded))
        if reason := difference(_fixed(loaded[first]), _fixed(capture)):
            raise InputError(f"{name} is of another set-up than {first}: {reason}")
    _require_enough(len(loaded), {})
    return loaded


def _fixed(capture: Capture) -> dict[str, Array]:
    setup = capture.setup
    told = np.nan_to_num(np.where(np.isinf(setup.parameters.std), np.nan, setup.parameters.mean), nan=-1e-3)
    pose = {"known_ris_position_m": "ris_positions", "the RIS's told tilt and yaw": "ris_orientations"}
    return identity(setup, with_profiles=False, with_band=False) | {
        key: setup.parameters.part(name, told) for key, name in pose.items()
    }


def _check_parts(named: set[str], setup: Setup) -> None:
    if "chains" in named and setup.downlink:
        raise InputError("chains cannot be learnt: in the downlink they are a UE's; declare chain-errors instead")
    if "clutter" in named and setup.antennas.sweep:
        raise InputError("clutter cannot be learnt: under swept beams no echo is the same in every transmission")


def _require_enough(count: int, left_out: dict[str, str]) -> None:
    if count < _LEAST_CAPTURES:
        reasons = "".join(f"; {name}: {reason}" for name, reason in list(left_out.items())[:3])
        raise InputError(f"a calibration needs at least {_LEAST_CAPTURES} usable captures, not {count}{reasons}")


def _from_best_pose(
    roughs: Sequence[Rough], hardware: Hardware, named: set[str] | None, steps: Steps, left_out: dict[str, str]
) -> Rounds:
    """Runs the rounds from the pose that fits best. Rough paths may leave several, which a first fit then judges."""
    options: list[tuple[Rounds, dict[str, str]]] = []
    for pose in rough_poses(roughs, with_delay=named is None or "delay" in named):
        visits, lost = list[Visit](), {}
        for rough in steps(roughs, "Places"):
            try:
                visits.append(visit_of(rough, pose))
            except EstimationError as error:
                lost[rough.name] = str(error)
        _require_enough(len(visits), left_out | lost)
        options.append((rounds := Rounds(visits, hardware, named, steps), lost))
        rounds.begin(options[0][0] if len(options) > 1 else None)
    if len(options) > 1:
        costs = [rounds.first_cost() + AMBIGUITY_MARGIN * len(lost) for rounds, lost in options]
        (best, _), *others = options = [
            options[index] for index in np.argsort(costs) if costs[index] < min(costs) + AMBIGUITY_MARGIN
        ]
        for other, _ in others:
            if not same_pose(*(dict(rival.shared.fit.scene) for rival in (best, other))):
                places = " and ".join(
                    str(rival.shared.fit.scene["ris_positions"][0].round(2).tolist()) for rival in (best, other)
                )
                if _loses_direct_path(best) and any(map(_is_surveyed, best.visits)):
                    raise InputError(_MISLABELLED)
                cure = "survey a place, or give room_m" if best.setup.room is None else "or survey a place"
                raise InputError(f"two poses fit, with the RIS at {places} m; move the UE about, {cure}")
    rounds, lost = options[0]
    left_out |= lost
    rounds.run()
    return rounds


def _check_one_pose(rounds: Rounds) -> None:
    """A calibration would else take the disagreement for scatter, and give a pose that the RIS never had."""
    if rounds.misfit > _NOTHING_FITS and _loses_direct_path(rounds) and any(map(_is_surveyed, rounds.visits)):
        raise InputError(_MISLABELLED)
    if (first := rounds.knock()) is not None:
        before, after = (visit.name for visit in rounds.visits[first - 1 : first + 1])
        raise InputError(f"the RIS seems to have moved between {before} and {after}; calibrate on either part alone")


def _disagreement(rounds: Rounds, index: int) -> str:
    told = rounds.visits[index].capture.setup.known_ue_positions is not None
    cause = (
        "its RIS path does not follow the profiles as the others' do"
        if rounds.unlike[index]
        else f"its angles and delays are {rounds.shared.deviations[index]:.0f} std from what the others imply"
    )
    return cause + "; check its known_ue_position_m" * told


def _calibration(rounds: Rounds, hardware: Hardware, shared: Parameters, left_out: dict[str, str]) -> Calibration:
    used = [visit for visit, excluded in zip(rounds.visits, rounds.excluded, strict=True) if not excluded]
    places = np.concatenate([visit.scene["ue_positions"] for visit in used]) - shared["ris_positions"]
    parts = [part.name for part in rounds.response.parts] if rounds.response else []
    terms = hardware.profile_terms
    posed = blank_calibration(rounds.setup, hardware, len(used)).with_shared(shared, rounds.shared.fit.covariance())
    learnt = {
        "pose": np.nan_to_num(posed.ris_pose_stds).any() or np.nan_to_num(posed.bs_pose_stds).any(),
        "delay": bool(rounds.delays),
        "chains": hardware.chain_gains is not None,
        **dict.fromkeys(parts, True),
        "band": terms is not None and len(terms) > 1,
        "clutter": hardware.without_static,
    }
    region = {"places": places @ rotation_matrix(shared["ris_orientations"][0]), "local": terms is not None}
    return attrs.evolve(
        posed,
        learnt=[name for name in PARTS if learnt.get(name)],
        corrections=attrs.evolve(posed.corrections, scatter=rounds.shared.scatter, misfit=rounds.misfit, **region),
        chain_std=rounds.chain_std,
        element_std=np.sqrt(rounds.element_variance / 2),
        left_out=left_out,
        notes=list(_notes(rounds, posed, used)),
    )


def _notes(rounds: Rounds, posed: Calibration, used: Sequence[Visit]) -> Iterator[str]:
    entries = ["x", "y", "z", "angle about x", "angle about y", "yaw"]
    pose = np.append(posed.ris_position, posed.ris_orientation)
    if blind := [entry for entry, value in zip(entries, pose, strict=True) if np.isnan(value)]:
        yield f"the RIS's {', '.join(blind)}; move the UE over more of the room, or survey some places"
    if _loses_direct_path(rounds):
        yield "the direct path, which echoes often outshine; with known_clock_bias_s the RIS's path can do without it"
    if not any(_is_surveyed(visit) for visit in used):
        yield "a shift or turn of the whole room against the BS, and the real error; they need surveyed captures"


def _loses_direct_path(rounds: Rounds) -> bool:
    return bool((rounds.shared.scatter[Channel.DIRECT_COSINES] > _LOST_DIRECT * rounds.setup.bs_array.beamwidths).any())


def _is_surveyed(visit: Visit) -> bool:
    told = visit.capture.setup.known_ue_positions
    return told is not None and bool(np.isfinite(told).all())


def _held_out(rounds: Rounds, steps: Steps) -> HeldOut | None:
    """Locates surveyed captures as a user would, each with the response and the poses of the other folds."""
    surveyed = [
        index for index, visit in enumerate(rounds.visits) if _is_surveyed(visit) and not rounds.excluded[index]
    ]
    if not surveyed or _loses_direct_path(rounds):
        return None
    folds = {
        fold: _calibration(
            rounds, rounds.hardware_of(fold), rounds.shared.without(np.flatnonzero(rounds.folds == fold)), {}
        )
        for fold in set(rounds.folds.tolist())
    }

    def located(index: int, with_height: bool) -> tuple[str, Array, Array]:
        capture = rounds.visits[index].capture
        told, nowhere = np.asarray(capture.setup.known_ue_positions), np.full((capture.setup.ue_count, 3), np.nan)
        setup = attrs.evolve(capture.setup, known_ue_positions=told * [np.nan, np.nan, 1 if with_height else np.nan])
        try:
            fix = pipeline("auto").run(folds[rounds.folds[index]].apply(Capture(setup, capture.samples)))
        except InputError:
            return "failed", nowhere, nowhere[:, 0]
        return (
            (fix.status.value, fix.ue_positions, fix.ue_position_std)
            if fix.solution
            else ("failed", nowhere, nowhere[:, 0])
        )

    probes = [surveyed[index] for index in spread(len(surveyed), 5)[1:-1] or [0]]
    free, held = (sum(located(index, given)[0] == "ok" for index in probes) for given in (False, True))
    level = np.ptp([rounds.visits[index].scene["ue_positions"][0, 2] for index in surveyed]) < _SAME_HEIGHT
    # A response that was learnt at one height holds only there.
    with_height = bool((level and rounds.hardware.profile_terms is not None) or (not free and (held or level)))
    names, rows = list[str](), list[tuple]()
    for index in steps([surveyed[index] for index in spread(len(surveyed), _MAX_CHECKED)], "Held-out places"):
        visit, (status, found, stds) = rounds.visits[index], located(index, with_height)
        names += [visit.name] * len(found)
        rows += zip([status] * len(found), np.asarray(visit.capture.setup.known_ue_positions), found, stds, strict=True)
    columns: Any = zip(("statuses", "surveyed", "found", "stds"), zip(*rows, strict=True), strict=True)
    return HeldOut(names=names, with_height=with_height, **dict(columns))
