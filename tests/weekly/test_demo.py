"""The demo, in a folder that has been used before."""

import pytest

import canopywatch as cw
from canopywatch import demo
from canopywatch.io.storage import Folder
from canopywatch.state.output import Output


def test_the_demo_leaves_another_jobs_output_alone(watch):
    archive = watch.archive()
    with pytest.raises(cw.InputError, match="not the demo's"):
        demo.run_demo(watch.folder)
    assert watch.archive() == archive and len(cw.alerts(watch.output)) == 1


def test_an_earlier_demos_alerts_are_new_again(watch):
    cw.run(watch.job(), notes=[demo.SIMULATED])
    demo._forget_runs(Output(Folder.at(watch.output)))
    record = watch.run()
    assert (record["run"], record["new_alerts"]["count"]) == (1, 1)
    assert not (watch.output / "edited").exists()
