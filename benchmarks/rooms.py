"""Rooms at no right angles, with and without their lines of sight; scatterers; and targets."""

from functools import cache, partial

import attrs
import numpy as np

import jrcup_framework as jf
from measure import DATA
from scenes import random_room as free_room
from scenes import with_echoes
from trials import rms, run, summary, tried

BLOCKAGES = {
    "clear": {},
    "direct path 20 dB down": {"ue_to_bs_scale": 0.1},
    "direct path blocked": {"ue_to_bs_scale": 0},
    "ray to the RIS blocked": {"ue_to_ris_scale": 0},
}


def floor_plan(rng):
    """(4 or 5, 2) the corners of a convex room that is 8 to 14 m across."""
    count = rng.integers(4, 6)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count) + rng.random()) / count
    return np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(5.5, 8, 2)


def random_room(seed, bounces=1, material="metal", one_antenna=False, ris_snr_db=0, **scales):
    """A digital 6 × 6 BS and a passive 16 × 16 RIS of unknown pose, which face the room's middle, over 240 MHz."""
    rng = np.random.default_rng([seed, 34])
    while True:
        corners = floor_plan(rng)
        bs, ris = 0.75 * (corners[:2] + np.roll(corners, -1, 0)[:2]) / 2 + rng.uniform(-0.7, 0.7, (2, 2))
        ue = 0.75 * rng.dirichlet(np.ones(len(corners))) @ corners
        if min(np.linalg.norm(one - other) for one, other in [(bs, ris), (bs, ue), (ris, ue)]) < 2:
            continue
        yaws = [np.arctan2(*-place[::-1]) + rng.uniform(-0.3, 0.3) for place in (bs, ris)]
        normals = [np.array([np.cos(yaw), np.sin(yaw)]) for yaw in yaws]
        pairs = [(normals[0], ris - bs), (normals[0], ue - bs), (normals[1], bs - ris), (normals[1], ue - ris)]
        if min(normal @ offset / np.linalg.norm(offset) for normal, offset in pairs) > 0.25:
            break
    bs, ris, ue = (
        np.append(place, rng.uniform(*heights))
        for place, heights in [(bs, (2.2, 3)), (ris, (1.8, 2.8)), (ue, (0.8, 1.6))]
    )
    gain = np.prod([jf.model.free_space_gain(np.linalg.norm(ris - end), 28e9) for end in (bs, ue)])
    room = {
        "name": "room",
        "corners": corners,
        "bounces": bounces,
        "material": material,
        "floor": "vacuum",
        "ceiling": "vacuum",
    }
    return jf.Scenario(
        bs_positions=bs,
        bs_orientations=[0, 0, yaws[0]],
        ue_positions=ue,
        ris_position=ris,
        ris_orientation=[0, 0, yaws[1]],
        clock_biases=rng.uniform(0, 2e-7),
        bs_shape=(1, 1) if one_antenna else (6, 6),
        known_ris_position=one_antenna,
        known_yaw=one_antenna,
        fully_digital=True,
        ris_shape=(16, 16),
        ris_spacing=0.5,
        passive_ris=True,
        transmissions=32,
        subcarriers=64,
        subcarrier_spacing=3.75e6,
        noise_power=0.01 * 256 * gain**2 / 10 ** ((ris_snr_db + 15 * one_antenna) / 10),
        room=[[-8, -8, 0], [8, 8, 3.5]],
        channel=room | {"base": {"name": "line-of-sight", **scales}},
        seed=seed,
    )


def wall_figures(scenario, fix, bounds):
    """How many true walls there are and are found within 10 cm, and how many are stated and false."""
    ue, true = scenario.ue_positions[0], scenario.realization.propagation.walls

    def feet(planes):
        return np.reshape([plane[:3] * (plane[3] - plane[:3] @ ue) for plane in planes], (-1, 3))

    stated, heard = feet([wall.plane for wall in fix.walls]), feet([wall.plane for wall in bounds.walls])
    return {
        "heard": len(heard),
        "found": int((np.linalg.norm(heard[:, None] - stated, axis=2).min(1, initial=9) < 0.1).sum()),
        "stated": len(stated),
        "false": int((np.linalg.norm(stated[:, None] - feet(true), axis=2).min(1, initial=9) > 0.5).sum()),
        "scatterers": len(fix.scatterers),
        "share of the time": fix.stages[-1].seconds / fix.seconds,
    }


def in_room(seed, **options):
    return tried(random_room(seed, **options), seed, bound="map-crlb", more=wall_figures)


