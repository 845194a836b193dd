"""As much of Matroska (RFC 9559) as a segment needs.

FFmpeg's muxer holds a cluster back until the next begins, and can mend a cut file only by copying it. Here each frame
is a cluster of its own with a CRC, written at once, and a file is finished in place: an index, then one small write
to its first sector.
"""

from __future__ import annotations

import mmap
import struct
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from onboard.frame import Video

_EBML, _DOC_TYPE, _DOC_VERSION, _DOC_READ_VERSION = 0x1A45DFA3, 0x4282, 0x4287, 0x4285
_SEGMENT, _VOID, _CRC = 0x18538067, 0xEC, 0xBF
_SEEK_HEAD, _SEEK, _SEEK_ID, _SEEK_POSITION = 0x114D9B74, 0x4DBB, 0x53AB, 0x53AC
_INFO, _TIME_SCALE, _MUXING_APP, _WRITING_APP, _DURATION = 0x1549A966, 0x2AD7B1, 0x4D80, 0x5741, 0x4489
_TRACKS, _TRACK, _TRACK_NUMBER, _TRACK_UID, _TRACK_TYPE = 0x1654AE6B, 0xAE, 0xD7, 0x73C5, 0x83
_DEFAULT, _LACING, _NAME, _CODEC, _CODEC_PRIVATE, _PERIOD = 0x88, 0x9C, 0x536E, 0x86, 0x63A2, 0x23E383
_VIDEO, _WIDTH, _HEIGHT, _DISPLAY_WIDTH, _DISPLAY_HEIGHT = 0xE0, 0xB0, 0xBA, 0x54B0, 0x54BA
_DISPLAY_UNIT, _AS_RATIO = 0x54B2, 3
_TAGS, _TAG, _TARGETS, _SIMPLE_TAG, _TAG_NAME, _TAG_STRING = 0x1254C367, 0x7373, 0x63C0, 0x67C8, 0x45A3, 0x4487
_CLUSTER, _TIME, _SIMPLE_BLOCK, _BLOCK_GROUP, _BLOCK, _BLOCK_DURATION = 0x1F43B675, 0xE7, 0xA3, 0xA0, 0xA1, 0x9B
_CUES, _CUE, _CUE_TIME, _CUE_PLACES, _CUE_TRACK, _CUE_CLUSTER = 0x1C53BB6B, 0xBB, 0xB3, 0xB7, 0xF7, 0xF1
_VIDEO_TRACK, _POSE_TRACK = 1, 2
_VIDEO_TYPE, _SUBTITLE_TYPE = 1, 17
_KEY_FLAG = 0x80
_UNKNOWN_SIZE = (1 << 56) - 1
_APP = b"Overfly"

Bytes = bytes | mmap.mmap


class Cluster(NamedTuple):
    """One frame: its time from the segment's start, where it lies in the file, and its pose as text."""

    time_us: int
    key: bool
    start: int
    end: int
    cue: str = ""


