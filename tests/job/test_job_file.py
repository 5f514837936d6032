"""A job file as people type and save it gives the clean file's job, or says what is wrong."""

import json
import pickle
import re
import unicodedata
from datetime import date
from pathlib import Path

import pytest

from canopywatch.errors import InputError
from canopywatch.job import Area, Compute, Job, LandCover, Period, Products, Source

CLEAN = """\
output = "out"

[area]
bbox = [-15.7, 47.2, -15.6, 47.3]
crs = "EPSG:4326"
forest_mask = "new data/forêt.tif"
forest_classes = [10]

[source]
catalog = "earth-search"
max_cloud = 80
months = [5, 6]
orbits = [22]
clear_classes = [4, 5]
assets = { B04 = "rot" }
on_unreadable = "skip"

[period]
history_start = 2017-01-01
monitor_start = 2019-02-03

[detector]
signals = ["B04", "NDMI"]

[products]
report = false
"""


@pytest.fixture
def load(tmp_path):
    def load(old="", new="", encoding="utf-8"):
        assert old in CLEAN
        path = tmp_path / "job.toml"
        path.write_bytes(CLEAN.replace(old, new).encode(encoding))
        return Job.from_file(path)

    return load


def test_the_clean_file(load, tmp_path):
    job = load()
    assert job.output == str(tmp_path / "out")
    assert job.area.bbox == (-15.7, 47.2, -15.6, 47.3)
    assert job.area.forest_mask == str(tmp_path / "new data" / "forêt.tif")
    assert job.source == Source(
        catalog="earth-search",
        max_cloud=80,
        months=(5, 6),
        orbits=(22,),
        assets={"B04": "rot"},
        on_unreadable="skip",
    )
    assert (job.period.monitor_start, job.period.end) == (date(2019, 2, 3), None)
    assert job.products.report is False
    assert pickle.loads(pickle.dumps(job)) == job


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_as_windows_saves_it(load, encoding):
    assert load("\n", "\r\n", encoding) == load()


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(
            ("2019-02-03", day)
            for day in (
                '"2019-02-03"',
                "'2019/2/3'",
                "20190203",
                "2019-02-03T00:00:00Z",
                '"2019-02-03 00:00"',
                "2019-2-3",
                "2019/02/03",
            )
        ),
        *(("B04", band) for band in ("b4", "B4", "red", "Red")),
        ('"NDMI"', '"ndmi"'),
        ("new data/", "new data\\"),
        ("new data/", "new data\\\\"),
        ('"new data/', '".\\new data\\'),
        ('"new data/forêt.tif"', "'new data\\forêt.tif'"),
        ('"out"', '"out\\"'),
        ('"out"', '" out "  # "maps"'),
        ('"earth-search"', "“Earth Search”"),
        ('"earth-search"', "‘earth_search’"),
        ("-15.7", "−15.7"),
        (" = ", "\u00a0=\t"),
        ("[-15.7, 47.2, -15.6, 47.3]", '"-15.7,47.2, -15.6 47.3"'),
        ('"EPSG:4326"', "4326"),
        ('"EPSG:4326"', '"epsg: 4326"'),
        ("[10]", "10"),
        ("80", '"80"'),
        ("[5, 6]", '["June", "may", 5]'),
        ("[22]", '"R022"'),
        ("[4, 5]", '["Vegetation", "bare soil"]'),
        ('"skip"', '"Skip"'),
        ("false", "False"),
        ("[source]", "[[source]]"),
        pytest.param(CLEAN, f"```toml\n{CLEAN}```", id="code fence"),
    ],
)
def test_as_people_type_it(load, clean, typed):
    assert load(clean, typed) == load()


def test_accents_match_the_file_on_disk(load, tmp_path):
    mask = tmp_path / "new data" / unicodedata.normalize("NFD", "forêt.tif")
    mask.parent.mkdir()
    mask.touch()
    assert Path(load().area.forest_mask).exists()


