"""Keeps the process's size near what it really uses."""

import ctypes


def return_free_memory() -> None:
    """glibc keeps what each thread has freed, so every stall and restart would add to the process for good."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
