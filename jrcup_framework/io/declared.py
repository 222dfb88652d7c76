"""The effects that a capture declares, as variables of its file."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.effect import Effect
from ..options import from_si, option_keys
from ..registry import REGISTRY, create
from .axes import Fields
from .plain import from_plain, holds_objects, to_plain

_JSON = "effects_json"
"""UTF-8 bytes, which every reader and MATLAB's own load and save leave as they are."""
_TOLERANCES = {"chain": "chain-errors", "element": "element-errors"}
_OPTIONS = ("phase_std_deg", "gain_std_db")
KEYS = [_JSON, *(f"{part}_{option}" for part in _TOLERANCES for option in _OPTIONS)]


def _text(fields: Fields) -> str | bytes:
    if (saved := np.asarray(fields.as_saved(_JSON))).dtype.kind in "SU":
        return saved.item()
    return fields.array(_JSON, {"bytes": None}).astype(np.uint8).tobytes()


def effects(fields: Fields) -> list[Effect]:
    found = []
    if _JSON in fields:
        try:
            listed = from_plain(json.loads(_text(fields)))
        except (TypeError, ValueError, RecursionError):
            listed = None
        if not (isinstance(listed, list) and all(isinstance(item, dict) for item in listed)):
            raise InputError(f"{_JSON} must hold a JSON list of effects, as text or as its UTF-8 bytes")
        if any(item.get("file") for item in listed):
            raise InputError(f"{_JSON} names another file, but a capture must hold all that it needs")
        found += [create(Effect, item) for item in listed]
    for part, name in _TOLERANCES.items():
        options = {option: fields.number(key) for option in _OPTIONS if (key := f"{part}_{option}") in fields}
        for option, value in options.items():
            if value < 0:
                raise InputError(f"{part}_{option} must not be negative")
        if any(options.values()):
            found.append(create(Effect, name, **options))
    return found


def variables(declared: Sequence[Effect]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    listed, parts = [], {name: part for part, name in _TOLERANCES.items()}
    for effect in declared:
        name, plain = REGISTRY.name_of(effect), to_plain(effect)
        if effect.values is None and (part := parts.pop(name, None)):
            keys = option_keys(type(effect)).items()
            found |= {f"{part}_{key}": from_si(key, getattr(effect, field)) for field, key in keys if key in _OPTIONS}
        elif (Effect.kind, name) not in REGISTRY.entries() or holds_objects(plain) or plain.get("file"):
            raise InputError(
                f"the effect {name} cannot be saved: register it, and give it only numbers and text as options"
            )
        else:
            listed.append(plain)
    return found | ({_JSON: np.frombuffer(json.dumps(listed).encode(), np.uint8)} if listed else {})
