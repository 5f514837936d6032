"""The whole product on a simulated catalogue, scored against its known truth."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
from pyproj import Transformer

from canopywatch import cluster
from canopywatch.core.geometry import LONLAT
from canopywatch.display import Facts, get_logger
from canopywatch.errors import InputError
from canopywatch.fieldwork.alerts import Alerts, alerts
from canopywatch.fieldwork.notify import describe_news
from canopywatch.fieldwork.review import review
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.io.tables import format_csv
from canopywatch.job import Compute, Job
from canopywatch.products.geopackage import append_rows
from canopywatch.products.publishing import RECORD_FILE, publishing, save_files
from canopywatch.runner.result import RunResult
from canopywatch.runner.run import run
from canopywatch.simulate import Event, Scenario, Score, Simulation, score, simulate
from canopywatch.simulate.events import CHANGES
from canopywatch.simulate.stands import stand_map
from canopywatch.state.format import alerts_archive_name
from canopywatch.state.manifest import load_manifest
from canopywatch.state.output import Output

logger = get_logger(__name__)

SIMULATED = "The scenes and the marks are simulated: this is no real forest."
SCENARIO = Scenario(
    size=512,
    end=date(2023, 9, 15),
    cut_share=0.013,
    windthrow_share=0.003,
    thinning_share=0.003,
    dieback_share=0.004,
)
"""About 1% of this forest changes each year, and its first monitored summer is a drought."""
FIRST_RUN_UNTIL = date(2023, 4, 30)
_FOR_THE_VISIT = ("visit.gpx", "visit.xlsx")
_PRODUCTS = """
[products]
title = "A simulated forest"
stands = "truth/stands.gpkg"
stand_id = "stand"
stand_group = "district"
"""


@dataclass(frozen=True, repr=False)
class DemoScore(Facts):
    """How the demo's maps compare with the simulated truth."""

    score: Score
    output: str

    def facts(self) -> tuple[str, dict[str, str]]:
        found = self.score
        rows = {
            "Real patches": f"{found.real_patches} of {found.patches}",
            "F1": f"{found.f1:.3f} by pixel",
            "Stable forest flagged": f"{found.stable_flagged:.2%}",
        }
        for kind, recall in found.recall.items():
            if kind != "all" and found.pixels[kind]:
                text = f"{recall:.0%} of the area found"
                if recall:
                    text += (
                        f", after a median of {found.delay_days[kind]:.0f} days "
                        f"or {found.delay_observations[kind]:.0f} clear views"
                    )
                rows[kind.replace("_", "-").capitalize()] = text
        rows["Now open"] = f"{Path(self.output, 'report.html')}, and map.html beside it"
        rows["For the visit"] = f"{' and '.join(_FOR_THE_VISIT)} in {Path(self.output).parent}"
        rows["Notification"] = "message.txt there shows what [notify] would send"
        return "Score against the simulated truth", rows


def run_demo(folder: Path, *, workers: int | None = None) -> tuple[RunResult, Alerts, DemoScore]:
    """Simulate a forest with stands, monitor it, review two alerts, and bring it up to date."""
    _forget_runs(Output(Folder.at(folder) / "out"))
    with cluster.connect(Compute(workers=workers)):
        logger.info("Simulating five years of Sentinel-2 scenes in %s.", folder)
        simulation = simulate(folder, SCENARIO)
        job = _with_stands(simulation)
        logger.info("Monitoring up to %s. The first run compiles the kernels.", FIRST_RUN_UNTIL)
        run(job.replace(until=FIRST_RUN_UNTIL), notes=[SIMULATED])
        logger.info("Marking two alerts, as a forester would after a visit.")
        _visit(simulation, job)
        logger.info("Running again, for the scenes that have come since.")
        result = run(job)
    news = alerts(job)
    with scratch_folder() as scratch:
        files = {name: news.write(scratch / name).read_bytes() for name in _FOR_THE_VISIT}
    message = describe_news(news, date.fromisoformat(result.to_dict()["last_scene"]))
    files["message.txt"] = "\n".join([*message, ""]).encode()
    save_files(Folder.at(simulation.folder), files)
    return result, news, DemoScore(score(result.output, simulation.truth), result.output)


def _with_stands(simulation: Simulation) -> Job:
    """Write the map of the stands, and return the job that names it."""
    folder, job_file = Folder.at(simulation.folder), simulation.job_file
    with publishing(folder / "truth") as staged:
        path = Path(staged.path("stands.gpkg"))
        append_rows(path, *stand_map(simulation.scenario), simulation.grid.crs)
    save_files(folder, {job_file.name: job_file.read_bytes() + _PRODUCTS.encode()})
    return Job.from_file(job_file)


def _forget_runs(output: Output) -> None:
    """Drop an earlier demo's runs, or nothing would be new. The user's edits and marks stay."""
    if not (earlier := load_manifest(output.state)):
        return
    if SIMULATED not in earlier.record.notes:
        raise InputError(f"{output.root} holds maps that are not the demo's. Give an empty folder.")
    for number in range(1, earlier.run + 1):
        output.archive.remove(alerts_archive_name(number))
    for name in set(output.state.names()) - {RECORD_FILE}:
        output.state.remove(name)


def _visit(simulation: Simulation, job: Job) -> None:
    """Look up the two first alerts in the truth, and hand in what was found there."""
    visited = alerts(job).table.head(2)
    if visited.empty:
        return
    project = Transformer.from_crs(LONLAT, simulation.grid.crs, always_xy=True)
    places = zip(*project.transform(visited["lon"], visited["lat"]), strict=True)
    kinds = simulation.truth["kind"]
    events = [Event(int(kinds.sel(x=x, y=y, method="nearest"))) for x, y in places]
    marks = {
        "patch_id": visited["patch_id"].tolist(),
        "review": np.where(np.isin(events, CHANGES), "real", "false").tolist(),
        "cause": [event.name.lower().replace("_", "-") for event in events],
        "review_date": [FIRST_RUN_UNTIL] * len(events),
    }
    sheet = simulation.folder / "visited.csv"
    save_files(Folder.at(sheet.parent), {sheet.name: format_csv(marks)})
    review(job, sheet)
