"""The config file, as people write and save it."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.cli.main import main
from onboard.coding import Coding
from onboard.daemon import tomlfile
from onboard.daemon.address import Address, parse_address
from onboard.daemon.config import (
    ArchiveConfig,
    Config,
    LinkConfig,
    MavlinkConfig,
    ServiceConfig,
    SourceConfig,
    load_config,
)
from onboard.daemon.power import PowerSettings
from onboard.errors import InputError
from tests.support import SAMPLES, needs

SAMPLE = (SAMPLES / "daemon" / "config-v1.toml").read_text(encoding="utf-8")


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "overfly.toml").write_bytes(text.encode(encoding))
        config = load_config(tmp_path / "overfly.toml")
        config.check()
        return config

    return load


@pytest.fixture
def example(capsys):
    return lambda name: main(["run", "--example", name]) or capsys.readouterr().out


def test_version_1_still_opens(load, tmp_path):
    config = load(SAMPLE)
    assert config.sources == (
        SourceConfig(input="sim", name="colour", share=2.5, coding=Coding(codec="h264", roi=("auto", "1,2,30,40"))),
        SourceConfig(input="/dev/video2", name="thermal", loop=True, coding=Coding(qp=28)),
    )
    assert config.link == LinkConfig(url="udp://127.0.0.1:5600", bitrate=1_500_000, fec=30)
    assert (config.archive.folder, config.archive.policy.when_full) == (tmp_path / "Flüge", "delete-oldest")
    assert config.power.budget_w == 6.5


SAVED = {
    "a byte-order mark": lambda text: "\ufeff" + text,
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "typeset quotes": lambda text: re.sub(r'"([^"]*)"', "\u201c\\1\u201d", text),
    "hard spaces": lambda text: text.replace(" = ", "\xa0=\xa0"),
    "capital keys": lambda text: re.sub(r"(?m)^[\[\w]+", lambda key: key[0].upper(), text),
    "dashes and spaces in keys": lambda text: text.replace("budget_w", "budget-w").replace("when_full", "When full"),
    "capital words": lambda text: (
        text.replace("h264", "H264").replace("sim", "Sim").replace("true", "TRUE").replace("1.5M", "1.5 Mbit/s")
    ),
    "decimal commas": lambda text: re.sub(r"([126])\.5\b|(1)\.5(?=M)", lambda found: f"{found[1] or 1},5", text),
    "no quotes": lambda text: re.sub(r'= "(.*)"', r"= \1", text),
    "quoted numbers": lambda text: re.sub(r"(?m)= ([\d.]+)$", r'= "\1"', text).replace('"30"', "30 %"),
    "a code fence": lambda text: f"```toml\n{text}```\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_gives_the_same_settings(load, way):
    assert SAVED[way](SAMPLE) != SAMPLE and load(SAVED[way](SAMPLE)) == load(SAMPLE)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_gives_the_same_settings(load, encoding):
    assert load(SAMPLE, encoding) == load(SAMPLE)


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        ("fec", "fce", "[link] has no setting 'fce'; the nearest is 'fec'"),
        ("[power]", "[powr]", "the nearest is 'power'"),
        ("qp = 28", "bitrate = 3000", "move it to [link]"),
        ("fec = 30", "fec = 300", "in [link], fec cannot be 300; use 0 to 200"),
        ("fec = 30", "fec = nan", "fec cannot be nan"),
        ("fec = 30", "fec = true", "write a number"),
        ("fec = 30", "fec = 30\nFEC = 20", "fec twice"),
        ("fec = 30", "fec 30", "line 20"),
        ("6.5", "1,500", "thousands separator"),
        ("qp = 28", "qp = 28.5", "whole number"),
        ('"Flüge"', r'"C:\temp\new"', "with / and not"),
        ("thermal", "Colour", "same name"),
        ("thermal", "", "use 1 to 31 characters"),
        ("udp://", "rtp://", "--mode standard"),
        (":5600", "", "needs a host and a port"),
        ("udp://127.0.0.1:5600", "serial:///dev/ttyS0", "use 1000 to 43200"),
        ("qp = 28", 'mode = "standard"', "cannot share a link"),
        ("[archive]", '[archive]\nrecord = "armed"', "only with an autopilot"),
        ("version = 1", "version = 2", "upgrade"),
        ("fec = 30", "fec = " + "[" * 5000, "is not TOML"),
        ("fec = 30", "#" * 300_000, "over the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(load, old, new, phrase):
    with pytest.raises(InputError, match=re.escape(phrase)):
        load(SAMPLE.replace(old, new))


_values = st.text(max_size=12) | st.sampled_from(
    ["[]", "{}", "[[1]]", "1e999", "-0", "1979-05-27", '"~nobody9/x"', "9" * 5000]
)


@given(st.lists(st.tuples(st.integers(0, 30), _values), max_size=3))
def test_any_value_is_taken_or_refused_in_one_line(tmp_path_factory, changes):
    lines = SAMPLE.split("\n")
    for at, value in changes:
        lines[at % len(lines)] = f"{lines[at % len(lines)].partition('=')[0]}= {value}"
    (path := tmp_path_factory.getbasetemp() / "fuzzed.toml").write_text("\n".join(lines), encoding="utf-8")
    try:
        load_config(path).check()
    except InputError as error:
        assert "\n" not in str(error) and len(str(error)) < 1000


def test_the_example_names_every_setting_with_its_true_default(load, example):
    text = example("config")
    for kind in (SourceConfig, LinkConfig, MavlinkConfig, ArchiveConfig, PowerSettings, ServiceConfig):
        for key in tomlfile.keys_of(kind):
            assert re.search(rf"(?m)^#?{key} =", text) or key in ("focal", "camera", "ratio"), key
    defaults = load(re.sub(r"(?m)^#(?=\w+ =(?!.*Example))", "", text))
    assert defaults == load(text) and replace(defaults, sources=()) != Config()


def test_systemd_accepts_the_unit(example, tmp_path):
    needs(shutil.which("systemd-analyze"), "systemd")
    unit = tmp_path / "overfly.service"
    unit.write_text(example("unit").replace("/opt/overfly/bin/overfly", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and Path(unit).name not in done.stderr, done.stderr


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("UDP://:14550", Address("udp", "127.0.0.1", 14550)),
        ("tcp://[::1]:5760/", Address("tcp", "::1", 5760)),
        (
            "serial:///dev/serial/by-path/pci-0:1?baud=921600",
            Address("serial", device="/dev/serial/by-path/pci-0:1", baud=921600),
        ),
    ],
)
def test_addresses(text, address):
    assert parse_address(text) == address == parse_address(str(address))


@pytest.mark.parametrize(
    "text",
    ["", "5600", "udp://a", "udp://a:70000", "udp://a..b:1", "udp://a:1?x", "serial://tty", "serial:///a?baud=0"],
)
def test_bad_addresses(text):
    with pytest.raises(InputError):
        parse_address(text)