@pytest.mark.parametrize(
    ("clean", "wrong", "message"),
    [
        ("max_cloud", "max_clouds", "'max_clouds' under [source]. Did you mean max_cloud?"),
        ("max_cloud", "Max-Cloud", "Did you mean max_cloud?"),
        ("max_cloud", "zebra", "Known keys: catalog, "),
        ("[period]", "[periode]", "Did you mean period?"),
        ("signals", "signal", "Did you mean signals?"),
        ("max_cloud", "resolution", "it belongs under [area]"),
        ("report = false", 'output = "x"', "before the first [table]"),
        ("history_start = 2017-01-01", "", "[period] lacks history_start"),
        ("2017-01-01", "2020-01-01", "2019-02-03 is not after history_start = 2020-01-01"),
        ("2017-01-01", "2018-02-04", "has 364 days of history"),
        ("2017-01-01", "0217-01-01", "before any imagery"),
        ("2019-02-03", "2019-02-03\nend = 2019-02-02", "is after end = 2019-02-02"),
        ("2019-02-03", "2919-02-03", "is after today"),
        ("2019-02-03", '"03/02/2019"', '"03/02/2019": Write a date as year-month-day'),
        ("2019-02-03", "03.02.2019", "dates as 2019-01-31"),
        ("2019-02-03", '"2019-02-30"', "no such day"),
        ("2019-02-03", "2019-02-30", "no such day"),
        ("-15.7, 47.2", "-15,7, 47,2", "Give four numbers"),
        ("47.3", "47.1", "encloses nothing"),
        ("47.3", "nan", "finite"),
        ("crs =", 'tile = "33TWN"\ncrs =', "has bbox and tile"),
        ("[10]", "[10]\nforest_min = 3", "both forest_classes and forest_min"),
        ('forest_mask = "new data/forêt.tif"', "", "no forest_mask to apply it to"),
        ("new data/", "C:\\Users\\me\\", "Windows drive"),
        ("80", "180", "max_cloud = 180: It must be less than or equal to 100"),
        ("80", '"80%"', "no unit"),
        ("80", "true", "neither true nor false"),
        ("80", "80\nmax_cloud = 70", "Give each key and table once"),
        ("[5, 6]", "[13]", "months holds 13"),
        ("[4, 5]", "[]", "mask every pixel"),
        ("B04 =", "B044 =", "Did you mean B04?"),
        ('"earth-search"', "earth-search", "text in quotes"),
        ('"out"', '"ftp://host/out"', "s3://bucket/folder"),
        pytest.param(CLEAN, "", "lacks [area]", id="empty"),
    ],
)
def test_a_fault_is_named_with_its_remedy(load, clean, wrong, message):
    with pytest.raises(InputError, match=r"job\.toml: ") as raised:
        load(clean, wrong)
    assert message in str(raised.value)


def test_an_oversized_file_is_refused(load):
    with pytest.raises(InputError, match="limit of 4 MiB"):
        load("[area]", "#" * 2**22)


def test_tokens_stay_out_of_settings_and_messages(load):
    url = "https://me:secret@stac.invalid/v1?key=secret"
    job = load("earth-search", url)
    assert job.source.catalog == url
    assert "secret" not in json.dumps(job.settings())
    for clean, wrong in (('"earth-search"', url), ("80", f'"{url}"')):
        with pytest.raises(InputError, match=r"stac\.invalid") as raised:
            load(clean, wrong)
        assert "secret" not in str(raised.value)


def test_settings_make_the_same_job(load):
    assert Job(**load().settings()) == load()


def test_a_land_cover_table(load):
    table = '{ catalog = "cdse", collection = "cover", asset = "map" }'
    mask = load('"new data/forêt.tif"', table).area.forest_mask
    assert mask == LandCover(catalog="cdse", collection="cover", asset="map")


def test_replace_validates_and_keeps_the_rest(load):
    job = load()
    changed = job.replace(output="s3://bucket/maps/", until="2019-06-01")
    assert (changed.output, changed.period.end) == ("s3://bucket/maps", date(2019, 6, 1))
    assert (changed.area, changed.sources) == (job.area, job.sources)
    with pytest.raises(InputError, match="after end"):
        job.replace(until="2018-01-01")


@pytest.mark.parametrize("typed", ["03vxj", "T03VXJ", "3VXJ", "MGRS-3VXJ", "3V XJ"])
def test_tile_codes(typed):
    assert Area(tile=typed).tile == "03VXJ"


def test_the_austrian_job_is_the_papers_site():
    job = Job.from_file(Path(__file__).parents[2] / "flows" / "austria.toml")
    assert (job.area.tile, job.source.catalog) == ("33TWN", "earth-search")
    assert job.period.monitor_start == date(2019, 1, 1)


@pytest.mark.parametrize("table", [Area, Source, Period, Products, Compute])
def test_the_manual_lists_every_key(table):
    manual = (Path(__file__).parents[2] / "docs" / "job.md").read_text(encoding="utf-8")
    section = manual.partition(f"### {table.header}")[2].partition("\n##")[0]
    first_cells = "".join(re.findall(r"(?m)^\|[^|]*", section))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(table.model_fields)
