"""The manual's links lead somewhere, and its commands use only flags that exist."""

import argparse
import importlib
import re

import pytest

from onboard.cli.main import COMMANDS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "models/README.md", ROOT / "bitstreams/README.md"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def flags_of(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"onboard.cli.{command}").add_arguments(parser)
    groups = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    actions = [each for group in groups for each in group.choices.values()]
    return {flag for each in (parser, *actions) for flag in each._option_string_actions}


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@each_page
def test_commands_use_flags_that_exist(page):
    for command, words in re.findall(rf"overfly ({'|'.join(COMMANDS)}) ([^`|#\n]*)", page.read_text()):
        assert set(re.findall(r"(?<!\S)--?[a-z][a-z-]*", words)) <= flags_of(command), f"{command} {words}"
