"""Opens a mode's encoder or decoder by name. Each mode is imported only when it is used."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import cast

from onboard.coding import Coding
from onboard.frame import Video
from onboard.kernels import Kernels
from onboard.modes.base import Decoder, Encoder


def open_mode_encoder(video: Video, coding: Coding) -> Encoder:
    module = importlib.import_module(f"onboard.modes.{coding.mode}")
    return cast(Encoder, getattr(module, f"{coding.mode.title()}Encoder")(video, coding))


def open_mode_decoder(mode: str, kernels: Kernels, map_folder: Path | None) -> Decoder:
    module = importlib.import_module(f"onboard.modes.{mode}")
    return cast(Decoder, getattr(module, f"{mode.title()}Decoder")(kernels, map_folder))
