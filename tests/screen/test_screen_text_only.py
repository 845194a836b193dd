import functools

import numpy as np
import pytest

from onboard.frame import Box, Text, Video
from onboard.screen.text_screen import FRESH, STALE, TextScreen
from onboard.stream import textlog
from tests.screen.screens import encoded, flat, read, received, write


@functools.cache
def _panel(count, restless):
    """36 numbers, of which the last `restless` change in every frame."""
    random = np.random.default_rng(0)
    values, screens, truths = random.integers(2000, 9999, 36), [], []
    for _ in range(count):
        values[36 - restless :] = random.integers(2000, 9999, restless)
        screens.append(flat(size=(480, 200)))
        truths.append({(place % 6, place // 6): str(value) for place, value in enumerate(values)})
        for (column, row), text in truths[-1].items():
            write(screens[-1], text, 10 + 80 * column, 24 + 32 * row)
    return screens, truths


def _by_place(decoded):
    return {(text.box.x // 80, text.box.y // 32): text.text for text in decoded.texts}


def test_the_ground_draws_a_screen_that_reads_the_same():
    screens, truths = _panel(3, 2)
    shown = received(encoded(screens, text_only=True))
    assert [_by_place(shown[index]) for index in range(3)] == truths
    assert read(shown[2].frame.picture) == read(screens[2])


@pytest.mark.parametrize(("bitrate", "fps"), [(2400, 10), (2400, 30), (1000, 60)])
def test_an_overfull_link_holds_its_rate_and_shows_nothing_stale(bitrate, fps):
    screens, truths = _panel(90, 18)
    messages = encoded(screens, fps, text_only=True, bitrate=bitrate)
    bits = np.zeros(90)
    for coded in messages[:-2]:
        bits[coded.stamps[-1].index] += 8 * len(coded.data)
    assert np.convolve(bits, np.ones(fps), "valid").max() <= 1.1 * bitrate
    assert bits.sum() > 0.7 * bitrate * 90 / fps
    shown = received(messages)
    assert len(shown) == 90
    assert all(_by_place(shown[index]).items() <= truth.items() for index, truth in enumerate(truths))


def test_changes_go_first_and_the_rest_follows():
    screens, truths = _panel(50, 2)
    shown = received(encoded(screens, 10, text_only=True, bitrate=1500))
    assert len(shown[3].texts) < 36
    assert sum(_by_place(shown[index]).get((5, 5)) == truths[index][5, 5] for index in range(1, 12)) >= 7
    assert _by_place(shown[49]) == truths[49]


def test_a_receiver_recovers_at_the_next_key():
    screens, truths = _panel(12, 2)
    shown = received(encoded(screens, text_only=True, keyint=4), lost={0, 5})
    assert {index: _by_place(decoded) for index, decoded in shown.items()} == {n: truths[n] for n in (4, 8, 9, 10, 11)}


def test_an_old_string_is_grey_and_then_goes():
    screen, video, text = TextScreen(), Video(64, 32), Text("88", Box(4, 4, 24, 16), 0.9)
    assert screen.draw(video, [text], 0, whole=False).y.max() > 0.9 * FRESH
    assert screen.draw(video, [], 100_000, whole=False).y.max() == STALE
    assert screen.draw(video, [], 9_000_000, whole=False).y.max() < STALE / 2


@pytest.mark.parametrize(("text", "cell"), [("-100", "'-100"), ("=1+1", "'=1+1"), ("1,5", '"1,5"'), ("°F", "°F")])
def test_the_log_keeps_text_from_running_in_a_spreadsheet(text, cell):
    assert textlog.rows(7, [Text(text, Box(1, 2, 3, 4), 0.9)]).decode() == f"7,{cell},1,2,3,4,0.90\r\n"
