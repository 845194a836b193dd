import csv
import functools
import random
from dataclasses import replace

import av
import cv2
import numpy as np
import pytest

from onboard.avframes import from_av
from onboard.errors import InputError, StreamError
from onboard.frame import Box, Picture, psnr, squared_error
from onboard.kernels import open_kernels
from onboard.modes.screen import ScreenDecoder
from onboard.screen.ceilings import Guard, Letter, Split
from onboard.screen.marks import MarkFinder, window
from onboard.screen.redrawing import Allowance
from onboard.screen.separation import Separator
from onboard.sim.display import Display
from onboard.stream.records import RecordReader
from tests.screen.screens import encoded, flat, noisy, received, same_picture, texture, write
from tests.support import footage, overfly

LOOK_ALIKES = ("68", "38", "56", "08", "17")


@functools.cache
def _display(count):
    return [frame.picture for frame in Display(size=(480, 270)).frames(count)]


def _counter(count):
    screens = [flat() for _ in range(count)]
    for index, screen in enumerate(screens):
        write(screen, "RPM", 10, 30)
        write(screen, str(2000 + index // 3), 10, 70, 28)
    return screens


def _psnr(pictures, shown):
    return psnr([squared_error(picture, shown[index].frame.picture) for index, picture in enumerate(pictures)])


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_the_display_and_its_text_come_back(codec):
    messages = encoded(_display(8), codec=codec, qp=26, keyint=3)
    shown = received(messages)
    assert _psnr(_display(8), shown) > 38
    for index, coded in enumerate(messages[:-1]):
        assert sorted(text.text for text in shown[index].texts) == sorted(text.text for text in coded.texts)
    assert "3480" in [text.text for text in shown[0].texts]


def test_a_stream_does_not_depend_on_the_kernels():
    fast, slow = (encoded(_counter(5), kernels=kernels, keyint=2) for kernels in ("native", "numpy"))
    for index, decoded in received(fast, kernels="numpy").items():
        assert same_picture(decoded, received(slow)[index])
    assert [coded.data for coded in fast] == [coded.data for coded in slow]


@pytest.mark.parametrize(("codec", "qp"), [("h264", 51), ("h265", 51), ("h265", 40), ("h264", 34)])
@pytest.mark.parametrize(("ground", "noise"), [("flat", 0), ("flat", 4), ("texture", 0)])
def test_no_digit_is_shown_as_its_look_alike_or_left_standing(codec, qp, ground, noise):
    sizes = (10, 12, 16) if ground == "flat" else (16, 20)

    def drawn(index, swapped=False):
        screen = flat(size=(256, 96)) if ground == "flat" else texture((256, 96), seed=index // 4)
        for row, size in enumerate(sizes):
            for column, pair in enumerate(LOOK_ALIKES):
                write(
                    screen, "24" + pair[(index // (1 + column % 2) + swapped) % 2], 6 + 50 * column, 22 + 30 * row, size
                )
        return screen

    shown = received(encoded([noisy(drawn(index), noise, index) for index in range(8)], codec=codec, qp=qp))
    for index, decoded in shown.items():
        right, wrong = (
            (decoded.frame.picture.y - drawn(index, swapped).astype(float)) ** 2 * (drawn(index) != drawn(index, True))
            for swapped in (False, True)
        )
        for row, column in np.ndindex(len(sizes), len(LOOK_ALIKES)):
            cell = np.s_[30 * row : 30 * row + 30, 50 * column : 50 * column + 50]
            assert right[cell].sum() < 0.5 * wrong[cell].sum(), (index, sizes[row], LOOK_ALIKES[column])


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_a_sign_that_is_not_read_is_still_not_left_standing_over_still_video(codec):
    screens = [texture(), texture()]
    screens[1][40:42, 90:96] = 235
    shown = received(encoded(screens, codec=codec, qp=51))
    assert shown[1].texts == ()
    assert shown[1].frame.picture.y[40:42, 90:96].mean() > 190


@pytest.mark.parametrize("codec", ["h264", "h265"])
@pytest.mark.parametrize("pair", LOOK_ALIKES)
def test_a_digit_that_differs_from_its_ground_in_colour_alone_is_not_left_standing(codec, pair):
    screens = []
    for digit in pair:
        write(red := flat(160), "24" + digit, 20, 50, 22, 240)
        screens.append(Picture(flat(80), flat(100, (96, 48)), cv2.resize(red, (96, 48), interpolation=cv2.INTER_AREA)))
    shown = received(encoded(screens, codec=codec, qp=51))[1].frame.picture.v.astype(float)
    old, new = (((shown - screen.v) ** 2)[screens[0].v != screens[1].v].sum() for screen in screens)
    assert new < 0.5 * old


def test_a_change_is_guarded_until_a_frame_with_it_is_sent():
    separator, ceilings = Separator(192, 96, open_kernels()), []
    for index, text in enumerate(["246", "248", "248", "248"]):
        write(screen := flat(), text, 20, 50)
        parts = separator.split(Picture.from_grey(screen), Allowance(6, 0, set()), key=not index, full=not index)
        ceilings.append(parts.news.min())
        if index != 1:
            separator.keep()
    assert ceilings[1] == ceilings[2] < 40 and ceilings[3] == 51


def test_a_minus_sign_in_the_place_of_a_redrawn_stroke_is_guarded():
    before, after, guard = flat(), flat(), Guard()
    after[40:42, 20:26] = 235
    found = MarkFinder(None).find(Picture.from_grey(after))._replace(changed=flat(0))
    guard.ceilings(found, Split(*[Picture.from_grey(before)] * 2, []), key=True)
    guard.keep()
    frame = Split(*[Picture.from_grey(after)] * 2, [Letter("-", Box(20, 40, 6, 2), 205)])
    assert guard.ceilings(found, frame, key=False)[1][2, 1] < 40


def test_text_is_sharp_at_the_coarsest_qp_and_gone_when_it_goes():
    screen = flat()
    box = write(screen, "FUEL 16.4", 10, 50)
    shown = received(encoded([screen, screen, flat()], qp=51))
    assert cv2.absdiff(shown[1].frame.picture.y, screen)[window(box)].max() < 32
    assert cv2.absdiff(shown[2].frame.picture.y, flat()).max() < 12
    assert shown[2].texts == ()


@pytest.mark.parametrize(("ground", "ink"), [(30, 235), (220, 20)], ids=["light", "dark"])
def test_turning_lines_and_a_circle_are_sharp_and_cheap(ground, ink):
    screens = []
    for index in range(10):
        fine = flat(ground, (1280, 960))
        cv2.circle(fine, (400, 480), 300, ink, 8)
        cv2.line(fine, (800, 100 + 5 * index), (1200, 300 - 5 * index), ink, 8)
        cv2.line(fine, (900 + 3 * index, 450), (1000, 900), ink, 12)
        screens.append(cv2.resize(fine, (320, 240), interpolation=cv2.INTER_AREA))
    messages = encoded(screens, qp=44)
    assert _psnr([Picture.from_grey(screen) for screen in screens], received(messages)) > 37
    assert max(len(coded.data) for coded in messages[1:]) < 70


@pytest.mark.parametrize("lost", [{2}, {4}, {6, 7, 8, 9}, {13, 14}])
def test_after_a_loss_the_next_key_recovers(lost):
    messages = encoded(_counter(24), keyint=4)
    whole, shown = received(messages), received(messages, lost)
    assert set(shown) == {index for index in range(24) if index < min(lost) or index // 4 > max(lost) // 4}
    assert all(same_picture(decoded, whole[index]) for index, decoded in shown.items())


@pytest.mark.parametrize("lost", [{0}, set(range(2, 16)), {20}], ids=["late start", "long loss", "full key"])
def test_without_the_dictionary_nothing_wrong_is_shown_until_it_comes_again(lost):
    messages = encoded(_counter(44), fps=10, keyint=2)
    whole, shown = received(messages), received(messages, lost)
    assert all(same_picture(decoded, whole[index]) for index, decoded in shown.items())
    assert set(range((max(lost) // 20 + 1) * 20, 44)) <= set(shown)


@pytest.mark.parametrize("bitrate", [20_000, 120_000])
def test_holds_a_bit_rate(bitrate):
    messages = encoded(_display(72), bitrate=bitrate)
    sizes = [8 * len(coded.data) for coded in messages[:-1]]
    assert 0.75 < sum(sizes) / 3 / bitrate < 1.15
    assert np.convolve(sizes, np.ones(24), "valid").max() < 1.3 * bitrate
    shown = received(messages)
    assert len(shown) == 72
    assert not any(decoded.texts for decoded in shown.values() if decoded.repeated)


@pytest.mark.parametrize("size", [(1, 1), (2, 70), (33, 17), (131, 67)])
@pytest.mark.parametrize("text_only", [False, True])
def test_any_size_comes_back_at_that_size(size, text_only):
    screen = flat(size=(140, 80))
    write(screen, "8 24 68", 2, 16)
    write(screen, "3058", 88, 68)
    screens = [np.ascontiguousarray(screen[: size[1], : size[0]])] * 2
    for decoded in received(encoded(screens, qp=20, text_only=text_only)).values():
        assert decoded.frame.picture.y.shape == screens[0].shape
        assert text_only or cv2.absdiff(decoded.frame.picture.y, screens[0]).max() < 24


def test_noise_and_thousands_of_glyphs_come_back():
    crowded = flat(size=(960, 540))
    digits = np.random.default_rng(0).integers(0, 10, (44, 130))
    for row, line in enumerate(digits):
        write(crowded, "".join(map(str, line)), 4, 12 + 12 * row, 12)
    screens = [crowded, np.roll(crowded, 5, axis=0), noisy(flat(128, (960, 540)), 60, 0), crowded]
    assert _psnr([Picture.from_grey(screen) for screen in screens], received(encoded(screens, qp=24))) > 36


def test_a_damaged_payload_gives_a_picture_or_an_error_and_nothing_else():
    chance, kernels, refused = random.Random(0), open_kernels(), 0
    for text_only in (False, True):
        records = RecordReader().feed(b"".join(coded.data for coded in encoded(_counter(4), text_only=text_only)))
        for _ in range(80):
            decoder, victim = ScreenDecoder(kernels), chance.randrange(len(records))
            payload = bytearray(records[victim].payload)
            payload[chance.randrange(min(len(payload), 40))] ^= 1 << chance.randrange(8)
            try:
                for index, record in enumerate(records):
                    (decoded,) = decoder.decode(replace(record, payload=bytes(payload)) if index == victim else record)
                    assert decoded.frame.picture.y.shape == flat().shape
            except (StreamError, InputError):
                refused += 1
    assert refused > 20


@pytest.mark.parametrize("name", ["stills/analog_osd_mwosd.png", "stills/pfd_737_style_photo.jpg"])
def test_real_stills_come_back_undamaged(name):
    with av.open(str(footage(f"screens/{name}"))) as container:
        picture = from_av(next(container.decode(video=0)).reformat(format="yuv420p"))
    shown = received(encoded([picture], qp=22))
    assert _psnr([picture], shown) > 40
    assert cv2.absdiff(shown[0].frame.picture.y, picture.y).max() < 64


def test_the_command_line_writes_a_text_log(tmp_path):
    for index, screen in enumerate(_counter(4)):
        cv2.imwrite(str(tmp_path / f"{index}.png"), screen)
    stream, log = tmp_path / "out" / "screen.ofly", tmp_path / "out" / "text.csv"
    stream.parent.mkdir()
    assert overfly("encode", tmp_path, "-o", stream, "--mode", "screen").returncode == 0
    assert overfly("decode", stream, "-o", stream.with_suffix(".y4m"), "--text", log).returncode == 0
    with log.open(encoding="utf-8-sig", newline="") as file:
        rows = [(row["frame"], row["text"]) for row in csv.DictReader(file)]
    assert rows == [(str(index), text) for index in range(4) for text in ("RPM", str(2000 + index // 3))]


def test_a_new_page_of_numbers_does_not_starve_a_thin_link():
    screens = [flat(size=(384, 256)) for _ in range(50)]
    for index, screen in enumerate(screens):
        write(screen, str(1380 + 7 * index), 20, 26, 16)
        for row, column in np.ndindex(7, 2) if index >= 25 else ():
            value = (371 * row + 13 * index + 57 * column) % 1000
            write(screen, f"{value:03d}", 20 + 180 * column, 56 + 30 * row, (14, 18)[column])
    skipped = [coded.skipped for rate in (20_000, 24_000, 32_000) for coded in encoded(screens, 10, bitrate=rate)]
    assert sum(skipped) <= 10
