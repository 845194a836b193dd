"""The ground page in real Chromium, fed by a real daemon."""

import shutil
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect, sync_playwright

from onboard.daemon.config import LinkConfig, SourceConfig
from onboard.frame import Box, Text
from onboard.ground.web import PageServer
from tests.daemon.rig import QUICK, flying, until
from tests.support import needs

FLIGHT = SourceConfig(input="sim:advance,size=320x240,fps=5,height=30,speed=3", coding=QUICK)
# How many different colours a canvas holds.
COLOURS = "c => new Set(new Uint32Array(c.getContext('2d').getImageData(0, 0, c.width, c.height).data.buffer)).size"
expect.set_options(timeout=90_000)


@contextmanager
def chromium():
    needs(shutil.which("chromium"), "chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def ground():
    sources = FLIGHT, replace(FLIGHT, name="second", input="sim:hover,size=128x128,fps=2,height=30")
    with chromium() as browser, flying(sources=sources, link=LinkConfig(bitrate=300_000)) as rig:
        with PageServer(rig.station, "127.0.0.1:0", "a-token-for-this-test") as server:
            page, errors, requests = browser.new_page(viewport={"width": 1024, "height": 768}), [], []
            page.on("pageerror", lambda error: errors.append(error))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(server.url)
            expect(page.locator("#veil")).to_be_hidden()
            yield SimpleNamespace(page=page, rig=rig, server=server)
            page.close()
        assert not errors
        assert all(url.startswith(server.url.partition("?")[0]) for url in requests)


def colours(page, selector):
    return page.locator(selector).evaluate(COLOURS)


def test_it_shows_the_picture_its_age_the_map_the_plots_and_the_back_ends(ground):
    page = ground.page
    expect(page.locator("#link")).to_have_text("Link up")
    expect(page.locator("#age")).to_contain_text("s old")
    expect(page.locator("#backends")).to_contain_text("x264")
    expect(page.locator("#plot-rate output")).to_contain_text("kbit/s of")
    expect(page.locator("#plot-power output")).to_contain_text("W")
    until(lambda: colours(page, "#live .picture") > 500 and colours(page, "#map") > 500)
    first = page.locator("#live .picture").evaluate("c => c.toDataURL()")
    until(lambda: page.locator("#live .picture").evaluate("c => c.toDataURL()") != first)


def test_a_dragged_box_becomes_the_roi_and_shows_in_the_overlays(ground):
    page, coder = ground.page, ground.rig.daemon._channels[0].coder
    page.uncheck("#track")
    area = page.locator("#marks").bounding_box()
    page.mouse.move(area["x"] + area["width"] * 0.75, area["y"] + area["height"] * 0.5)
    page.mouse.down()
    page.mouse.move(area["x"] + area["width"] * 0.25, area["y"] + area["height"] * 0.25)
    page.mouse.up()
    assert tuple(until(lambda: coder.regions)[0]) == pytest.approx((80, 60, 160, 60), abs=2)
    until(lambda: colours(page, "#marks") > 1)
    page.uncheck("#show-roi")
    until(lambda: colours(page, "#marks") == 1)
    page.check("#show-qp")
    until(lambda: colours(page, "#marks") > 3)
    page.uncheck("#show-qp")
    page.click("#clear-roi")
    until(lambda: not coder.regions)


def test_the_prediction_is_labelled_as_one(ground):
    ground.page.check("#show-prediction")
    expect(ground.page.locator("#format")).to_contain_text("PREDICTION")
    ground.page.uncheck("#show-prediction")
    expect(ground.page.locator("#format")).to_contain_text("320\u00d7240")


def test_the_slider_sets_the_rate(ground):
    expect(ground.page.locator("#bitrate-text")).to_have_text("300 kbit/s")
    ground.page.locator("#bitrate").press("ArrowLeft")
    until(lambda: ground.rig.daemon.status()["link"]["limit"] == 240_000)


def test_each_source_has_a_tab(ground):
    for name, width in (("second", "128"), ("camera", "320")):
        ground.page.get_by_role("button", name=name).click()
        expect(ground.page.locator("#live .picture")).to_have_attribute("width", width)


def test_a_screens_text_stays_text(ground, monkeypatch):
    markup, slot = "<img src=x onerror=alert(1)>", ground.rig.station.feeds[0].slot
    show = slot.show
    monkeypatch.setattr(slot, "show", lambda decoded: show(replace(decoded, texts=(Text(markup, Box(0, 0, 9, 9), 1),))))
    expect(ground.page.locator("#texts li")).to_have_text(markup)


def test_a_second_picture_is_shown_beside_it_and_all_fits_a_tablet(ground):
    page, decoded = ground.page, ground.rig.frames[0]
    ground.server.compare(decoded.frame.picture, decoded.video, "plain H.265")
    expect(page.locator("#compare figcaption")).to_have_text("plain H.265")
    until(lambda: colours(page, "#compare .picture") > 100)
    for width, height in ((768, 1024), (1024, 768)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        for selector in ("#live", "#compare", "#bitrate", "#map"):
            expect(page.locator(selector)).to_be_in_viewport(ratio=0.99)


def test_a_lost_link_is_obvious(ground):
    page = ground.page
    ground.rig.radio.loss = 1.0
    expect(page.locator("#veil")).to_contain_text("LINK LOST")
    expect(page.locator("header")).to_have_css("background-color", "rgb(217, 45, 45)")
    expect(page.locator("#bitrate")).to_be_disabled()
    ground.rig.radio.loss = 0.0
    expect(page.locator("#veil")).to_be_hidden()


def test_a_receiver_that_has_gone_is_obvious(ground):
    ground.page.context.set_offline(True)
    expect(ground.page.locator("#veil")).to_contain_text("RECEIVER NOT ANSWERING")
    ground.page.context.set_offline(False)
    expect(ground.page.locator("#veil")).to_be_hidden()