def with_points(seed, count, cross_section, hops=("ue_to_bs", "ue_to_ris", "ris_to_bs"), **scales):
    """The same deployments without walls, with points that stand in front of both arrays."""
    scenario, rng = random_room(seed, ris_snr_db=10), np.random.default_rng([seed, 35])
    devices = np.vstack([scenario.bs_positions, scenario.ris_positions, scenario.ue_positions])
    normals = jf.model.rotation_matrix([scenario.bs_orientations[0], scenario.ris_orientation])[..., 0]
    points = rng.uniform([-5, -5, 0.3], [5, 5, 2.5], (200, 3))
    offsets = points[:, None] - devices
    ranges = np.linalg.norm(offsets, axis=2)
    points = points[(ranges.min(1) > 1) & (np.vecdot(offsets[:, :2], normals) > 0.2 * ranges[:, :2]).all(1)][:count]
    channel = {"name": "scatterers", "points": points, "cross_section": cross_section, "hops": hops}
    return scenario.replace(
        known_line_of_sight=len(hops) == 1, channel=channel | {"base": {"name": "line-of-sight", **scales}}
    )


def target_figures(scenario, fix, bounds):
    ratios = [
        min((np.linalg.norm(found.position - true.position) / true.std for found in fix.scatterers), default=np.inf)
        for true in bounds.scatterers
    ]
    return {"ratios": ratios, "stated": len(fix.scatterers)}


def among_points(seed, **options):
    return tried(with_points(seed, **options), seed, bound="map-crlb", more=target_figures)


def among_lone_points(seed, known_line_of_sight=False, **scales):
    """With two points of its own on each hop, so that only those between the RIS and the BS can check anything."""
    scenario = with_echoes(free_room(np.random.default_rng([seed, 38])), 2)
    base = {"name": "line-of-sight"} | scales
    return tried(scenario.replace(**{"channel.base": base}, known_line_of_sight=known_line_of_sight), seed, bound=None)


def lone_points():
    cases = {"clear, and vouched for": {"known_line_of_sight": True}} | BLOCKAGES
    for name in ("clear, and vouched for", "clear", "direct path blocked", "ray to the RIS blocked"):
        found = summary(run(partial(among_lone_points, **cases[name]), 40))
        yield {"case": name} | {key: value for key, value in found.items() if "bound" not in key}


def in_factory(seed, hop, scale):
    """With the first ray of a hop scaled, or left out."""
    scenario = _factory()[np.random.default_rng([seed, 37]).integers(len(_factory()))].replace(seed=seed)
    (rays,) = scenario.channel.ue_to_ris if hop == "ue_to_ris" else scenario.channel.ue_to_bs[0]
    gains = rays.gains * np.where(rays.delays == rays.delays.min(), scale, 1)
    fields = attrs.asdict(rays) | {"gains": gains}
    kept = jf.Rays(**{name: values[gains != 0] for name, values in fields.items()})
    return tried(scenario.replace(channel=attrs.evolve(scenario.channel, **{hop: kept})), seed, bound=None)


@cache
def _factory():
    return jf.load_factory(DATA / "factory")


def factory():
    """`auto` in the ray-traced factory."""
    for name, scales in BLOCKAGES.items():
        ((key, scale),) = scales.items() or [("ue_to_bs_scale", 1)]
        found = summary(run(partial(in_factory, hop=key.removesuffix("_scale"), scale=scale), 16))
        yield {"case": name} | {key: value for key, value in found.items() if "bound" not in key}


def walls():
    """`auto` in rooms, against the bound with the walls unknown."""
    cases = {name: scales for name, scales in BLOCKAGES.items()}
    cases |= {f"{name}, double bounces": scales | {"bounces": 2} for name, scales in BLOCKAGES.items()}
    cases |= {f"{name}, one antenna": scales | {"one_antenna": True} for name, scales in BLOCKAGES.items()}
    for name, options in cases.items():
        trials = run(partial(in_room, **options), 50 if "," in name or "down" in name else 200)
        total = {key: sum(trial.more[key] for trial in trials if trial.status == "ok") for key in trials[0].more}
        shares = {"walls found (%)": 100 * total["found"] / max(total["heard"], 1)}
        yield {"case": name} | summary(trials) | shares | {"false (%)": 100 * total["false"] / max(total["stated"], 1)}


def scatterers():
    """`auto` among points, against the bound with the points unknown."""
    cases = {f"3 points, {name}": scales | {"count": 3} for name, scales in BLOCKAGES.items()}
    cases |= {"one target": {"count": 1}, "one that only the RIS sees": {"count": 1, "hops": ["ue_to_ris"]}}
    for name, options in cases.items():
        trials = run(partial(among_points, cross_section=1.0, **options), 30)
        ratios = np.array([ratio for trial in trials if trial.status != "failed" for ratio in trial.more["ratios"]])
        found = {"points found (%)": 100 * np.mean(ratios < 10), "their error / bound": rms(ratios[ratios < 10])}
        yield {"case": name} | summary(trials) | found
