"""Builds the native kernels. All other settings are in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("onboard/kernels/c")

setup(
    ext_modules=[
        # A plain C library, loaded by ctypes, so one build serves every Python. Without a compiler numpy takes over.
        Extension(
            "onboard.kernels._native",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            extra_compile_args=["-O3", "-std=c11", "-fvisibility=hidden", "-ffp-contract=off", "-pthread"],
            extra_link_args=["-pthread"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
