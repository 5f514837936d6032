"""Which provisional ground gets an early warning, and what becomes of it from run to run."""

import json
from datetime import date

import numpy as np
import pytest
from scipy import ndimage

from canopywatch.core.grid import Grid, Window
from canopywatch.errors import StateError
from canopywatch.io.storage import Folder
from canopywatch.products import write_products
from canopywatch.products.likely_ground import CRITERIA, likely_ground
from canopywatch.products.spans import Spans
from support.layer_sources import monitored, read_alerts, read_patches, suspected

SHAPE = (32, 32)
CUT, OTHER = np.s_[2:10, 2:10], np.s_[2:10, 14:22]


def status(provisional=(), confirmed=(), shape=SHAPE):
    codes = np.zeros(shape, np.uint8)
    for code, grounds in enumerate((provisional, confirmed), 1):
        for ground in grounds:
            codes[ground] = code
    return codes


def as_labels(spans, shape=SHAPE):
    owners, pixels = spans.within(Window(0, 0, *shape)).pixels()
    labels = np.zeros(shape, int)
    labels.put(pixels, owners + 1)
    return labels


class Nights:
    """Writes the products of one source after another. Run n is on day n of May 2024."""

    def __init__(self, folder):
        self.folder, self.run = folder, 0

    @property
    def products(self):
        return self.folder / str(self.run)

    def __call__(self, source, min_patch_ha=0.0, day=None):
        self.run += 1
        self.summary = write_products(
            source,
            Folder(str(self.products)),
            min_patch_ha=min_patch_ha,
            run=self.run,
            ledger=Folder(f"{self.products}-ledger"),
            previous_ledger=Folder(f"{self.folder}/{self.run - 1}-ledger")
            if self.run > 1
            else None,
            day=day or date(2024, 5, self.run),
        )
        features = json.loads((self.products / "early_warnings.geojson").read_text())["features"]
        self.rows = {feature["id"]: feature["properties"] for feature in features}
        return {number: (row["state"], row["area_ha"]) for number, row in self.rows.items()}


@pytest.fixture
def night(tmp_path):
    return Nights(tmp_path)


@pytest.mark.parametrize("block", [5, 16, 64])
def test_the_choice_is_that_of_image_morphology_in_any_blocks(block):
    field = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=(64, 64)), 1.3)
    strength = (CRITERIA.strength + 20 * (field - 0.08)).astype(np.float32)
    source = suspected(np.ones((64, 64), np.uint8), strength=strength, block=block)
    strong, square = strength >= CRITERIA.strength, np.ones((3, 3))
    labels = ndimage.label(strong, square)[0]
    sizes = np.bincount(labels.ravel())
    inner = np.bincount(labels.ravel(), ndimage.binary_erosion(strong, square).ravel())
    is_kept = (sizes >= 100 * CRITERIA.area_ha) & (inner >= CRITERIA.inner_share * sizes)
    assert 2 < is_kept.sum() < len(sizes) - 5
    expected = ndimage.label(is_kept[labels], square)[0]
    assert (as_labels(likely_ground(source), (64, 64)) == expected).all()


def test_runs_without_others_are_the_difference_of_their_masks():
    one, other = np.random.default_rng(1).random((2, *SHAPE)) < 0.6
    one[3], other[5] = False, False
    spans = [Spans.of_mask(mask, Window(0, 0, *SHAPE)) for mask in (one, other)]
    assert (as_labels(spans[0].without(spans[1])) == (one & ~other)).all()


def test_a_fringe_a_speck_and_weak_ground_are_no_warning_but_a_front_and_a_storm_are():
    old = np.s_[4:20, 4:20]
    for source in (
        suspected(status([np.s_[2:22, 2:22]], [old])),
        suspected(status([np.s_[2:5, 2:5]])),
        suspected(status([old]), strength=CRITERIA.strength - 0.1),
    ):
        assert not as_labels(likely_ground(source)).any()
    storm = np.random.default_rng(0).random(SHAPE) < 0.8
    for codes in (status([np.s_[4:20, 20:24]], [old]), status([storm])):
        assert (as_labels(likely_ground(suspected(codes))) > 0).sum() > 0.98 * (codes == 1).sum()
    assert not as_labels(likely_ground(suspected(status([CUT])), min_pixels=65)).any()


