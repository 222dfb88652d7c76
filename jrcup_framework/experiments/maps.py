from ..reports.maps import FloorMap, floor_map  # noqa: F401