def _identifier(kind: int) -> bytes:
    return kind.to_bytes((kind.bit_length() + 7) // 8, "big")


def _opening(kind: int, size: int, width: int = 8) -> bytes:
    return _identifier(kind) + (size | 1 << 7 * width).to_bytes(width, "big")


def _element(kind: int, *parts: bytes) -> bytes:
    size = sum(map(len, parts))
    return b"".join([_opening(kind, size, 1 if size < 127 else 4), *parts])


def _number(kind: int, value: int, width: int = 0) -> bytes:
    return _element(kind, value.to_bytes(width or value.bit_length() // 8 + 1, "big"))


def void(size: int) -> bytes:
    """The opening of an element of this many bytes in all, which readers pass over."""
    return _opening(_VOID, size - 9)


_PREAMBLE = _element(_EBML, _element(_DOC_TYPE, b"matroska"), _number(_DOC_VERSION, 4), _number(_DOC_READ_VERSION, 2))
_BODY_AT = len(_PREAMBLE + _opening(_SEGMENT, 0))
_SIGNATURE = _number(_TIME_SCALE, 1000) + _element(_MUXING_APP, _APP) + _element(_WRITING_APP, _APP)


def head(size: int | None = None, cues_at: int = 0, duration_us: int = 0) -> bytes:
    """A file's first bytes, which are as many whether it is open (no `size`) or finished."""
    place = _element(
        _SEEK, _element(_SEEK_ID, _identifier(_CUES)), _number(_SEEK_POSITION, max(cues_at - _BODY_AT, 0), 8)
    )
    late = [_element(_SEEK_HEAD, place), _element(_DURATION, struct.pack(">d", duration_us))]
    seek, duration = late if size else (void(len(part)).ljust(len(part), b"\0") for part in late)
    opening = _opening(_SEGMENT, size - _BODY_AT if size else _UNKNOWN_SIZE)
    return _PREAMBLE + opening + seek + _element(_INFO, _SIGNATURE, duration)


HEAD_BYTES = len(head())
_SIGNATURE_AT = head().index(_SIGNATURE)


def is_ours(start: bytes) -> bool:
    return len(start) >= HEAD_BYTES and start.startswith(_PREAMBLE) and start.startswith(_SIGNATURE, _SIGNATURE_AT)


def is_finished(start: bytes, size: int) -> bool:
    return size > _BODY_AT and start.startswith(_opening(_SEGMENT, size - _BODY_AT), len(_PREAMBLE))


def _track(number: int, kind: int, codec: str, *more: bytes) -> bytes:
    numbers = _number(_TRACK_NUMBER, number), _number(_TRACK_UID, number), _number(_TRACK_TYPE, kind)
    return _element(_TRACK, *numbers, _number(_LACING, 0), _element(_CODEC, codec.encode()), *more)


def tracks(video: Video, codec: str, private: bytes, tag: tuple[str, str]) -> bytes:
    """What follows the head: the picture's track, a subtitle track that players leave off, and one tag."""
    shown = _number(_DISPLAY_WIDTH, round(video.width * video.aspect)), _number(_DISPLAY_HEIGHT, video.height)
    size = _element(_VIDEO, _number(_WIDTH, video.width), _number(_HEIGHT, video.height), *shown)
    period = _number(_PERIOD, round(1_000_000_000 / video.fps))
    picture = _track(_VIDEO_TRACK, _VIDEO_TYPE, codec, period, size, _element(_CODEC_PRIVATE, private))
    poses = _track(_POSE_TRACK, _SUBTITLE_TYPE, "S_TEXT/UTF8", _number(_DEFAULT, 0), _element(_NAME, b"Pose"))
    named = _element(_SIMPLE_TAG, _element(_TAG_NAME, tag[0].encode()), _element(_TAG_STRING, tag[1].encode()))
    return _element(_TRACKS, picture, poses) + _element(_TAGS, _element(_TAG, _element(_TARGETS), named))


def cluster(time_us: int, key: bool, picture: bytes, cue: str, period_us: int) -> bytes:
    body = _number(_TIME, time_us) + _element(
        _SIMPLE_BLOCK, bytes([128 + _VIDEO_TRACK, 0, 0, _KEY_FLAG * key]), picture
    )
    if cue:
        block = _element(_BLOCK, bytes([128 + _POSE_TRACK, 0, 0, 0]), cue.encode())
        body += _element(_BLOCK_GROUP, block, _number(_BLOCK_DURATION, period_us))
    return _element(_CLUSTER, _element(_CRC, zlib.crc32(body).to_bytes(4, "little")), body)


def cues(keys: Sequence[Cluster]) -> bytes:
    def point(key: Cluster) -> bytes:
        places = _element(_CUE_PLACES, _number(_CUE_TRACK, _VIDEO_TRACK), _number(_CUE_CLUSTER, key.start - _BODY_AT))
        return _element(_CUE, _number(_CUE_TIME, key.time_us), places)

    return _element(_CUES, *map(point, keys))


def _span(data: Bytes, at: int) -> tuple[int, int]:
    """The start and end of the contents whose size is written at `at`."""
    width = 9 - max(int.from_bytes(data[at : at + 1], "big"), 1).bit_length()
    return at + width, at + width + int.from_bytes(data[at : at + width], "big") % (1 << 7 * width)


def _children(data: bytes, at: int = 0) -> Iterator[tuple[int, int, int, int]]:
    """Each element's kind, where it starts, and the span of its contents."""
    while at < len(data):
        size_at = at + 9 - data[at].bit_length()
        start, end = _span(data, size_at)
        yield int.from_bytes(data[at:size_at], "big"), at, start, end
        at = end


def _reshaped(kind: int, body: bytes, shape: bytes) -> bytes:
    if kind in (_CRC, _VOID, _DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT):
        return b""
    if kind in (_TRACKS, _TRACK, _VIDEO):
        body = b"".join(_reshaped(child, body[start:end], shape) for child, _, start, end in _children(body))
    return _element(kind, body, shape if kind == _VIDEO else b"")


def with_aspect(opening: bytes, video: Video) -> bytes:
    """The first bytes of a file from FFmpeg, as many as before, with the picture's shape. PyAV cannot set that.

    The room comes from the track list's padding and checksum.
    """
    ratio = (video.aspect * video.width / video.height).limit_denominator(10_000)
    shape = _number(_DISPLAY_WIDTH, ratio.numerator) + _number(_DISPLAY_HEIGHT, ratio.denominator)
    _, (_, _, body_at, _) = islice(_children(opening), 2)
    for kind, at, start, end in _children(opening, body_at):
        if kind == _TRACKS:
            listed = _reshaped(kind, opening[start:end], shape + _number(_DISPLAY_UNIT, _AS_RATIO))
            if 0 <= (spare := end - at - len(listed) - 2) < 127:
                return opening[:at] + listed + _element(_VOID, bytes(spare)) + opening[end:]
            break
    return opening


def _cluster_at(data: Bytes, at: int) -> Cluster | None:
    start, end = _span(data, at + 4)
    if end > len(data) or data[start : start + 2] != _opening(_CRC, 4, 1):
        return None
    body = data[start + 6 : end]
    time_at, time_end = _span(body, 1)
    block_at, block_end = _span(body, time_end + 1)
    if zlib.crc32(body).to_bytes(4, "little") != data[start + 2 : start + 6] or block_at + 4 > len(body):
        return None
    cue_at, cue_end = _span(body, _span(body, block_end + 1)[0] + 1)
    time_us, key = int.from_bytes(body[time_at:time_end][:7], "big"), bool(body[block_at + 3] & _KEY_FLAG)
    return Cluster(time_us, key, at, end, body[cue_at + 4 : cue_end].decode(errors="replace"))


def sound_clusters(data: Bytes) -> Iterator[Cluster]:
    """The frames that can be decoded: after any damage, those from the next key frame on."""
    marker, last = _identifier(_CLUSTER), None
    at = data.find(marker, HEAD_BYTES)
    while at >= 0:
        found = _cluster_at(data, at)
        follows = found is not None and last is not None and last.end == at
        # A power cut can leave a deleted segment's blocks at the end of a file; their times give them away.
        if found is not None and (found.key or follows) and (last is None or found.time_us > last.time_us):
            yield (last := found)
        at = data.find(marker, found.end if found else at + 1)
