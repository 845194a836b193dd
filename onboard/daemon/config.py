"""The daemon's settings. deploy/overfly.toml explains each one."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from onboard.coding import CHOICES, Coding
from onboard.daemon import tomlfile
from onboard.daemon.address import SCHEMES, Address, parse_address
from onboard.daemon.power import PowerSettings
from onboard.errors import InputError
from onboard.stream.archive import Policy
from onboard.stream.archive.storage import safe_name
from onboard.stream.link.pacing import DEFAULT_BURST
from onboard.stream.link.sender import DEFAULT_FEC, DEFAULT_MTU
from onboard.stream.link.wire import CHANNELS

VERSION = 1
MIN_BITRATE, MAX_BITRATE = 1000, 1_000_000_000
_SERIAL_SHARE = 0.75  # A byte takes ten bits, and the rest is slack for key frames.
_MAX_NAME = 31  # What MAVLink has room for.
_WORDS = (*CHOICES, "record", "when_full")


def _check_range(name: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{name} cannot be {value:g}; use {low:.10g} to {high:.10g}")


@dataclass(frozen=True, kw_only=True)
class SourceConfig:
    """`share` weighs its part of the link. A camera that repeats one picture for `frozen_s` is frozen; 0 never is.

    With `keep_up`, a faster preset is used while the encoder is too slow for the frame rate.
    """

    input: str = ""
    name: str = "camera"
    coding: Coding = field(default_factory=Coding)
    share: float = 1.0
    focal: float | None = None
    fov: float | None = None
    camera: Path | None = None
    telemetry: Path | None = None
    keep_up: bool = False
    loop: bool = False
    frozen_s: float = 2.0

    def __post_init__(self) -> None:
        if not 0 < len(self.name) <= _MAX_NAME:
            raise InputError(f"the name {self.name[:50]!r} does not fit; use 1 to {_MAX_NAME} characters")
        if sum(value is not None for value in (self.focal, self.fov, self.camera)) > 1:
            raise InputError("focal, fov and camera each describe the lens; give only one of them")
        _check_range("share", self.share, 0.01, 100)
        _check_range("frozen_s", self.frozen_s, 0, 3600)


@dataclass(frozen=True, kw_only=True)
class LinkConfig:
    """`bitrate` is for all sources together, and counts headers and repairs. `fec` is in percent."""

    url: str | None = None
    bitrate: int | None = None
    fec: float = DEFAULT_FEC
    mtu: int = DEFAULT_MTU
    burst: float = DEFAULT_BURST
    adapt: bool = True
    key: Path | None = None

    def __post_init__(self) -> None:
        _check_range("fec", self.fec, 0, 200)
        _check_range("mtu", self.mtu, 200, 65535)
        _check_range("burst", self.burst, 1.1, 1000)
        _check_range("bitrate", self.bitrate, MIN_BITRATE, self.ceiling)
        if self.address is not None and self.address.scheme != "serial" and not self.address.port:
            raise InputError(f"nothing can be sent to port 0 of {self.url}; give the receiver's port")

    @property
    def address(self) -> Address | None:
        return None if self.url is None else parse_address(self.url, (*SCHEMES, "rtp"))

    @property
    def ceiling(self) -> int:
        """The highest bit rate that can be set."""
        address = self.address
        if address is None or address.scheme != "serial":
            return MAX_BITRATE
        return max(MIN_BITRATE, round(address.baud * _SERIAL_SHARE))

    @property
    def limit(self) -> int | None:
        """The bit rate to hold. A serial port has one even if none was set."""
        return self.bitrate or (self.ceiling if self.ceiling < MAX_BITRATE else None)


@dataclass(frozen=True, kw_only=True)
class MavlinkConfig:
    """The mount angles are the camera's on the airframe, in degrees, for an aircraft that has no gimbal.

    `relay` is the ground's `--relay`, which is where a ground station is told to find modes that it cannot play itself.
    """

    url: str | None = None
    system: int | None = None
    component: int = 100
    key: Path | None = None
    relay: str = "rtp://127.0.0.1:5600"
    mount_yaw: float = 0.0
    mount_pitch: float = -90.0
    mount_roll: float = 0.0

    def __post_init__(self) -> None:
        if self.url is not None:
            parse_address(self.url)
        parse_address(self.relay.partition("?")[0], ("rtp", "udp"))
        _check_range("system", self.system, 1, 255)
        _check_range("component", self.component, 100, 105)
        for name in ("mount_yaw", "mount_pitch", "mount_roll"):
            _check_range(name, getattr(self, name), -360, 360)


@dataclass(frozen=True, kw_only=True)
class ArchiveConfig:
    folder: Path | None = None
    record: str = "always"
    policy: Policy = field(default_factory=Policy)

    def __post_init__(self) -> None:
        if self.record not in ("always", "armed", "manual"):
            raise InputError(f"record cannot be {self.record!r}; use always, armed or manual")
        if self.folder is not None and os.path.isfile(self.folder):  # noqa: PTH113 (Path's raises on a long name)
            raise InputError(f"the archive {self.folder} is a file; give a folder")


@dataclass(frozen=True, kw_only=True)
class ServiceConfig:
    """`state` keeps what must outlast a restart. Flight logs go to `logs`, or else under `state` or the archive."""

    state: Path | None = None
    logs: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    sources: tuple[SourceConfig, ...] = ()
    link: LinkConfig = field(default_factory=LinkConfig)
    mavlink: MavlinkConfig = field(default_factory=MavlinkConfig)
    archive: ArchiveConfig = field(default_factory=ArchiveConfig)
    power: PowerSettings = field(default_factory=PowerSettings)
    service: ServiceConfig = field(default_factory=ServiceConfig)

    @property
    def standard(self) -> bool:
        """Whether the link carries standard streams, and not Overfly's packets."""
        return any(source.coding.mode == "standard" for source in self.sources)

    @property
    def log_folder(self) -> Path | None:
        parent = self.service.state or self.archive.folder
        return self.service.logs or (parent and parent / "logs")

    def check(self) -> None:
        """Refuses settings that do not fit together."""
        if not self.sources or not all(source.input for source in self.sources):
            raise InputError("there is nothing to capture; give --source, or an input in each [[source]]")
        if len(self.sources) > CHANNELS:
            raise InputError(f"there are {len(self.sources)} sources, and the limit is {CHANNELS}; remove some")
        if len({safe_name(source.name).lower() for source in self.sources}) < len(self.sources):
            raise InputError("two sources would give their files the same name; give each [[source]] its own, in ASCII")
        if self.archive.record != "always" and self.archive.folder is None:
            raise InputError(f"record is {self.archive.record!r} but there is no archive; give its folder")
        if self.archive.record == "armed" and self.mavlink.url is None:
            raise InputError("recording can follow arming only with an autopilot; give --mavlink, or [mavlink] url")
        if self.link.address is not None:
            self._check_link(self.link.address)

    def _check_link(self, address: Address) -> None:
        if not self.standard:
            if address.scheme == "rtp":
                raise InputError("rtp:// carries only standard video; add --mode standard, or use udp://")
        elif any(source.coding.mode != "standard" for source in self.sources):
            raise InputError("standard mode cannot share a link with other modes; use it for all sources or none")
        elif self.link.key is not None:
            raise InputError("a standard stream cannot be encrypted; drop the key, or use another mode")
        elif len(self.sources) > 1 and not 0 < address.port <= 65535 - 2 * len(self.sources):
            raise InputError("each standard stream needs a network port of its own; use a lower port, or one source")


