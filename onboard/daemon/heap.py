"""Tells glibc when to keep freed memory, and when to give it back."""

import ctypes

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _LARGEST_BLOCK_BYTES = 64 << 20, 32 << 20


def reuse_freed_memory() -> None:
    """Left alone, glibc returns each frame's planes to the system, and the next frame faults them in again."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_TRIM_THRESHOLD, _KEPT_BYTES)
        set_option(_MMAP_THRESHOLD, _LARGEST_BLOCK_BYTES)


def return_free_memory() -> None:
    """glibc keeps what each thread has freed, so every stall and restart would add to the process for good."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
