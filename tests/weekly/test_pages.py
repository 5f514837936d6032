"""The map, the report and a sample's pictures, as a real browser shows them."""

import json
import re
from datetime import date

import pandas as pd
import pytest
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import canopywatch as cw
from canopywatch.io.storage import Folder
from canopywatch.pages import RunFacts, content, webmap, write_report
from support.browser import DESKTOP, PHONE, chromium
from support.layer_sources import draw, monitored, publish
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
    assert len(months) == 4, "two pictures of its one step, and two of one season"
    assert int(months[2][1]) < int(months[3][1])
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


def search(browser, text):
    browser.find("#search").clear()
    browser.find("#search").send_keys(text)
    return browser.text("#found")


def test_the_map_counts_as_the_report_does(browser, output):
    browser.open(output / "report.html")
    new = browser.text(".headlines b")
    months = browser.run(
        """const rows = [...document.querySelector(".chart ~ details table").rows].slice(1);
        return rows.map((row) => [...row.cells].map((cell) => cell.textContent));"""
    )
    assert "There is no forest mask" in browser.text("header")
    browser.open(output / "map.html")
    assert "There is no forest mask" in browser.text("#panel")
    Select(browser.find("#period")).select_by_value("new")
    assert browser.text("#count") == f"1 of 2 patches, {new} new"
    assert len({ha for _, ha in months}) == 3
    for month, ha in months:
        first = pd.Timestamp(month.replace("\u00a0", " "))
        browser.run(
            """[byId("from").value, byId("to").value] = arguments;
            byId("to").dispatchEvent(new Event("input", { bubbles: true }));""",
            f"{first:%Y-%m-%d}",
            f"{first + pd.offsets.MonthEnd():%Y-%m-%d}",
        )
        count = browser.text("#count")
        assert f", {ha} ha changed" in count or (ha, count) == ("0", "No patch matches.")


def test_a_phone_shows_stands_with_groups_and_back_returns_to_the_list(browser, output):
    browser.open(output / "report.html", PHONE)
    assert "007 (Süd)" in browser.text(".patch-table") and "(North)" in browser.text(".card")
    assert browser.run(
        """return [...document.querySelectorAll(".place")].every((place) =>
            place.getClientRects().length === 1 &&
            place.getBoundingClientRect().right <= innerWidth)"""
    )
    assert "A wider screen shows these columns too" in browser.text()
    browser.open(output / "map.html", PHONE)
    assert "007 (Süd)" in browser.text('#list [data-id="1"]')
    browser.run("arguments[0].click()", browser.find('#list [data-id="2"]'))
    browser.run("arguments[0].click()", browser.find("#detail nav button:last-child"))
    assert "Patch 1" in browser.text("#detail h2")
    browser.driver.back()
    WebDriverWait(browser.driver, 10).until(lambda _: browser.find("#list").is_displayed())
    assert browser.errors() == []


def test_a_search_goes_to_the_stand_of_that_name_and_group(browser, watch, monkeypatch):
    """Only the stand with the small cut is drawn, and it shares its name with a quiet one."""
    monkeypatch.setattr(webmap, "MOST_DRAWN_STANDS", 1)
    path = watch.folder / "stands.geojson"
    stands = json.loads(path.read_text())
    for stand, name in zip(stands["features"], ("9 v", "49 v", "49 v"), strict=True):
        stand["properties"]["name"] = name
    path.write_text(json.dumps(stands))
    watch.run(products=watch.tables["products"] | {"report": True})
    browser.open(watch.output / "map.html", PHONE)
    assert search(browser, "9 V") == "Stand 9 v (North) Quiet: no confirmed change."
    assert listed(browser) == [] and len(browser.find_all("path.found")) == 1
    assert browser.run("return map.getCenter().lng") == pytest.approx(8, abs=0.5)
    assert "Quiet" in search(browser, "49 v north") and listed(browser) == []
    assert "(Süd) 0.36 ha changed" in search(browser, "49 v") and listed(browser) == [1]
    assert search(browser, "59 v") == "No stand has this name."
    search(browser, "Süd 49 v\n")
    assert "Stand 49 v (Süd)" in browser.text("#detail h2") and browser.errors() == []


def test_a_patch_tells_its_story_neighbours_and_lapsed_marks(browser, tmp_path, monkeypatch):
    def with_history(*arguments):
        findings = read_findings(*arguments)
        next(patch for patch in findings.patches if patch["id"] == 1).update(
            last_intact_date="2019-02-20",
            story="gradual decline from 2019-03-05; clearing by 2019-08-01",
            neighbours="2",
            review_history=NOTE,
        )
        return findings

    read_findings = content.read_findings
    monkeypatch.setattr(content, "read_findings", with_history)
    summary, start = publish(monitored(draw("..##..#.")), tmp_path), date(2019, 1, 1)
    facts = RunFacts(title="District", first=start, last=date(2019, 12, 31), monitor_start=start)
    for page in ("report.html", "map.html"):
        write_report(Folder(str(tmp_path / "1")), summary, facts, None, page)
        browser.open(tmp_path / "1" / page, PHONE, fragment="#patch=1")
        text = browser.text()
        assert "Began to change between 20 Feb and 5 Mar 2019" in text
        assert "Gradual decline from 5 Mar 2019 Clearing by 1 Aug 2019" in text
        assert "Earlier marks" in text and NOTE in text and "next to patch 2" in text.lower()
    browser.run("arguments[0].click()", browser.find(".neighbours button"))
    assert "Patch 2" in browser.text("#detail h2") and browser.errors() == []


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
