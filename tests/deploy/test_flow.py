"""flows/regions.py against Prefect's own server on loopback, with deploy/prefect.env."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from datetime import datetime, timedelta

import pytest
import requests
import typer
from typer.testing import CliRunner

from canopywatch.core.dates import today
from support.deployment import (
    BIN,
    DEPLOY,
    ROOT,
    assert_same_maps,
    free_port,
    listening,
    load_script,
    started,
    until,
)
from support.servers import HOST, serve_files

FLOW = [sys.executable, ROOT / "flows/regions.py"]


class Server:
    def __init__(self, home):
        port = str(free_port())
        lines = (DEPLOY / "prefect.env").read_text().replace("4200", port).splitlines()
        settings = dict(line.split("=") for line in lines if line and line[0] != "#")
        self.url = settings["PREFECT_API_URL"]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
        self.environment = inherited | settings | {"PREFECT_HOME": str(home)}
        self.environment["PREFECT_RUNNER_POLL_FREQUENCY"] = "2"

    def ask(self, path, **body):
        method = "POST" if body or path.endswith("filter") else "GET"
        answer = requests.request(method, f"{self.url}/{path}", json=body or None, timeout=120)
        answer.raise_for_status()
        return answer.json()

    def is_up(self):
        with suppress(requests.ConnectionError):
            return self.ask("health")

    def regions(self, flow_run, count):
        """The task runs by name, once the server has heard that `count` have ended."""

        def ended():
            runs = self.ask("task_runs/filter", flow_runs={"id": {"any_": [flow_run["id"]]}})
            done = {run["name"]: run for run in runs if run["end_time"]}
            return len(done) == count and done

        return until(ended, self.process)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("prefect"))
    command = [BIN / "prefect", "server", "start", "--no-ui"]
    with started(command, env=server.environment) as server.process:
        until(server.is_up, server.process)
        yield server


def test_the_server_stays_on_this_machine(server):
    assert {host for host, _ in listening(server.process)} == {HOST}
    assert server.ask("admin/settings")["server"]["analytics_enabled"] is False


def test_a_scheduled_run_retries_and_goes_on_past_a_failure(server, region, write_job, tmp_path):
    broken = tmp_path / "broken.toml"
    broken.write_text("[area]\nbbx = 1\n")
    outage = iter([503])

    def fault(number, path):
        return next(outage, None) if path.endswith(".json") else None

    with serve_files(region, fault=fault) as files:
        flaky = write_job(tmp_path / "Süd {1} 100%" / "job.toml", files.url)
        text = flaky.read_text().replace("[source]", "[source]\nretries = 0")
        flaky.write_text(text)
        shutil.copytree(region / "earlier", flaky.parent / "out")
        # Prefect schedules only so far ahead, and the run must not fall due by itself.
        day = today() + timedelta(days=3)
        options = ["--cron", f"17 5 {day.day} {day.month} *", "--retry-wait-s", "0"]
        command = [*FLOW, "broken.toml", flaky, flaky, *options]
        with started(command, env=server.environment, cwd=tmp_path) as serving:
            run, *_ = until(lambda: scheduled_runs(server), serving)
            due = datetime.fromisoformat(run["expected_start_time"])
            assert f"{due:%m-%d %H:%M %z}" == f"{day:%m-%d} 05:17 +0000"
            bring_forward(server, run)
            until(lambda: server.ask(f"flow_runs/{run['id']}")["end_time"], serving)
            regions = server.regions(run, 2)

    state = server.ask(f"flow_runs/{run['id']}")["state"]
    assert (state["type"], state["message"]) == ("FAILED", f"1 of 2 failed: {broken}")
    outcomes = {name: (one["state_type"], one["run_count"]) for name, one in regions.items()}
    assert outcomes == {str(broken): ("FAILED", 1), str(flaky): ("COMPLETED", 2)}
    assert "bbx" in regions[str(broken)]["state"]["message"]
    assert_same_maps(flaky.parent / "out", region / "expected")


def scheduled_runs(server):
    return server.ask("flow_runs/filter", flow_runs={"state": {"type": {"any_": ["SCHEDULED"]}}})


def bring_forward(server, run):
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": run["created"]}}
    server.ask(f"flow_runs/{run['id']}/set_state", state=state, force=True)


def test_a_region_that_hangs_is_stopped(server, write_job, tmp_path):
    with serve_files(fault=lambda number, path: "silence") as files:
        job_file = write_job(tmp_path / "job.toml", files.url)
        command = [*FLOW, job_file, "--timeout-s", "1", "--retries", "1", "--retry-wait-s", "0"]
        done = subprocess.run(command, env=server.environment, capture_output=True, text=True)
    assert done.returncode == 1
    (run,) = server.ask("flow_runs/filter", flow_runs={"deployment_id": {"is_null_": True}})
    (region,) = server.regions(run, 1).values()
    assert region["run_count"] == 2
    assert "Stopped after 1 s" in region["state"]["message"]


@pytest.mark.parametrize(("cron", "message"), [("daily", "no cron line"), ("0 5 * * *", "server")])
def test_a_schedule_that_cannot_work_is_refused(cron, message):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    app = typer.Typer()
    app.command()(load_script("flows/regions.py")["main"])
    with temporary_settings({PREFECT_API_URL: None}):
        result = CliRunner().invoke(app, ["job.toml", "--cron", cron])
    assert result.exit_code == 2
    assert message in result.stderr
