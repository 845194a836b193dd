import errno
import os
import random
import shutil
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from onboard.errors import DeviceError, InputError
from onboard.flights import describe, open_flight
from onboard.frame import Box, Text
from onboard.stream.archive import Policy, Recorder, recover, save_photo
from tools.power_cuts import POLICY, VIDEO, number_in, numbered, played, power_cut, restart


@pytest.fixture
def later(monkeypatch):
    """Moves the clock on past the recorder's wait before it tries again."""
    clock, ahead = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(ahead))
    return lambda: ahead.append(2)


@pytest.fixture
def small_disk(monkeypatch, tmp_path):
    def usage(_):
        used = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
        return SimpleNamespace(total=1_400_000, free=1_400_000 - used)

    monkeypatch.setattr(shutil, "disk_usage", usage)


def write(recorder, numbers):
    return [recorder.write(numbered(index)) for index in numbers]


def left_open(folder, frames, policy=POLICY):
    """Gives the last segment, as a recorder that died would leave it."""
    recorder = Recorder(folder, VIDEO, policy=policy)
    write(recorder, range(frames))
    recorder.write_text(numbered(frames - 1).time_us, [Text("A", Box(0, 0, 1, 1), 1), Text("B", Box(5, 0, 1, 1), 1)])
    path = max(folder.rglob("*.mkv"))
    data = path.read_bytes()
    recorder.stop()
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("seed", range(3))
def test_a_power_cut_loses_under_a_second_and_the_next_start_overwrites_nothing(tmp_path, seed):
    for way, outcome in power_cut(tmp_path, random.Random(seed)).items():
        assert outcome.lost_s <= (0 if way == "cut at a random byte" else 1), way
        assert outcome.in_order, way
        assert outcome.untouched, way


def test_a_cut_at_any_byte_of_the_start_spoils_nothing_else(tmp_path):
    data = left_open(tmp_path / "whole", 2).read_bytes()
    for size in range(0, 900, 47):
        path = tmp_path / str(size) / "camera-0001" / "camera-0001-0001.mkv"
        path.parent.mkdir(parents=True)
        path.write_bytes(data[:size])
        with pytest.raises(InputError):
            open_flight(path)
        assert restart(tmp_path / str(size), 0) == (0, True, True)


def test_recovery_gives_the_true_length_and_a_whole_text_log_and_happens_once(tmp_path):
    path = left_open(tmp_path, 45)
    text_log = path.with_suffix(".csv")
    text_log.write_bytes(text_log.read_bytes()[:-5] + bytes(100))
    assert describe(path)["unfinished"] == 1
    assert recover(tmp_path) == ["recovered 15 frames of camera-0001-0002.mkv, which was left open"]
    assert recover(tmp_path) == []
    facts = describe(path.parent)
    assert (facts["frames"], facts["seconds"], facts["unfinished"]) == (45, 1.5, 0)
    assert text_log.read_text().splitlines()[1:] == ["14,A,0,0,1,1,1.00"]


