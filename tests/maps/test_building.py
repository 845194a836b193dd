import csv
import json
import shutil
import subprocess
from dataclasses import astuple, replace

import cv2
import numpy as np
import pytest
import rasterio
import rasterio.warp

from onboard.avframes import to_rgb
from onboard.frame import Picture, ToneMap
from onboard.maps import describe, open_map
from onboard.maps.edition import writing
from onboard.maps.raster import LEVEL
from onboard.pose import Pose
from onboard.sim.files import write_flight
from onboard.stream.archive import Recorder, save_photo
from tests.maps.flights import FIRST, SECOND, cost, encoded, frames_of, mapped, received, square_at
from tests.support import assert_refused, footage, needs

SURVEY = replace(FIRST, path="survey", speed=14)


def second_flights_share(folder):
    """What the second flight's start costs with this map, as a share of its cost without."""
    return cost(encoded(frames_of(SECOND)[:3], map=folder)) / cost(encoded(frames_of(SECOND)[:3]))


def built(run, *words):
    done = run("map", *words, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def as_thermal(frame, drift=0):
    counts = frame.picture.y.astype(np.uint16) * 4 + np.uint16(3000 + drift)
    return replace(frame, picture=Picture.from_grey(THERMAL.tone.apply(counts)), counts=counts)


THERMAL = replace(FIRST.video, full_range=True, tone=ToneMap(3000, 4020))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    write_flight(FIRST, folder, 5)
    return folder


@pytest.mark.parametrize("log", ["poses.csv", "flight.tlog"])
def test_a_map_of_a_video_and_its_log(run, files, tmp_path, log):
    offset = ["--offset", 2, "--no-frames"] if log == "flight.tlog" else []
    facts = built(run, "build", files / "video.mkv", "--telemetry", files / log, "--fov", 60, "-o", tmp_path, *offset)
    assert (facts["frames_tied"], facts["pictures"], facts["damaged"]) == (5, "colour", 0)
    assert cv2.imread(str(tmp_path / "preview.png")).shape[:2] == (facts["height"], facts["width"])
    assert second_flights_share(tmp_path) < 0.6


@pytest.mark.parametrize("kind", ["recording", "photos"])
@pytest.mark.parametrize("pictures", ["colour", "grey", "16-bit grey"])
def test_a_map_of_overflys_own_files_needs_no_options(run, tmp_path, kind, pictures):
    video, frames = FIRST.video, frames_of(FIRST)[:4]
    if pictures == "grey":
        frames = [replace(frame, picture=Picture.from_grey(frame.picture.y)) for frame in frames]
    if pictures == "16-bit grey":
        video, frames = THERMAL, [as_thermal(frame) for frame in frames]
    (card := tmp_path / "card").mkdir()
    if kind == "photos":
        (source,) = {save_photo(card, frame, video).parent for frame in frames}
    else:
        recorder, source = Recorder(card, video), card
        assert all(map(recorder.write, frames))
        recorder.stop()
    facts = built(run, "build", source, "-o", tmp_path / "map")
    assert (facts["frames_tied"], facts["pictures"]) == (4, pictures)
    assert second_flights_share(tmp_path / "map") < 0.8


def test_positions_alone_are_enough(tmp_path):
    video = replace(FIRST.video, camera=None)
    first, second = ([replace(f, pose=Pose(f.pose.position)) for f in frames_of(each)] for each in (FIRST, SECOND))
    assert mapped(tmp_path, first, video).map.manifest.resolution == pytest.approx(45 / FIRST.camera.focal, rel=0.1)
    assert cost(encoded(second, video, map=tmp_path)) < 0.9 * cost(encoded(second, video))


def on_map(atlas, flight, index, margin=20):
    """The map's luma under the middle of a frame, by the table of frames, and that frame's own."""
    (entry,) = (e for key in atlas.manifest.sheets for e in atlas.sheet(key).frames if e.frame == index)
    window = atlas.window(
        atlas.area_around(np.array([[entry.x - 150, entry.y - 150], [entry.x + 150, entry.y + 150]]), 1, 0)
    )
    way = np.linalg.inv(window.to_map) @ np.reshape(entry.homography, (3, 3))
    luma = window.raster.planes[0].astype(np.float32) / LEVEL
    seen = cv2.warpPerspective(luma, way, flight.size, flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)
    middle = np.s_[margin:-margin, margin:-margin]
    return seen[middle], frames_of(flight, 22)[index].picture.y[middle].astype(np.float32)


def test_survey_lines_meet_through_a_bent_and_vignetted_lens(tmp_path):
    x, y = np.meshgrid(*(np.arange(side, dtype=np.float32) - (side - 1) / 2 for side in SURVEY.size))
    radial = (x * x + y * y) / (96**2 + 80**2)

    def taken(frame):
        bent = cv2.remap(frame.picture.y, x * (1 - 0.05 * radial) + 95.5, y * (1 - 0.05 * radial) + 79.5, 2)
        luma = np.rint(16 + (bent - 16.0) * (1 - 0.35 * radial)).clip(0, 255).astype(np.uint8)
        return replace(frame, picture=Picture(luma, *frame.picture[1:]))

    result = mapped(tmp_path, [taken(frame) for frame in frames_of(SURVEY, 22)])
    assert result.tied == result.frames == 22
    assert result.miss < 0.3
    for index in (4, 17):
        seen, true = on_map(result.map, SURVEY, index)
        assert np.corrcoef(seen.ravel(), true.ravel())[0, 1] > 0.97
        assert (
            np.ptp(cv2.resize(seen - 16, (3, 3), interpolation=3) / cv2.resize(true - 16, (3, 3), interpolation=3))
            < 0.08
        )


def test_thermal_drift_is_taken_out(tmp_path):
    frames = [as_thermal(frame, 80 * (index % 2)) for index, frame in enumerate(frames_of(SURVEY, 22)[:8])]
    seen, true = on_map(mapped(tmp_path, frames, THERMAL).map, SURVEY, 4, margin=4)
    assert np.ptp(cv2.resize(seen - true, (1, 10), interpolation=cv2.INTER_AREA)) < 3


def test_a_later_flight_extends_the_map_and_old_streams_still_decode(run, own_map, tmp_path):
    before, messages = describe(own_map), encoded(frames_of(SECOND)[:2], map=own_map)
    write_flight(replace(SECOND, heading=90, speed=12), tmp_path, 5)
    facts = built(run, "add", own_map, tmp_path / "video.mkv", "--telemetry", tmp_path / "poses.csv", "--fov", 60)
    assert (facts["frames"], facts["frames_tied"], facts["editions"]) == (before["frames"] + 5, 5, 2)
    assert facts["east"] > before["east"]
    assert facts["hash"] != before["hash"]
    assert len(received(messages, own_map)) == 2
    assert second_flights_share(own_map) < 0.6


def test_the_same_flight_gives_the_same_hash(history, tmp_path):
    assert mapped(tmp_path, frames_of(FIRST)).map.name == open_map(history).name


def test_gdal_finds_a_mark_where_it_lies(run, tmp_path):
    needs(shutil.which("gdalinfo"), "gdal-bin")
    frames = [as_thermal(frame) for frame in FIRST.frames(4)]
    for index, frame in enumerate(frames):
        frame.counts[square_at(FIRST, index, 5, 12, 8)] = 4400
    mapped(tmp_path / "map", frames, THERMAL)
    tiff = tmp_path / "map.tif"
    assert run("map", "export", tmp_path / "map", "-o", tiff).returncode == 0
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", tiff]))
    assert (info["stac"]["proj:epsg"], info["bands"][0]["type"]) == (4326, "UInt16")

    def counts_at(north, east):
        place = FIRST.ground.origin.moved(north, east)
        return int(
            subprocess.check_output(["gdallocationinfo", "-valonly", "-wgs84", tiff, str(place.lon), str(place.lat)])
        )

    assert counts_at(5, 12) == pytest.approx(4400, abs=60)
    assert all(3000 < counts_at(5 + north, 12 + east) < 4100 for north, east in ((2, 0), (-2, 0), (0, 2), (0, -2)))


def test_an_exported_map_is_imported_again_from_another_projection(run, history, tmp_path):
    assert run("map", "export", history, "-o", tmp_path / "map.tif").returncode == 0
    with (
        rasterio.open(tmp_path / "map.tif") as source,
        rasterio.vrt.WarpedVRT(source, crs="EPSG:32632", resampling=2) as utm,
        rasterio.open(tmp_path / "utm.tif", "w", **utm.profile | {"driver": "GTiff", "alpha": "yes"}) as out,
    ):
        out.write(utm.read())
    facts, original = built(run, "import", tmp_path / "utm.tif", "-o", tmp_path / "map"), describe(history)
    assert all(facts[edge] == pytest.approx(original[edge], abs=5e-5) for edge in ("north", "south", "west", "east"))
    assert second_flights_share(tmp_path / "map") < 0.7


def test_a_plain_picture_is_imported_at_a_given_place(run, tmp_path):
    above = replace(FIRST, size=(384, 384), height=90, start=(10, 0), wobble=0)
    cv2.imwrite(str(photo := tmp_path / "photo.png"), to_rgb(above.frame(0).picture)[..., ::-1])
    assert_refused(run("map", "import", photo, "-o", tmp_path / "map"), "--at", "--gsd")
    at = ",".join(map(str, astuple(above.pose(0).position)))
    built(run, "import", photo, "--at", at, "--gsd", 90 / above.camera.focal, "-o", tmp_path / "map")
    assert second_flights_share(tmp_path / "map") < 0.6


@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_a_world_file_places_a_picture(run, tmp_path, encoding):
    cv2.imwrite(str(photo := tmp_path / "photo.png"), frames_of(FIRST)[0].picture.y)
    (tmp_path / "photo.pgw").write_text("0.5\r\n0\r\n0\r\n-0.5\r\n500000.25\r\n79.75\r\n", encoding)
    assert_refused(run("map", "import", photo, "-o", tmp_path / "map"), "--crs")
    facts = built(run, "import", photo, "--crs", "EPSG:32632", "-o", tmp_path / "map")
    assert (facts["pictures"], facts["metres_per_pixel"]) == ("grey", pytest.approx(0.5, rel=0.01))
    assert (facts["west"], facts["south"]) == pytest.approx((9, 0), abs=5e-5)


def test_the_table_of_frames_is_exported(run, history, tmp_path):
    assert run("map", "export", history, "-o", tmp_path / "frames.csv").returncode == 0
    rows = list(csv.DictReader((tmp_path / "frames.csv").read_text().splitlines()))
    assert [int(row["frame"]) for row in rows] == list(range(8))
    for index, row in enumerate(rows):
        true = astuple(FIRST.pose(index).position)
        assert (float(row["centre_lat"]), float(row["centre_lon"])) == pytest.approx(true, abs=4e-5)


def test_real_thermal_frames_are_tied_from_gps_and_gimbal(run, tmp_path):
    flight = footage("aerial/thermal_wheat/pass1")
    (pictures := tmp_path / "pictures").mkdir()
    header, *rows = (flight / "telemetry.csv").read_text().splitlines()
    for row in rows[:4]:
        shutil.copy(flight / row.split(",")[0], pictures)
    (log := tmp_path / "log.csv").write_text("\n".join([header, *rows[:4]]))
    facts = built(run, "build", pictures, "--telemetry", log, "--focal", 741, "-o", tmp_path / "map")
    assert facts["frames_tied"] == facts["frames_used"] >= 3
    assert facts["tie_error_px"] < 0.6


def test_refusals_leave_everything_as_it_was(run, files, own_map, tmp_path):
    video, log, new = files / "video.mkv", ("--telemetry", files / "poses.csv", "--fov", 60), tmp_path / "new"
    (text := tmp_path / "notes.tif").write_text("not a picture")
    site = {"crs": 'LOCAL_CS["site",UNIT["metre",1]]', "transform": rasterio.Affine(0.1, 0, 5, 0, -0.1, 9)}
    rasterio.open(local := tmp_path / "local.tif", "w", "GTiff", 64, 64, 1, dtype="uint8", **site).close()
    before = sorted(tmp_path.rglob("*"))
    for words, phrase in [
        (("build", video, "-o", new), "--telemetry"),
        (("build", tmp_path / "none.mkv", "-o", new), "does not exist"),
        (("build", video, *log, "-o", tmp_path), "is not a map"),
        (("build", video, *log, "-o", own_map), "is a map already"),
        (("build", video, *log, "-o", new / "deeper"), "does not exist"),
        (("build", video, *log, "-o", new, "--resolution", 0.001), "too coarse"),
        (("build", video, *log, "-o", new, "--resolution", 1000), "no ground"),
        (("build", video, *log, *log, "-o", new), "1 inputs and 2 logs"),
        (("add", new, video, *log), "is not a map"),
        (("import", text, "-o", new), "is not a GeoTIFF"),
        (("import", local, "-o", new), "local coordinates; give --at"),
        (("import", text, "--at", "91,0", "--gsd", 1, "-o", new), "not a latitude"),
        (("export", own_map, "-o", text), "--force"),
        (("export", own_map, "-o", tmp_path / "map.gif"), ".tif"),
    ]:
        assert_refused(run("map", *words), phrase)
        assert sorted(tmp_path.rglob("*")) == before, words


def test_one_writer_at_a_time_and_one_kind_of_camera(run, files, tmp_path):
    mapped(tmp_path, [as_thermal(frame) for frame in frames_of(FIRST)[:2]], THERMAL)
    words = ("map", "add", tmp_path, files / "video.mkv", "--telemetry", files / "poses.csv", "--fov", 60)
    with writing(tmp_path, over_map=True):
        assert_refused(run(*words), "another program")
    assert_refused(run(*words), "a map for each camera")
    assert describe(tmp_path)["editions"] == 1