_TABLES: dict[str, type] = {
    "link": LinkConfig,
    "mavlink": MavlinkConfig,
    "archive": ArchiveConfig,
    "power": PowerSettings,
    "service": ServiceConfig,
}


def load_config(path: Path) -> Config:
    """Reads a config file. The paths in it are taken from its own folder."""
    document = tomlfile.read_toml(path, "config file")
    try:
        return _config(document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {_with_home(error)}") from error


def _with_home(error: InputError) -> str:
    """A real setting in the wrong table is a commoner mistake than a misspelling."""
    if isinstance(error, tomlfile.UnknownKeyError):
        tables = {f"[{name}]": kind for name, kind in _TABLES.items()} | {"[[source]]": SourceConfig}
        for name, kind in tables.items():
            if error.key in tomlfile.keys_of(kind):
                return f"{error.where} has no setting {error.key!r}; move it to {name}"
    return str(error)


def _config(document: dict[str, Any], folder: Path) -> Config:
    tables = tomlfile.levelled(document, ["version", "source", *_TABLES], "the top of the file")
    if str(tables.pop("version", VERSION)).strip() != str(VERSION):
        raise InputError(f"this Overfly reads only version {VERSION} of the config; upgrade it")
    listed = tables.pop("source", [])
    sources = tuple(_source(table, folder) for table in (listed if isinstance(listed, list) else [listed]))
    rest: dict[str, Any] = {
        name: tomlfile.build(_TABLES[name], _lowered(table), f"[{name}]", folder) for name, table in tables.items()
    }
    return Config(sources=sources, **rest)


def _lowered(table: Any) -> Any:
    """Words from a fixed list may be in any letter case."""
    if not isinstance(table, dict):
        return table
    words = {key: value for key, value in table.items() if isinstance(value, str) and key.lower() in _WORDS}
    return table | {key: value.lower() for key, value in words.items()}


def _source(table: object, folder: Path) -> SourceConfig:
    source = tomlfile.build(SourceConfig, _lowered(table), "[[source]]", folder, without=["bitrate"])
    roi = tuple(_beside(folder, text) for text in source.coding.roi)
    spec = source.input.lower() if source.input.lower() == "sim" else _beside(folder, source.input)
    return replace(source, input=spec, coding=replace(source.coding, roi=roi))


def _beside(folder: Path, text: str) -> str:
    """A file beside the config file, if the text names one."""
    try:
        return str(folder / text) if text not in ("", "auto") and (folder / text).exists() else text
    except OSError:
        return text