def test_damage_in_the_middle_costs_only_the_frames_up_to_the_next_key(tmp_path):
    path = left_open(tmp_path, 70, replace(POLICY, segment_s=60))
    data = bytearray(path.read_bytes())
    data[len(data) * 21 // 140] ^= 1
    path.write_bytes(data)
    with open_flight(path) as recording:
        assert [number_in(frame.picture.y) for frame in recording] == [*range(10), *range(60, 70)]
    assert any("damaged" in line for line in recording.warnings)
    recover(tmp_path)
    assert played(tmp_path) == [*range(10), *range(60, 70)]


def test_a_segment_whose_codec_name_is_damaged_is_left_out_and_the_next_is_read(tmp_path):
    recorder = Recorder(tmp_path, VIDEO, policy=replace(POLICY, segment_s=2))
    write(recorder, range(70))
    recorder.stop()
    first = min(tmp_path.rglob("*.mkv"))
    first.write_bytes(first.read_bytes().replace(b"V_MPEG", b"V_XXXX"))
    with open_flight(first.parent) as recording:
        assert [number_in(frame.picture.y) for frame in recording] == list(range(60, 70))
    assert any("left out" in line and first.name in line for line in recording.warnings)


def test_recovery_leaves_alone_a_segment_that_is_being_written(tmp_path):
    recorder = Recorder(tmp_path, VIDEO, policy=POLICY)
    write(recorder, range(3))
    assert recover(tmp_path) == []
    write(recorder, range(3, 6))
    recorder.stop()
    assert played(tmp_path) == list(range(6))


@pytest.mark.usefixtures("small_disk")
def test_at_the_reserve_it_stops_says_so_and_goes_on_when_there_is_room(tmp_path, later):
    (tmp_path / "other.bin").write_bytes(bytes(200_000))
    recorder = Recorder(tmp_path, VIDEO, policy=replace(POLICY, reserve_mb=1))
    kept = sum(write(recorder, range(100)))
    assert 20 < kept < 90
    assert (recorder.status.recording, recorder.status.frames, recorder.status.lost) == (False, kept, 100 - kept)
    assert "reserve of 1 MB" in recorder.status.problem
    with pytest.raises(DeviceError, match="reserve"):
        save_photo(tmp_path, numbered(0), VIDEO, policy=Policy(reserve_mb=1))
    (tmp_path / "other.bin").unlink()
    later()
    assert all(write(recorder, range(100, 103)))
    assert (recorder.status.recording, recorder.status.problem) == (True, None)
    recorder.stop()
    assert played(tmp_path) == [*range(kept), 100, 101, 102]


@pytest.mark.usefixtures("small_disk")
def test_making_room_deletes_only_its_own_oldest_segments(tmp_path):
    old = left_open(tmp_path, 5)
    foreign = [old.with_name("camera-0001-0000.mkv"), old.with_name("notes.txt"), tmp_path / "kept.mkv"]
    for path, data in zip(foreign, (b"a holiday film", b"notes", old.read_bytes()), strict=True):
        path.write_bytes(data)
    old.with_name("camera-0001-0002.mkv").symlink_to(foreign[2])
    old.with_name("camera-0001-0003.mkv").mkdir()
    before = [path.read_bytes() for path in foreign]
    recorder = Recorder(tmp_path, VIDEO, policy=replace(POLICY, reserve_mb=1, when_full="delete-oldest"))
    assert all(write(recorder, range(300)))
    recorder.stop()
    numbers = played(recorder.status.path)
    assert 60 <= len(numbers) < 200
    assert numbers == list(range(300 - len(numbers), 300))
    assert [path.read_bytes() for path in foreign] == before
    assert not old.exists()
    assert not old.with_suffix(".csv").exists()


@pytest.mark.usefixtures("small_disk")
def test_nothing_is_deleted_for_a_reserve_that_cannot_be_reached(tmp_path):
    old = left_open(tmp_path, 5)
    recorder = Recorder(tmp_path, VIDEO, policy=replace(POLICY, reserve_mb=2, when_full="delete-oldest"))
    assert not recorder.write(numbered(0))
    assert old.exists()


def test_an_emptied_card_gets_its_folders_back(tmp_path, later):
    folder = tmp_path / "card" / "archive"
    recorder = Recorder(folder, VIDEO, policy=POLICY)
    write(recorder, range(5))
    shutil.rmtree(tmp_path / "card")
    write(recorder, range(5, 14))
    assert "removed" in recorder.status.problem
    later()
    write(recorder, range(14, 17))
    recorder.stop()
    assert played(folder)[-3:] == [14, 15, 16]
    assert recorder.status.lost == 17 - len(played(folder))


@pytest.mark.parametrize(
    ("number", "reason"), [(errno.EROFS, "Read-only"), (errno.EIO, "Input/output"), (errno.ENOSPC, "No space")]
)
def test_a_failing_disk_is_named_truly_and_the_loss_is_counted(tmp_path, monkeypatch, later, number, reason):
    recorder, pwrite = Recorder(tmp_path, VIDEO, policy=POLICY), os.pwrite

    def failing(descriptor, data, at):
        pwrite(descriptor, data[: len(data) // 2], at)
        raise OSError(number, os.strerror(number))

    write(recorder, range(5))
    monkeypatch.setattr(os, "pwrite", failing)
    for index in range(5, 8):
        later()
        assert not recorder.write(numbered(index))
        assert reason in recorder.status.problem
    monkeypatch.setattr(os, "pwrite", pwrite)
    later()
    write(recorder, range(8, 10))
    recorder.stop()
    assert (recorder.status.frames, recorder.status.lost) == (7, 3)
    with open_flight(tmp_path) as recording:
        assert [number_in(frame.picture.y) for frame in recording] == [0, 1, 2, 3, 4, 8, 9]


def test_a_file_in_the_folders_place_is_not_blamed_on_space(tmp_path):
    (tmp_path / "archive").write_text("mine")
    recorder = Recorder(tmp_path / "archive", VIDEO, policy=POLICY)
    assert not recorder.write(numbered(0))
    assert "move the file that is in the way" in recorder.status.problem
    assert recover(tmp_path / "archive") == []


@pytest.mark.parametrize("setting", [{"when_full": "wipe"}, {"sync_s": 0}, {"reserve_mb": float("nan")}, {"qp": 60}])
def test_a_bad_policy_is_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Policy(**setting)
