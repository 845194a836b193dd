"""The station's status in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

# The name after `overfly_`, the path in the status (* is each item of a list), and the help text.
_METRICS = (
    ("link_silence_seconds", "link.silence", "Time since the last good packet"),
    ("link_bits_per_second", "link.bitrate", "Rate received, with headers and repairs"),
    ("link_received_bytes_total", "link.bytes", "Bytes received, with headers and repairs"),
    ("link_loss_ratio", "link.loss", "Share of data missed before repair"),
    ("link_repaired_bytes_total", "link.repaired", "Bytes rebuilt from repairs"),
    ("link_refused_packets_total", "link.refused", "Packets that were damaged, forged or replayed"),
    ("frames_decoded_total", "channels.*.frames", "Frames decoded"),
    ("frames_lost_total", "channels.*.lost", "Frames that were sent and could not be shown"),
    ("picture_age_seconds", "channels.*.age", "Time since the picture was captured"),
    ("air_status_age_seconds", "air_age", "Time since the aircraft's status arrived"),
    ("air_target_bits_per_second", "air.link.target", "Rate that the aircraft aims for"),
    ("air_frames_captured_total", "air.sources.*.captured", "Frames captured"),
    ("air_frames_dropped_total", "air.sources.*.dropped", "Frames that the live encoder had to drop"),
    ("air_psnr_decibels", "air.sources.*.psnr", "Quality of the last second"),
    ("air_recording", "air.sources.*.archive.recording", "Whether frames are being written"),
    ("air_frames_recorded_total", "air.sources.*.archive.frames", "Frames written to the archive"),
    ("air_frames_unrecorded_total", "air.sources.*.archive.dropped", "Frames that the archive lost"),
    ("air_power_watts", "air.power.watts", "Power drawn"),
    ("air_power_estimated", "air.power.estimated", "Whether the power is estimated from CPU time"),
    ("air_power_budget_watts", "air.power.budget", "Power budget in force"),
    ("air_temperature_celsius", "air.power.temperature", "Hottest sensor"),
    ("air_restarts_total", "air.restarts", "Stages that were restarted"),
)


def _samples(value: Any, path: list[str], label: str = "") -> Iterator[tuple[str, float]]:
    """Whatever is missing, or is not a number, is left out."""
    if not path:
        if isinstance(value, (int, float)) and abs(value) < 1e300:
            yield label, float(value)
    elif path[0] == "*" and isinstance(value, list):
        for place, item in enumerate(value):
            channel = item.get("channel") if isinstance(item, dict) else None
            yield from _samples(item, path[1:], f'{{channel="{channel if isinstance(channel, int) else place}"}}')
    elif isinstance(value, dict):
        yield from _samples(value.get(path[0]), path[1:], label)


def _family(name: str, help_text: str, samples: list[tuple[str, float]]) -> list[str]:
    kind = "counter" if name.endswith("_total") else "gauge"
    head = [f"# HELP overfly_{name} {help_text}.", f"# TYPE overfly_{name} {kind}"]
    return head + [f"overfly_{name}{label} {value:.15g}" for label, value in samples] if samples else []


def prometheus(status: dict[str, Any]) -> str:
    lines = _family("link_up", "Whether packets are arriving", [("", float(status["link"]["state"] == "up"))])
    for name, path, help_text in _METRICS:
        lines += _family(name, help_text, list(_samples(status, path.split("."))))
    return "\n".join(lines) + "\n"