def test_a_warning_is_no_change_until_its_patch_and_alert_refer_to_it(night):
    assert night(suspected(status([CUT, OTHER]))) == {1: ("open", 0.64), 2: ("open", 0.64)}
    assert night.rows[1].items() >= {"kind": "early", "first_changed_date": "2019-05-01"}.items()
    assert read_alerts(night.products) == read_patches(night.products) == []
    assert night.summary.new_alert_count == night.summary.patch_count == 0

    assert night(suspected(status([], [CUT]))) == {1: ("confirmed", 0.64), 2: ("withdrawn", 0.64)}
    assert (night.rows[1]["patch_ids"], night.rows[2]["reason"]) == ("1", "it faded")
    reference = {"warning_id": 1, "warned_date": "2024-05-01"}.items()
    assert read_alerts(night.products)[0]["properties"].items() >= reference

    # Closed warnings leave the file after a month, but their ids and references last.
    assert night(suspected(status([OTHER], [CUT])), day=date(2024, 7, 1)) == {3: ("open", 0.64)}
    (patch,) = read_patches(night.products)
    assert patch.items() >= reference
    assert not any(name.startswith("provisional") for name in patch)


def test_ids_outlast_growth_joining_weakening_partial_confirmation_and_a_new_grid(night):
    night(suspected(status([CUT, OTHER])))
    both = np.s_[2:10, 2:22]
    assert night(suspected(status([both]))) == {1: ("open", 0.96), 2: ("open", 0.64)}
    assert night(suspected(status([both]), strength=1)) == {1: ("open", 0.96), 2: ("open", 0.64)}
    codes = status([both], [np.s_[2:10, 2:6]])
    assert night(suspected(codes)) == {1: ("open", 0.64), 2: ("open", 0.64)}
    assert read_patches(night.products)[0]["warning_id"] == 1
    wider = Grid(32633, 499_920.0, 5_200_000.0, 10.0, 32, 40)
    moved = suspected(np.pad(codes, ((0, 0), (8, 0))), grid=wider)
    assert night(moved) == {1: ("open", 0.64), 2: ("open", 0.64)}


def test_an_old_patch_was_not_warned_of_though_its_added_ground_was(night):
    old, added = np.s_[2:10, 0:6], np.s_[2:10, 6:12]
    for codes in (status([added], [old]), status([], [old, added])):
        night(suspected(codes))
    (alert,), (patch,) = read_alerts(night.products), read_patches(night.products)
    assert (alert["properties"]["kind"], alert["properties"]["warning_id"]) == ("grew", 1)
    assert patch["warned_date"] is None


def test_a_withdrawal_gives_its_true_reason(night):
    night(suspected(status([CUT, OTHER])), min_patch_ha=0.6)
    night(suspected(status([OTHER], [np.s_[2:10, 2:8]])), min_patch_ha=0.6)
    assert "too small for a patch" in night.rows[1]["reason"]
    assert night(monitored(status([OTHER]), block=16))[2] == ("withdrawn", 0.64)
    assert "no longer watches" in night.rows[2]["reason"]


def test_the_file_is_the_same_in_any_blocks(tmp_path):
    strength = np.random.default_rng(2).uniform(CRITERIA.strength, 9, SHAPE)
    files = set()
    for block in (7, 32):
        night = Nights(tmp_path / str(block))
        night(suspected(status([CUT, OTHER]), strength=strength, block=block))
        files.add((night.products / "early_warnings.geojson").read_text())
    assert len(files) == 1
    assert night.rows[1]["strength"] == pytest.approx(strength[CUT].mean(), abs=0.006)


def test_lost_warnings_stop_the_run_instead_of_repeating_ids(night):
    source = suspected(status([CUT]))
    night(source)
    (night.folder / "1-ledger" / "early_warnings.geojson").unlink()
    with pytest.raises(StateError, match="early warnings cannot be followed"):
        night(source)
