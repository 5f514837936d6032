"""Jobs that were written for an earlier default rule keep their meaning."""

import shutil

import pytest

import canopywatch as cw
from canopywatch.assess.calibrate import with_named_rule
from canopywatch.io.storage import Folder
from canopywatch.state.manifest import as_continued, load_manifest
from canopywatch.state.output import Output
from support.dialects import write_series
from support.stored_detectors import unpack
from support.watching import DIALECT, Watch, two_cuts

RELEASES = [(1, "joint"), (2, "controlled")]


def stored_job(folder, number):
    return cw.Job.from_file(unpack(f"format-{number}.tar.xz", folder) / "default.toml")


@pytest.mark.parametrize(
    ("keys", "rule"),
    [
        ({}, "weighted"),
        ({"threshold": 6}, "weighted"),
        ({"drift": 0.6, "threshold": 3.8}, "controlled"),
        ({"cap": 1.1, "method": "Kalman"}, "controlled"),
        ({"rule": "weighted", "drift": 0.6}, "weighted"),
        ({"preset": "puhm2020", "drift": 0.6}, "cusum"),
        ({"screen": "screen.json", "drift": 0.6}, "joint"),
    ],
)
def test_cap_and_drift_belong_to_the_rule_for_which_they_were_chosen(tmp_path, keys, rule):
    for detector in cw.Detector(**keys), Watch(tmp_path).job(detector=keys).detector:
        assert detector.rule == detector.replace(harmonics=1).rule == rule
        assert detector.model_fields_set == keys.keys()


@pytest.mark.parametrize(("number", "rule"), RELEASES)
def test_an_output_keeps_its_rule_until_a_restart_and_says_so_once(tmp_path, number, rule):
    job = stored_job(tmp_path, number)
    shutil.copy(tmp_path / "new.json", tmp_path / "items.json")
    records = [cw.run(job).to_dict() for _ in range(3)]
    # The archive holds only the newest scenes, and a restart reads them all.
    write_series(tmp_path, DIALECT, two_cuts())
    records.append(cw.run(job, restart=True).to_dict())
    assert [r["settings"]["detector"]["rule"] for r in records] == [*[rule] * 3, "weighted"]
    told = [f'rule = "{rule}"' in " ".join(record["notes"]) for record in records]
    assert told == [True, False, False, False]
    assert "--restart" in " ".join(records[0]["notes"])
    assert "confidence" in cw.status(job).open()


@pytest.mark.parametrize(("number", "rule"), RELEASES)
@pytest.mark.parametrize("key", ["threshold", "cap", "drift"])
def test_a_job_that_sets_numbers_but_no_rule_goes_on(tmp_path, number, rule, key):
    job = stored_job(tmp_path, number)
    stored = load_manifest(Output(Folder(job.output)).state)
    job = job.replace(detector={key: stored.settings[f"[detector] {key}"]})
    assert as_continued(job, stored).detector.model_dump() == cw.Detector(rule=rule).model_dump()


@pytest.mark.parametrize(("number", "rule"), RELEASES)
def test_calibration_tunes_the_rule_that_the_output_has(tmp_path, number, rule):
    job = stored_job(tmp_path, number)
    assert with_named_rule(job).detector.replace(drift=0.5).rule == rule
    fresh = with_named_rule(job.replace(output=tmp_path / "other"))
    assert fresh.detector.replace(drift=0.5).rule == "weighted"


def test_a_new_output_says_once_that_drift_has_chosen_its_rule(tmp_path):
    watch = Watch(tmp_path, detector={"signals": ["B04"], "drift": 0.9})
    items = write_series(tmp_path, DIALECT, two_cuts()[:27])
    notes = [" ".join(watch.run(items)["notes"]) for _ in range(2)]
    assert ['rule = "weighted"' in text for text in notes] == [True, False]
