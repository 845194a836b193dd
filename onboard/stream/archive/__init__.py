"""The recording on board: near-lossless segments that any player opens, and that survive a power cut."""

from onboard.stream.archive.photos import save_photo
from onboard.stream.archive.reading import Recording
from onboard.stream.archive.recorder import Recorder, Status
from onboard.stream.archive.storage import Policy, list_recordings, list_segments, recover

__all__ = ["Policy", "Recorder", "Recording", "Status", "list_recordings", "list_segments", "recover", "save_photo"]
