import csv
import io
import re
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.coding import Coding
from onboard.errors import InputError
from onboard.sim.bench.scenario import find_scenarios, load_scenario
from tests.support import SAMPLES

SAMPLE = SAMPLES / "bench" / "version1.ini"
TEXT = SAMPLE.read_text("utf-8")


def meaning(path):
    scenario = load_scenario(path)
    flight = scenario.open_footage()
    return replace(scenario, path=None, flight=None, name=scenario.name.lower()), flight.video, flight.pose_at(30)


def test_the_sample_of_version_1_means_what_it_says():
    scenario = load_scenario(SAMPLE)
    assert (scenario.name, scenario.seconds, scenario.bitrate, scenario.fec) == ("Über the ridge", 12.5, 1_500_000, 20)
    assert scenario.coding == Coding(codec="h264", preset="veryfast", keyint=45)
    assert (scenario.record, scenario.mavlink, scenario.temperature) == (True, "udp", 80)
    assert scenario.events[:3] == ((0, "loss", 2.5), (0, "delay", 30), (1.5, "blackout", 0.5))
    assert [event.value for event in scenario.events[3:]] == [1, 0, 300_000, 5.5, 30, 15, -10]
    assert scenario.marks == {"wrong_frames": 0, "frames_shown": 70.5, "latency": 200}
    assert scenario.open_footage().pose_at(0).height == pytest.approx(62.5, abs=2)


def commas(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text)


def from_spreadsheet(text, separator, quoting=csv.QUOTE_MINIMAL):
    out = io.StringIO()
    rows = [[*line.split(" = "), "", ""][:3] for line in f"Bench plan, May 2025\n\n{text}".splitlines()]
    csv.writer(out, delimiter=separator, quoting=quoting).writerows(rows)
    return out.getvalue().encode()


SAVED = {
    "Notepad": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "code page": TEXT.encode("cp1252"),
    "capitals": TEXT.upper().encode(),
    "decimal commas": commas(TEXT).encode(),
    "colons and spaces": TEXT.replace(" = ", ":\u00a0").replace("_", " ").encode(),
    "quotes and comments": re.sub(r"= (.*)", r'= "\1"  # why', TEXT).replace("# Every", "; Every").encode(),
    "semicolons": from_spreadsheet(commas(TEXT), ";"),
    "tabs": from_spreadsheet(TEXT, "\t"),
    "commas": from_spreadsheet(commas(TEXT), ","),
    "all quoted": from_spreadsheet(TEXT, ",", csv.QUOTE_ALL),
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_a_scenario_as_people_save_it_means_the_same(tmp_path, data):
    (tmp_path / "saved.ini").write_bytes(data)
    assert meaning(tmp_path / "saved.ini") == meaning(SAMPLE)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("", "is empty"),
        ("hello", "no section"),
        ("seconds = 5\n[pass]", "line 1: a setting stands above"),
        ("[pas]", "nearest is 'pass'"),
        ("[pass]\nframe_shown = 9", "line 2: there is no measure 'frame_shown'; the nearest is 'frames_shown'"),
        ("[pass]\npsnr = 30\nPSNR = 31", "line 3: psnr is set twice"),
        ("[pass]\npsnr", "name = value"),
        ("[pass]\nlatency = 1,000", "two ways"),
        ("[pass]\nlatency = 3 W", "give a number"),
        ("[scenario]\nversion = 2", "write 1"),
        ("[scenario]\nseconds = 2 h", "2 to 3600 s"),
        ("[events]\n11 = reboot", "0 to 10 s"),
        ("[events]\n1 = blackout", "give a number"),
        ("[daemon]\nmode = standard", "standard"),
        ("[daemon]\nbitrate = 5", "out of range"),
        ("[flight]\nsize = 64x64", "too small"),
        ("[flight]\nreplay = gone.mp4", "does not exist"),
        ("[flight]\nreplay = gone.mp4\nfps = 3", "keep one kind"),
        pytest.param("[pass]\n" + "x" * 300_000, "over the limit", id="huge"),
    ],
)
def test_a_slip_is_named_with_its_place(tmp_path, text, phrase):
    (tmp_path / "bad.ini").write_text(text)
    with pytest.raises(InputError, match=re.escape(phrase)) as caught:
        load_scenario(tmp_path / "bad.ini")
    assert "bad.ini" in str(caught.value)


@given(at=st.integers(0, len(TEXT)), cut=st.integers(0, 8), put=st.text('[]=;,.:#-"\n 019eks%\u00b2', max_size=4))
def test_a_damaged_scenario_loads_or_is_refused(tmp_path, at, cut, put):
    (tmp_path / "damaged.ini").write_text(TEXT[:at] + put + TEXT[at + cut :], "utf-8")
    try:
        scenario = load_scenario(tmp_path / "damaged.ini")
    except InputError as error:
        assert "damaged.ini" in str(error)
    else:
        assert all(0 <= event.at_s <= scenario.seconds for event in scenario.events)


def test_the_built_in_scenarios_load_and_are_found_by_name():
    assert all(len(load_scenario(path).marks) > 1 for path in find_scenarios([]))
    assert [path.name for path in find_scenarios(["power", str(SAMPLE.parent)])] == ["power.ini", "version1.ini"]
    with pytest.raises(InputError, match="nearest is 'power'"):
        find_scenarios(["powr"])
