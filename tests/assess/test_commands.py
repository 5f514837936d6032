import json

import numpy as np
import pytest
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch.cli import app
from support.assessed import read_rows, write_maps, write_rows


def invoke(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_sample_then_assess(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status = np.zeros((40, 40), np.uint8)
    status[:10] = 2
    write_maps(tmp_path / "out", status)
    assert "20 points in 1.20 ha" in invoke("sample", "out", "--size", "60", "--buffer-m", "30")
    rows = [row | {"seen": row["stratum"]} for row in read_rows(tmp_path / "sample.csv")]
    write_rows(tmp_path / "sample.csv", rows)
    labels = ("--column", "seen", "--changed", "change", "--changed", "buffer")
    arguments = ("assess", "out", "sample.csv", *labels)
    assert "5.20 ± 0.00" in invoke(*arguments)
    assert json.loads(invoke(*arguments, "--json"))["blind"]["counts"] == [[20, 20], [0, 20]]


def test_a_plot_that_cannot_be_written_is_refused_before_the_work():
    with pytest.raises(cw.InputError, match="Cannot plot"):
        invoke("calibrate", "job.toml", "--plot", "no/such/plot.png")
