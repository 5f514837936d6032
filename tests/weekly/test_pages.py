"""The map, the report and a sample's pictures, as a real browser shows them."""

import re

import pytest
from selenium.webdriver.support.select import Select

import canopywatch as cw
from support.browser import DESKTOP, PHONE, chromium
from support.watching import EARLY, Watch
from support.weekly import FORMULA, MARKUP, PRODUCTS, mark, write_stands

NOTE = "</script><script>document.title = 'taken'</script>"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture(scope="module")
def output(tmp_path_factory, items, threads):
    """Patch 1 is old and marked, and patch 2 is new."""
    folder = tmp_path_factory.mktemp("pages")
    write_stands(folder / "stands.geojson")
    watch = Watch(folder, products=PRODUCTS | {"stands": folder / "stands.geojson", "report": True})
    watch.run(items[:EARLY])
    cw.review(watch.output, mark(watch, folder / "visit.csv", review="real", note=NOTE))
    watch.run(items)
    return watch.output


def listed(browser):
    return sorted(int(item.get_attribute("data-id")) for item in browser.find_all("#list .item"))


def fits(browser):
    return browser.run("return document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_the_map_needs_no_network_and_shows_a_patch_on_a_click(browser, output, size):
    browser.open(output / "map.html", size)
    assert browser.requests() == [(output / "map.html").as_uri()]
    assert listed(browser) == [1, 2] and fits(browser)
    browser.run("arguments[0].click()", browser.find('#list [data-id="2"]'))
    detail = browser.text("#detail")
    assert "Patch 2" in detail and FORMULA in detail and MARKUP in detail
    months = re.findall(r"(?:Before|After): \d+ (\w+) (\d+)", detail)
    assert len(months) == 2 and int(months[0][1]) < int(months[1][1])
    assert browser.find_all("#detail svg circle"), "the series has points"
    assert fits(browser) and browser.errors() == []


def test_a_click_on_the_map_selects_the_patch_under_it(browser, output):
    browser.open(output / "map.html")
    x, y = browser.run(
        """const patch = data.patches.find((each) => each.id === 2);
        const point = map.latLngToContainerPoint([patch.row, patch.col]);
        const box = map.getContainer().getBoundingClientRect();
        return [box.left + point.x, box.top + point.y];"""
    )
    for kind in ("mousePressed", "mouseReleased"):
        browser.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)
    assert "Patch 2" in browser.text("#detail")


def test_the_filters_choose_patches(browser, output):
    browser.open(output / "map.html")
    Select(browser.find("#period")).select_by_value("new")
    assert listed(browser) == [2]
    Select(browser.find("#period")).select_by_value("all")
    Select(browser.find("#group")).select_by_visible_text("Süd")
    assert listed(browser) == [1]
    for field in ("change_kind", "confidence"):
        boxes = browser.find_all(f"#{field} input")
        for expected in ([], [1]):
            for box in boxes:
                browser.run("arguments[0].click()", box)
            assert listed(browser) == expected


@pytest.mark.parametrize("page", ["map.html", "report.html"])
def test_names_and_notes_stay_text(browser, output, page):
    browser.open(output / page, PHONE, fragment="#patch=1")
    assert NOTE in browser.text()
    assert browser.driver.title != "taken" and not browser.find_all('img[src="x"]')
    assert fits(browser) and browser.errors() == []


def test_the_report_opens_with_what_is_new(browser, output):
    browser.open(output / "report.html")
    assert browser.text("h2") == "What is new"
    assert "Patch 2" in browser.text().partition("All change")[0]


def test_the_report_counts_no_stands_with_news_after_a_quiet_run(browser, watch, tmp_path):
    products = watch.tables["products"] | {"report": True}
    watch.run(products=products)
    cw.review(watch.output, mark(watch, tmp_path / "visit.csv", review="real"))
    browser.open(watch.output / "report.html")
    assert "Of 3 stands, 1 had confirmed change so far." in browser.text()


def test_a_sample_comes_with_pictures_that_give_no_stratum_away(browser, output, tmp_path):
    sample = cw.draw_sample(output, tmp_path / "sample", size=9)
    browser.open(sample.pictures)
    assert len(browser.find_all("section .pair.close")) == 9 and browser.errors() == []
    outlines = [path.get_attribute("d") for path in browser.find_all(".close path")]
    assert outlines and all(outline.endswith("h1v1h-1Z") for outline in outlines)
    assert "one marked pixel" in browser.text()
    assert "buffer" not in sample.pictures.read_text()
