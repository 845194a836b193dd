"""`overfly doctor`: what this machine has and lacks, and what to do about it. It fails only if coding would."""

from __future__ import annotations

import argparse
import importlib
import json
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from onboard.errors import OverflyError

_LIBRARIES = {
    "av": "av",
    "numpy": "numpy",
    "cv2": "opencv-python-headless",
    "onnxruntime": "onnxruntime",
    "pymavlink": "pymavlink",
    "serial": "pyserial",
}
_REINSTALL = "run: pip install --force-reinstall 'av>=17,<19'"
_LOAD_VCU = "on a Kria board, run: sudo xmutil loadapp kv260-smartcam (docs/vcu.md); until then, software codes"


class Finding(NamedTuple):
    """`state` is ok; absent, for what Overfly can do without; or broken, for what should work here and does not."""

    name: str
    state: str
    detail: str
    remedy: str = ""


def _finding(name: str, good: bool, detail: str, remedy: str, otherwise: str = "absent") -> Finding:
    return Finding(name, "ok", detail) if good else Finding(name, otherwise, detail, remedy)


# Each part is imported where it is examined, so that one that does not load is reported like any other fault.
def _machine(_: Path) -> Iterator[Finding]:
    system = f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores"
    yield Finding("overfly", "ok", f"{version('overfly')}, Python {platform.python_version()}, {system}")
    for module, package in _LIBRARIES.items():
        try:
            yield Finding(package, "ok", getattr(importlib.import_module(module), "__version__", "installed"))
        except ImportError as error:
            yield Finding(package, "broken", str(error), f"run: pip install --force-reinstall {package}")


def _codecs(_: Path) -> Iterator[Finding]:
    from onboard.codecs.base import CodecSetup
    from onboard.codecs.direct import direct_works
    from onboard.codecs.software import open_software
    from onboard.codecs.vcu.finding import TRIAL_VIDEO, trial_fault
    from onboard.codecs.virtual_decoder import overwriting_works

    for codec in ("h264", "h265"):
        fault = trial_fault(open_software, CodecSetup(TRIAL_VIDEO, codec, "ultrafast"))
        yield _finding(f"x{codec[1:]}", not fault, fault or "a trial picture codes and decodes", _REINSTALL, "broken")
        fast = not fault and overwriting_works(codec)
        detail = "passes its self-test" if fast else "fails its self-test, so aerial mode decodes the slow way"
        yield _finding(f"fast {codec} decoding", fast, detail, _REINSTALL)
    direct = direct_works()
    detail = "passes its self-test" if direct else "fails its self-test, so aerial mode codes each frame twice"
    yield _finding("direct x265 reference", direct, detail, _REINSTALL)


def _kernels(_: Path) -> Iterator[Finding]:
    from onboard.kernels import open_kernels

    with closing(open_kernels("native")):
        yield Finding("native", "ok", "built, and loads")


def _fpga(_: Path) -> Iterator[Finding]:
    from onboard.kernels.fpga import survey

    return (_finding(*found) for found in survey())


def _vcu(_: Path) -> Iterator[Finding]:
    from onboard.codecs.vcu.finding import DEVICE, vcu_fault, worth_trying
    from onboard.codecs.vcu.selftest import vcu_checks

    yield _finding("device", DEVICE.exists(), f"{'found' if DEVICE.exists() else 'there is no'} {DEVICE}", _LOAD_VCU)
    faults = {codec: vcu_fault(codec) for codec in ("h264", "h265") if worth_trying()}
    remedy = "use --encoder software meanwhile, and see docs/vcu.md"
    for codec, fault in faults.items():
        yield _finding(f"omx{codec}enc", not fault, fault or "a trial picture codes and decodes", remedy, "broken")
    if faults and not any(faults.values()):
        yield from (_finding(*check, remedy, "broken") for check in vcu_checks())


def _sensors(root: Path) -> Iterator[Finding]:
    from onboard.daemon.power_sensors import Sensors

    sensors = Sensors(root / "sys")
    watts, celsius = sensors.watts(), sensors.celsius()
    remedy = "a power budget is held by an estimate from CPU time; name a sensor under [power] if there is one"
    yield _finding("power", watts is not None, "no sensor" if watts is None else f"{watts:.2f} W", remedy)
    remedy = "no temperature limit can be held; on a board, load the xilinx-ams driver"
    yield _finding("temperature", celsius is not None, "no sensor" if celsius is None else f"{celsius:.0f} C", remedy)


def _devices(root: Path) -> Iterator[Finding]:
    kinds = (
        ("camera", ("video[0-9]*",), "video", "plug one in, or give --source a file, a stream or sim"),
        ("serial port", ("ttyUSB*", "ttyACM*", "ttyPS*"), "dialout", "plug the autopilot in, or give --mavlink udp://"),
    )
    for kind, patterns, group, remedy in kinds:
        nodes = sorted(node for pattern in patterns for node in (root / "dev").glob(pattern))
        if not nodes:
            yield Finding(kind, "absent", "none found", remedy)
        for node in nodes:
            usable = os.access(node, os.R_OK | os.W_OK)
            detail = str(node) if usable else f"{node} is closed to this user"
            yield _finding(kind, usable, detail, f"run: sudo usermod -aG {group} $USER, and log in again")


# Each part, and its state if it cannot even be examined.
_PARTS: dict[str, tuple[Callable[[Path], Iterator[Finding]], str]] = {
    "machine": (_machine, "broken"),
    "codecs": (_codecs, "broken"),
    "kernels": (_kernels, "absent"),
    "fpga": (_fpga, "absent"),
    "vcu": (_vcu, "broken"),
    "sensors": (_sensors, "absent"),
    "devices": (_devices, "absent"),
}


def _examine(part: str, root: Path) -> Iterator[Finding]:
    examine, state = _PARTS[part]
    try:
        yield from examine(root)
    except (OverflyError, ImportError, OSError) as error:
        cause, _, remedy = str(error).partition("; ")
        yield Finding(part, state, cause, remedy or "install Overfly again")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    parser.add_argument("--root", type=Path, default=Path("/"), metavar="DIR", help="look for sys and dev under this")


def run(args: argparse.Namespace) -> int:
    report = {part: list(_examine(part, args.root)) for part in _PARTS}
    broken = [each.name for findings in report.values() for each in findings if each.state == "broken"]
    if args.json:
        parts = {part: [each._asdict() for each in findings] for part, findings in report.items()}
        print(json.dumps({"ok": not broken, **parts}, indent=2))
        return int(bool(broken))
    for part, findings in report.items():
        print(part)
        for name, state, detail, remedy in findings:
            print(f"  {state:7}{name:24}{detail}" + (f"\n{'':33}{remedy}" if remedy else ""))
    print(f"\nBroken: {', '.join(broken)}." if broken else "\nOverfly can run here. It works without what is absent.")
    return int(bool(broken))
