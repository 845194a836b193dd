"""Holds the source to the layers in docs/architecture.md."""

import ast

import pytest

from tests.support import ROOT

LAYERS = (
    {"avframes", "camera", "coding", "errors", "frame", "outputs", "pose", "textfile"},
    {"codecs", "kernels", "sources", "stream", "telemetry"},
    {"flights", "maps", "motion", "roi", "screen"},
    {"modes"},
    {"__main__", "api", "cli", "daemon", "ground", "sim"},
)
FOR_PROGRAMS_ONLY = {"asyncio", "concurrent", "multiprocessing", "socket", "socketserver"}
THREADS = (["threading", "Thread"], ["threading", "Timer"])  # A lock is fine anywhere.
MODULES = sorted(set((ROOT / "onboard").rglob("*.py")) - {ROOT / "onboard" / "__init__.py"})


def level(package):
    return next(index for index, layer in enumerate(LAYERS) if package in layer)


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node).split(".") in THREADS:
            yield ast.unparse(node).split(".")
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def breaches(package, source):
    own = level(package)
    return [
        ".".join(name)
        for name in imports(source)
        if (name[0] == "onboard" and level(name[1]) > own)
        or ((name[0] in FOR_PROGRAMS_ONLY or name in THREADS) and own < len(LAYERS) - 1)
    ]


def test_imports_only_go_down_and_only_programs_own_threads_and_sockets():
    found = {
        path.relative_to(ROOT).as_posix(): breaches(
            path.relative_to(ROOT).parts[1].removesuffix(".py"), path.read_text()
        )
        for path in MODULES
    }
    assert len(found) > 50
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source", ["from onboard import modes", "def f():\n import onboard.cli.main", "import socket", "threading.Thread()"]
)
def test_a_breach_is_seen(source):
    assert breaches("stream", source)
