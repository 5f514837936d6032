"""Every release continues the states that earlier ones stored.

The modules `support.stored_*` made the archives, on those releases.
"""

import shutil

import numpy as np
import pytest

import canopywatch as cw
from canopywatch.cube.search import open_site
from canopywatch.io.storage import Folder
from canopywatch.runner.block import BlockTask
from canopywatch.runner.setup import set_up
from canopywatch.runner.staging import ProductInputs
from canopywatch.state.checkpoints import build_chain
from canopywatch.state.format import binding_settings, block_seed, job_seed, products_digest
from canopywatch.state.manifest import as_continued, load_manifest
from canopywatch.state.output import Output
from support import stored_detectors, stored_patches, stored_states
from support.layer_sources import read_patches
from support.stored_detectors import layers_in, unpack

RELEASED_FORMATS = [1, 2]
UNSEEN = 252


def assert_layers(output, expected_file):
    layers = layers_in(output)
    # The first release called ground stable that it had never seen while monitoring.
    layers["status"][layers["status"] == UNSEEN] = cw.Status.STABLE
    for layer, expected in np.load(expected_file).items():
        # Another processor rounds otherwise, which may tip a pixel over a threshold.
        close = np.isclose(layers[layer], expected, rtol=0, atol=1e-4, equal_nan=True)
        assert np.count_nonzero(~close.all(axis=0)) <= 2, layer


@pytest.mark.parametrize("case", ["new", "late"])
@pytest.mark.parametrize("name", stored_states.DETECTORS)
@pytest.mark.parametrize("number", RELEASED_FORMATS)
def test_a_stored_job_goes_on(tmp_path, number, name, case):
    job = cw.Job.from_file(unpack(f"format-{number}.tar.xz", tmp_path) / f"{name}.toml")
    before = cw.status(job)
    shutil.copy(tmp_path / f"{case}.json", tmp_path / "items.json")
    after = cw.run(job)

    assert (after.to_dict()["rewind"] or {}).get("to") == {"new": None, "late": "checkpoint"}[case]
    announced = after.to_dict()["new_alerts"]["area_ha"]
    assert before.changed_ha > 0 and announced > 0
    assert announced == pytest.approx(after.changed_ha - before.changed_ha)
    assert_layers(job.output, tmp_path / f"{name}-{case}.npz")


def test_the_first_releases_alerts_can_be_listed_and_reviewed(tmp_path):
    output = cw.Job.from_file(unpack("format-1.tar.xz", tmp_path) / "default.toml").output
    found = cw.alerts(output, since=0)
    assert found.table["area_ha"].sum() == pytest.approx(cw.status(output).changed_ha)
    found.table.assign(review="real").to_csv(tmp_path / "marks.csv")
    assert cw.review(output, tmp_path / "marks.csv").taken == len(found) > 0
    assert set(cw.alerts(output, since=0).table["review"]) == {"real"}


@pytest.mark.parametrize("catalogue", ["items.json", "all.json"])
def test_fellings_that_a_release_joined_are_split_without_loss_or_news(tmp_path, catalogue):
    job = cw.Job.from_file(unpack(stored_patches.ARCHIVE, tmp_path) / "job.toml")
    output = tmp_path / "out"
    (joined,) = read_patches(output)
    assert (joined["id"], joined["area_ha"], joined["review"]) == (1, 2.16, "real")
    archived = sorted((output / "alerts").iterdir())
    (tmp_path / catalogue).replace(tmp_path / "items.json")

    for _ in range(2):
        assert cw.run(job).to_dict()["new_alerts"]["area_ha"] == 0
        patches = {patch["id"]: patch for patch in read_patches(output)}
        found = {n: (p["area_ha"], p["first_changed_date"][:4]) for n, p in patches.items()}
        assert found == {1: (0.72, "2021"), 2: (1.44, "2022")}
        assert {(p["review"], p["review_note"]) for p in patches.values()} == {
            ("real", "seen whole")
        }
        assert sorted((output / "alerts").iterdir()) == archived
    listed = cw.alerts(job, since=0).table
    assert dict(zip(listed.patch_id, listed.review, strict=True)) == {1: "real", 2: "real"}


@pytest.mark.parametrize("name", stored_states.DETECTORS)
def test_names_and_digests_are_those_that_the_release_wrote(tmp_path, name):
    job = cw.Job.from_file(unpack("format-1.tar.xz", tmp_path) / f"{name}.toml")
    output, site = Output(Folder(job.output)), open_site(job)
    stored = load_manifest(output.state)
    job = as_continued(job, stored)
    assert binding_settings(job, site).items() >= stored.settings.items()
    assert job_seed(stored.settings, stored.signals, stored.placement) == stored.seed
    inputs = ProductInputs(job.products, None, [])
    assert products_digest(stored.seed, stored.scenes, inputs.settings()) == stored.digest

    spec = set_up(job, site, stored, listing=(list(stored.scenes), [])).spec
    work = BlockTask(spec, None, job.period.monitor_start, output.blocks(1), stored.seed)
    for block in spec.placement.layout(stored.block_size).blocks:
        frame = spec.placement.frame(block)
        seed = block_seed(stored.seed, block, frame)
        chain = build_chain(seed, spec.acquisitions(frame), work.monitor_start, work.context)
        assert {chain[-1].name} <= work.snapshots(block).names() <= {link.name for link in chain}


@pytest.fixture(scope="module", params=RELEASED_FORMATS)
def every_detector(request, tmp_path_factory):
    return unpack(f"detectors-{request.param}.tar.xz", tmp_path_factory.mktemp("stored"))


@pytest.mark.parametrize("name", stored_detectors.DETECTORS)
def test_every_stored_detector_goes_on(every_detector, name):
    """It takes two runs, so that the second continues what this release made of the state."""
    job = cw.Job.from_file(every_detector / f"{name}.toml").replace(output=every_detector / name)
    before = layers_in(job.output)["last_observed"]
    assert cw.run(job.replace(until="2022-07-15")).to_dict()["rewind"] is None
    assert cw.run(job).to_dict()["rewind"] is None
    assert (layers_in(job.output)["last_observed"] > before).any()
    assert_layers(job.output, every_detector / f"{name}.npz")
