"""Ground that was seen before: maps of earlier flights and of this one, and predictions made from them."""

from onboard.maps.atlas import Map, open_map
from onboard.maps.preview import Preview
from onboard.maps.report import describe
from onboard.maps.store import MapError, is_map

__all__ = ["Map", "MapError", "Preview", "describe", "is_map", "open_map"]
