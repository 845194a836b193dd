"""A flight: pictures from any source, joined with their telemetry and their camera."""

from onboard.flights.describing import describe
from onboard.flights.opening import choose_camera, list_flights, open_flight

__all__ = ["choose_camera", "describe", "list_flights", "open_flight"]
