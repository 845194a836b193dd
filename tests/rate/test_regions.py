"""Where regions come from, and what they do to the picture."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.avframes import from_av
from onboard.errors import InputError
from onboard.frame import Box, Picture, Video
from onboard.modes.receiving import Receiver
from onboard.roi.boxfile import read_boxes
from onboard.roi.regions import Regions
from onboard.roi.spelling import Rectangle, parse_roi
from onboard.roi.weights import qp_map, roi_offsets
from tests.rate.clips import decode, encode, flight, pictures, sizes, timed
from tests.support import footage
from tools.qp_readback import astray, grainy, read_qp_maps

VIDEO = Video(640, 480)
FIRST, SECOND = Box(10, 20, 30, 40), Box(12, 22, 30, 44)


def found(video, frames, *spellings):
    regions = Regions(video, spellings)
    return [regions.find(frame, index) for index, frame in enumerate(frames)], regions


def middle(box):
    return np.array([box.x + box.w / 2, box.y + box.h / 2])


def holds(boxes, point):
    return any(x <= point[0] < x + w and y <= point[1] < y + h for x, y, w, h in boxes)


@pytest.mark.parametrize(
    ("text", "box"),
    [("10,20,30,40", FIRST), (" 10 20 30 40 ", FIRST), ("10; 20; 30.2; 40", FIRST), ("-9,470,20,99", (0, 470, 11, 10))],
)
def test_a_rectangle_is_read_and_cut_to_the_picture(text, box):
    assert parse_roi(text, VIDEO) == Rectangle(box)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("640,0,10,10", "outside the 640x480 picture"),
        ("1,2,3", "needs four numbers"),
        ("1,2,0,5", "no area"),
        ("track:9000,5", "outside"),
        ("geo:91,0", "not a place"),
        ("geo:47,8", "--fov"),
        ("missing.txt", "no such file"),
    ],
)
def test_a_wrong_region_is_refused(text, phrase):
    with pytest.raises(InputError, match=phrase):
        parse_roi(text, VIDEO)


@given(st.sampled_from(["", "track:", "geo:"]), st.text("0123456789,,,,;.-+ e\n٣", max_size=24))
def test_any_text_is_a_box_in_the_picture_or_one_line(kind, rest):
    try:
        x, y, w, h = parse_roi(kind + rest, VIDEO, files=False).box
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert 0 <= x < x + w <= 640 and 0 <= y < y + h <= 480


def test_a_region_from_the_ground_names_no_file_and_a_refusal_changes_nothing(tmp_path):
    (tmp_path / "boxes.txt").write_text("1,2,30,40\n")
    video, frames = timed(pictures(1))
    regions = Regions(video, ["10,20,30,40"])
    with pytest.raises(InputError, match="not a region"):
        regions.replace(["auto", str(tmp_path / "boxes.txt")])
    assert regions.find(frames[0], 0) == (FIRST,)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("10,20,30,40\nNaN,NaN,NaN,NaN\n12,22,30,44\n", "ascii"),
        ("10\t20\t30\t40\r\n0\t0\t0\t0\r\n12\t22\t30\t44\r\n", "utf-16"),
        ("10 20 30 40\n\n-1 -1 -1 -1\n12 22 30 44", "ascii"),
        ("10,20,30,40\n\n0,0,0,0\n\n12,22,30,44\n\n", "ascii"),
        ("0,10,20,30,40\n2,12,22,30,44\n", "utf-8-sig"),
        ("Boîtes;;;;\r\nFrame;X;Y;Width;Height\r\n0;10,2;20;30;40\r\n2;12;21,9;30;44\r\n;;;;\r\n", "cp1252"),
        ('label,ymax,xmax,ymin,xmin,frame\n"a, b",66,42,22,12,2\ncar,60,40,20,10,0\n', "utf-8"),
        ("index,frame_idx,x,y,w,h\n0,0,10,20,30,40\n1,2,12,22,30,44\n", "ascii"),
        ("10,20,40,20,40,60,10,60\n0,0,0,0,0,0,0,0\n20,22,42,30,34,66,12,58\n", "ascii"),
        ("frame,id,left,top,width,height,conf\n0,1,10,20,30,40,1\n2,1,12,22,30,44,0.8\n", "ascii"),
    ],
)
def test_a_boxes_file_is_read_as_trackers_and_spreadsheets_save_it(tmp_path, text, encoding):
    (tmp_path / "boxes.csv").write_bytes(text.encode(encoding))
    assert read_boxes(tmp_path / "boxes.csv", VIDEO) == {0: [FIRST], 2: [SECOND]}


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("", "empty|no boxes"),
        ("10,20,30,40\n10,2O,30,40\n", "line 2"),
        ("1O,20,30,40\n10,20,30,40\n", "line 1"),
        ("10,20,30,40\n10,20,-30,40\n", "line 2"),
        ("10,20,30,40\n,,,\n,,,\n12,22,30,44\n", "line 1: the next line has no box"),
        ("frame,x,y,w\n0,1,2,3\n", "no column for h"),
        ("0.1,0.2,0.3,0.4\n", "in pixels"),
        ("1,1,100,80,40,30,1,1,0.8\n", "end in a score"),
        ("100,80,40,30,1\n", "end in a score"),
        ("time,x,y,w,h\n0.5,10,20,30,40\n", "none called frame"),
        ("1000,20,30,40\n", "outside the 640x480"),
        ("0,10,20,30,40\n" * 65, "more than 64"),
    ],
)
def test_a_wrong_boxes_file_is_refused(tmp_path, text, phrase):
    (tmp_path / "boxes.csv").write_text(text)
    with pytest.raises(InputError, match=phrase):
        read_boxes(tmp_path / "boxes.csv", VIDEO)


def test_the_uav123_boxes_are_read():
    assert sorted(read_boxes(footage("aerial/uav123_person12/boxes.txt"), Video(1280, 720))) == list(range(60))


def test_a_ground_point_follows_the_pose_and_outlasts_a_short_gap():
    made, frames = flight()
    place = made.pose(0).position
    frames = frames[:30] + [replace(frame, pose=None) for frame in frames[30:]]
    boxes, regions = found(made.video, frames, f"geo:{place.lat:.8f},{place.lon:.8f},2")
    start = np.append(middle(boxes[0][0]), 1)
    assert start[:2] == pytest.approx([128, 72], abs=4)
    assert boxes[0][0].w == pytest.approx(4 * made.camera.focal / 30, abs=2)
    x, y, depth = made.homography(0, 29) @ start
    assert y / depth > start[1] + 30
    assert middle(boxes[29][0]) == pytest.approx([x / depth, y / depth], abs=1.5)
    assert (boxes[45], boxes[59]) == (boxes[29], ())
    assert "no pose" in regions.fault


def _with_mover(count):
    """A small textured thing that crosses the moving ground, and its middle in each frame."""
    thing = np.random.default_rng(0).integers(50, 170, (4, 4), np.uint8).repeat(3, 0).repeat(3, 1)
    clip, places = [], [(60 + 2 * index, 90 - index) for index in range(count)]
    for picture, (x, y) in zip(pictures(count), places, strict=True):
        luma = picture.y.copy()
        luma[y - 6 : y + 6, x - 6 : x + 6] = thing
        clip.append(picture._replace(y=luma))
    return clip, places


def test_a_pick_is_followed_across_the_ground():
    clip, places = _with_mover(40)
    boxes, regions = found(*timed(clip), "track:53,83,14,14")
    assert np.abs([middle(box) - place for (box,), place in zip(boxes, places, strict=True)]).max() < 4
    assert regions.fault is None


def test_a_pick_on_the_ground_goes_with_it_and_is_lost_at_the_edge():
    made, frames = flight()
    boxes, regions = found(made.video, frames, "track:100,100,20,20")
    x, y, depth = made.homography(0, 10) @ (110, 110, 1)
    assert middle(boxes[10][0]) == pytest.approx([x / depth, y / depth], abs=2)
    assert (boxes[-1], regions.fault) == ((), "the pick is lost")


def test_auto_holds_a_mover_without_flicker_and_leaves_most_of_the_picture():
    clip, places = _with_mover(40)
    boxes, _ = found(*timed(clip), "auto")
    assert all(holds(each, place) for each, place in zip(boxes[10:], places[10:], strict=True))
    assert max(sum(box.w * box.h for box in each) for each in boxes) < 0.21 * clip[0].y.size


@pytest.mark.parametrize("plane", ["y", "v"])
def test_auto_finds_a_still_hot_spot_or_a_still_red_thing_and_nothing_else(plane):
    ground = Picture.from_grey(cv2.blur(pictures(1)[0].y, (15, 15)) // 2)
    marked = getattr(ground, plane).copy()
    step = ground.width // marked.shape[1]
    marked[48 // step : 56 // step, 160 // step : 168 // step] += 45
    assert found(*timed([ground] * 5), "auto")[0][-1] == ()
    boxes = found(*timed([ground._replace(**{plane: marked})] * 5), "auto")[0][-1]
    assert len(boxes) == 1 and holds(boxes, (164, 52))


def test_blocks_are_favoured_by_the_mean_weight_of_their_pixels():
    offsets = roi_offsets([Box(16, 0, 24, 16)], (1, 1), (2, 4), 9)
    assert offsets.tolist() == [[0, -12, -10, 0], [0, 0, 0, 0]]
    assert qp_map(6, offsets, (2, 4))[0].tolist() == [6, 0, 0, 6]


def test_in_h265_a_small_region_gets_the_quality_that_its_weight_asks_for():
    clip, inside = pictures(10), np.s_[48:80, 112:144]  # It straddles four coding tree units.

    def quality(**settings):
        shown = decode(encode(*timed(clip), codec="h265", preset="veryfast", **settings), "h265")
        return cv2.PSNR(clip[-1].y[inside], from_av(shown[-1]).y[inside])

    assert quality(qp=40, roi=("112,48,32,32",), roi_weight=25) > quality(qp=22) - 1.5


@pytest.mark.parametrize("size", [{"qp": 30}, {"bitrate": 400_000}, {"qp": 50}, {"qp": 11}])
def test_the_qp_map_reads_back_from_the_stream(size):
    results = encode(*timed(pictures(12)), roi=("40,30,70,50", "150,100,20,20"), **size)
    maps = list(zip(read_qp_maps(coded.data for coded in results), (coded.qp_map for coded in results), strict=True))
    assert [astray(read, asked) for read, asked in maps] == [0] * 12
    assert astray(maps[0][0], np.roll(maps[0][1], 2, axis=1)) > 0


def test_where_every_block_has_a_residual_the_qp_map_reads_back_exactly():
    results = encode(*timed(grainy(pictures(6))), roi=("40,30,70,50", "150,100,20,20"), qp=32)
    assert np.array_equal(list(read_qp_maps(coded.data for coded in results)), [coded.qp_map for coded in results])


@pytest.mark.parametrize(("mode", "codec"), [("standard", "h264"), ("standard", "h265"), ("aerial", "h264")])
def test_a_region_gains_with_its_weight_at_the_same_rate(mode, codec):
    clip, qualities = pictures(20), []
    for weight in (1, 3, 9):
        results = encode(*timed(clip), mode=mode, codec=codec, bitrate=80_000, roi=("96,48,48,32",), roi_weight=weight)
        if mode == "standard":
            shown = map(from_av, decode(results, codec))
        else:
            shown = (each.frame.picture for each in Receiver().feed(b"".join(coded.data for coded in results)))
        pairs = zip(clip, shown, strict=True)
        qualities.append(np.mean([cv2.PSNR(a.y[48:80, 96:144], b.y[48:80, 96:144]) for a, b in pairs]))
        assert sizes(results).sum() == pytest.approx(10_000, rel=0.05)
    assert qualities[0] + 1 < qualities[1] < qualities[2] - 0.5
