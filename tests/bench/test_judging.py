"""The bench's eyes and arithmetic, on frames and traces whose right answers are known."""

import math
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from onboard.codecs.base import CodecSetup, flat_qp_map
from onboard.codecs.decoder import VideoDecoder
from onboard.codecs.software import open_software
from onboard.frame import Frame
from onboard.modes.base import Decoded
from onboard.sim.bench import tally
from onboard.sim.bench.measures import MEASURES
from onboard.sim.bench.report import html_report
from onboard.sim.bench.trace import Event, Reading, Trace
from onboard.sim.bench.verdicts import Check, Outcome, judge, junit_xml
from onboard.sim.bench.watcher import Shown, Watcher
from onboard.sim.flight import Flight
from onboard.sim.footage import Simulated

FLIGHT = Flight(size=(320, 256), height=30, fps=10)


def watching(count):
    watcher = Watcher(Simulated(FLIGHT), lambda: 0.0)
    return watcher, [watcher.mark(frame) for frame in FLIGHT.frames(count)]


def show(watcher, picture, pose=None):
    watcher.see(0, Decoded(0, Frame(picture, 0, pose), FLIGHT.video))


def test_every_number_is_read_back():
    picture = FLIGHT.frame(0).picture
    assert all(tally.read_tally(tally.with_tally(picture, n)) == n % tally.COUNT for n in range(0, 9000, 37))


def test_frames_that_are_coarse_and_half_size_are_still_right():
    watcher, pictures = watching(12)
    encoder = open_software(CodecSetup(replace(FLIGHT.video, width=160, height=128), preset="ultrafast"))
    decoder = VideoDecoder("h265")
    for number, picture in enumerate(pictures):
        show(
            watcher,
            decoder.decode(encoder.encode(picture.resized(160, 128), flat_qp_map(160, 128, 44), key=not number)),
        )
    encoder.close()
    assert (len(watcher.shown), watcher.wrong) == (12, [])


def test_damaged_stale_and_foreign_frames_are_wrong():
    watcher, pictures = watching(6)
    torn = pictures[3].y.copy()
    torn[192:] = torn[128:192]
    others = pictures[3]._replace(y=torn), tally.with_tally(pictures[5], 4), FLIGHT.frame(5).picture
    for picture in (pictures[2], pictures[2], pictures[1], *others):
        show(watcher, picture)
    assert (len(watcher.shown), len(watcher.wrong)) == (1, 5)


def test_a_pose_is_held_against_the_autopilots_at_the_frames_time():
    watcher, pictures = watching(3)
    pose = FLIGHT.ins_pose(0.2)
    turned = replace(pose.camera, yaw=pose.camera.yaw + 2)
    show(watcher, pictures[2], replace(pose, position=pose.position.moved(3, 4), camera=turned))
    assert (watcher.shown[0].position_m, watcher.shown[0].attitude_deg) == pytest.approx((5, 2), abs=0.001)


def status(level, frames):
    return {"power": {"level": level}, "sources": [{"captured": 10 * frames, "archive": {"frames": 9 * frames}}]}


@pytest.fixture
def trace():
    """Ten frames a second at 80 of 100 kbit/s. Dark from 2 to 4.5 s, and from 8 W to 4.5 W a second after a cut."""
    times = [float(each) for each in np.arange(0.05, 10, 0.1)]
    return Trace(
        10,
        times,
        [Shown(at + 0.1, at, 65.025, 0.5, None) for at in times if not 2 < at < 4.4],
        [],
        [(at, 1000) for at in times],
        [Reading(at / 10, 8 if at <= 60 else 4.5, 50 + at / 10) for at in range(101)],
        [(at, status(level, at)) for at, level in enumerate([0, 0, 0, 0, 0, 0, 6, 4, 5, 5])],
        [Event(0, "bitrate", 100_000), Event(2, "blackout", 2), Event(5, "budget", 5)],
    )


def test_each_measure_of_a_known_trace(trace):
    wanted = {
        "frames_shown": 76, "wrong_frames": 0, "psnr": 30, "latency": 100, "longest_gap": 2.5, "recovery": 0.55,
        "link_use": 80, "link_peak": 80, "poses": 100, "position_error": 0.5, "attitude_error": None, "recorded": 90,
        "power_settling": 1.9, "over_budget": 0, "budget_used": 90.2, "power_swings": 1, "temperature": 60,
    }  # fmt: skip
    assert {name: measure.take(trace) for name, measure in MEASURES.items()} == pytest.approx(wanted, abs=0.03)


def test_a_budget_that_is_ignored_and_a_picture_that_never_returns_fail(trace):
    broken = replace(trace, shown=trace.shown[:20], readings=[each._replace(watts=8) for each in trace.readings])
    assert MEASURES["power_settling"].take(broken) == MEASURES["recovery"].take(broken) == math.inf
    assert MEASURES["over_budget"].take(broken) == 100


def test_marks_are_floors_or_ceilings_and_what_was_not_measured_fails(trace):
    marks = {"psnr": 29, "frames_shown": 77, "latency": 101, "recovery": 0.5, "attitude_error": 1000}
    states = {check.name: check.state for check in judge(trace, marks)}
    assert [states[name] for name in marks] == ["passed", "failed", "passed", "failed", "failed"]
    assert states["poses"] == "noted"
    assert {check.state for check in judge(Trace(10), dict.fromkeys(marks, 1))} == {"failed", "noted"}


def test_the_reports_count_the_checks_and_keep_text_as_text(trace):
    name = "<script>alert('x')</script> & \x1b"
    checks = [*judge(trace, {"psnr": 29, "recovery": 0.5}), Check(name, "skipped", name)]
    outcomes = [Outcome(name, checks, 12, trace, name), Outcome("empty", judge(Trace(2), {}), 1, Trace(2))]
    suite = ElementTree.fromstring(junit_xml(outcomes))[0]
    assert [suite.get(key) for key in ("name", "tests", "failures", "skipped")] == [name[:-1] + "?", "3", "1", "1"]
    assert suite.find("testcase[@name='recovery']/failure").get("message").startswith("0.55 s")
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(page := html_report(outcomes[:1], name))
    assert (tags.count("svg"), tags.count("script"), "nan" in page) == (7, 0, False)
    assert "empty" in html_report(outcomes, name)
