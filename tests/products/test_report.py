"""What report.html says, and that it stands alone."""

import base64
import io
from dataclasses import replace
from datetime import date
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from canopywatch.core.layers import ChangeKind
from canopywatch.core.scenes import SkippedScene
from canopywatch.io.storage import Folder
from canopywatch.pages import RunFacts, write_report
from canopywatch.pages.charts import acquisition_calendar, map_frame, month_chart
from canopywatch.pages.quicklooks import Pictures
from canopywatch.pages.quicklooks.steps import views_around_steps
from canopywatch.pages.wording import when_changed
from canopywatch.products.story import Step
from support.layer_sources import compared, draw, monitored, publish

FACTS = RunFacts(
    title="District",
    first=date(2018, 2, 1),
    last=date(2019, 12, 31),
    monitor_start=date(2019, 1, 1),
    acquisitions=((date(2018, 3, 1), 0), (date(2019, 3, 1), 80), (date(2019, 11, 1), None)),
)


class Page(HTMLParser):
    def __init__(self, folder, summary, facts=FACTS, pictures=None):
        super().__init__()
        self.tags, self.text = [], ""
        name = write_report(Folder(str(folder)), summary, facts, pictures)
        self.feed((folder / name).read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += f" {data}"

    @property
    def images(self):
        urls = (attributes["src"] for tag, attributes in self.tags if tag == "img")
        files = (io.BytesIO(base64.b64decode(url.partition(",")[2])) for url in urls)
        return [np.asarray(Image.open(file).convert("RGBA")) for file in files]


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    source = monitored(draw("..##......", "..##...#..", "..........", ".........."))
    source.arrays["last_observed"][3] = 20191115
    return folder / "1", publish(source, folder)


def pictures(label="summer"):
    before = np.linspace(0.02, 0.3, 120, dtype="float32").reshape(3, 4, 10)
    after = before.copy()
    after[:, 0, 0], after[:, 2, 2] = np.nan, 0.4
    return Pictures(before, after, ("B11", "B8A", label), label, label)


def test_the_page_tells_the_figures(products):
    text = Page(*products).text
    assert "0.05 ha of confirmed change in 2 patches 12.5% of the 0.40 ha assessed" in text
    assert "Feb 2019 0 Mar 2019 0.02 Apr 2019 0.02" in text
    assert "1 1 New 0.04 Changed by 5 Mar 2019 15.00039 46.953" in text
    assert "Up to 15 days 75.0% 16 to 30 days 0.0% 31 to 90 days 25.0%" in text
    assert "was 304 days, from 1 Jan 2019 to 1 Nov 2019" in text


def test_the_map_has_the_colours_of_the_chart_and_a_true_scale(products):
    (picture,) = Page(*products).images
    months = month_chart(products[1].monthly_ha, FACTS).months
    for row, col in ((0, 2), (0, 3), (1, 7)):
        assert f"#{picture[row, col, :3].tobytes().hex()}" == months[col].colour
    frame = map_frame(products[1].grid, [{"col": 7.5, "row": 1.5}])
    assert (frame.scale_label, frame.scale_percent) == ("20 m", 20)
    assert frame.markers == [(75, 37.5)]


def test_one_pixel_of_change_shows_on_the_map_of_a_large_area(tmp_path):
    status = np.zeros((4, 2000), np.uint8)
    status[1, 1000] = 2
    summary = publish(monitored(status, block=1000), tmp_path)
    (picture,) = Page(tmp_path / "1", summary).images
    assert np.argwhere((picture != picture[0, 0]).any(axis=-1)).tolist() == [[0, 333]]


def test_cloudy_passes_do_not_count_as_clear():
    years = acquisition_calendar(FACTS).years
    assert years[2018][:3] == [None, (0, 0), (1, 1)]
    assert (years[2019][2], years[2019][10]) == ((0, 1), (1, 1))


def test_both_pictures_have_one_stretch_and_show_gaps(products):
    _, before, after = Page(*products, pictures=pictures()).images
    assert np.argwhere((before != after).any(axis=-1)).tolist() == [[0, 0], [2, 2]]
    assert (before[0, 0, 3], after[0, 0, 3]) == (255, 0)


@pytest.mark.parametrize("unit", [1, 10_000])
def test_dark_forest_is_as_green_as_bright_forest(products, unit):
    conifer, broadleaf, bare = (0.1, 0.2, 0.02), (0.16, 0.4, 0.025), (0.28, 0.22, 0.1)
    image = np.array([[conifer] * 5 + [broadleaf] * 4 + [bare]] * 4).transpose(2, 0, 1) * unit
    shown = Pictures(image, image, ("B11", "B8A", "B04"), "a", "b")
    colours = Page(*products, pictures=shown).images[1][0, :, :3]
    assert colours.argmax(axis=1).tolist() == [1] * 9 + [0]


def test_hostile_text_stays_text_and_nothing_is_fetched(products):
    def page(text):
        facts = replace(
            FACTS,
            title=text,
            notes=(text,),
            settings={text: {"list": [{"key": text}]}},
            skipped=(SkippedScene(text, text),),
            figures=((text, (products[0] / "overview.png").read_bytes()),),
        )
        return Page(*products, facts, pictures(text))

    hostile = "\"'></title><script>alert(1)</script><img src=x onerror=y>{{ 7 * 7 }}&amp;"
    attacked, plain = page(hostile), page("harmless")
    assert [(tag, [*names]) for tag, names in attacked.tags] == [
        (tag, [*names]) for tag, names in plain.tags
    ]
    assert attacked.text == plain.text.replace("harmless", hostile)
    links = [at[name] for _, at in attacked.tags for name in ("src", "href") if name in at]
    assert {link[:5] for link in links} == {"data:"}
    assert "url(" not in attacked.text


def test_tokens_in_urls_stay_out(products):
    url = "https://me:secret@example.invalid/a.tif?sig=secret"
    facts = replace(FACTS, notes=(url,), settings={"a": [url]}, skipped=(SkippedScene("a", url),))
    text = Page(*products, facts).text
    assert text.count("https://example.invalid/a.tif") == 3
    assert "secret" not in text


def test_a_comparison_has_no_months(tmp_path):
    summary = publish(compared(draw("##..")), tmp_path)
    text = Page(tmp_path / "1", summary, replace(FACTS, monitor_start=None)).text
    assert "between 1 Feb 2018 and 31 Dec 2019" in text
    assert "1 Mar 2019 80.0%" in text
    assert "per month" not in text


def test_notes_on_the_run_follow_the_findings(products):
    text = Page(*products, replace(FACTS, notes=("Simulated.",), run_notes=("No B05.",))).text
    assert text.index("Simulated.") < text.index("Largest patches") < text.index("No B05.")
    assert "forest mask" not in text


def test_a_map_without_alerts_says_so(tmp_path):
    summary = publish(monitored(draw("....")), tmp_path)
    write_report(Folder(str(tmp_path / "1")), summary, FACTS, None, "map.html")
    panel = (tmp_path / "1" / "map.html").read_text("utf-8").partition("</noscript>")[2]
    assert "so there are no alerts" in panel


def test_a_patch_of_a_release_is_not_dated_whole_by_its_first_pixel():
    patch = {"onset_date": "2018-08-06", "change_date": "2018-09-20"}
    assert when_changed(patch) == "Changed in part by 6 Aug 2018"


@pytest.mark.parametrize(
    ("brightness", "pair"),
    [([1, 1, 1, 1, 3, 3, 3, 3], (3, 4)), ([1, 1, 1, 2, 3, 3, 3, 3], (2, 4))],
    ids=["at once", "over two views"],
)
def test_a_late_confirmation_is_pictured_at_the_jump(brightness, pair):
    days = date(2019, 1, 1).toordinal() + 10 * np.arange(8)
    steps = [
        Step(ChangeKind.DECLINE, date.fromordinal(days[1]), is_first_view=True),
        Step(ChangeKind.CLEARING, date.fromordinal(days[7]), is_first_view=False),
    ]
    falling = np.linspace(0.4, 0, 8)
    assert views_around_steps(days, falling, np.array(brightness), steps) == [(0, 1), pair]
    assert views_around_steps(days[1:], falling[1:], falling[1:], steps[:1]) == [None]


def test_an_unseen_area_is_not_called_unchanged(tmp_path):
    summary = publish(monitored(np.full((4, 10), 255, np.uint8)), tmp_path)
    blank = np.full((3, 4, 10), np.nan, "float32")
    page = Page(tmp_path / "1", summary, pictures=replace(pictures(), before=blank, after=blank))
    assert "No pixel could be assessed" in page.text
    assert not page.images[1][..., 3].any()
