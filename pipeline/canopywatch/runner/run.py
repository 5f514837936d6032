"""`run`: bring a job's maps up to date."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from distributed import Client

from canopywatch import cluster
from canopywatch.cluster.workers import check_access
from canopywatch.core.grid import Layout
from canopywatch.core.record import BlockCounts, RunRecord
from canopywatch.core.scenes import Scene, SkippedScene
from canopywatch.cube.search import open_site, require_history
from canopywatch.display import get_logger
from canopywatch.errors import StateError, UnreadableScenesError
from canopywatch.fieldwork.alerts import archived_update
from canopywatch.fieldwork.marks import marks_digest
from canopywatch.fieldwork.notify import Notifier
from canopywatch.io.storage import Folder
from canopywatch.job import Job, as_job
from canopywatch.job.defaults import DEFAULT_RULE
from canopywatch.job.detector import rule_note
from canopywatch.job.history import history_warning
from canopywatch.products.ledger import FORMAT as LEDGER_FORMAT
from canopywatch.runner import unreadable as faults
from canopywatch.runner.block import BlockResult, BlockTask
from canopywatch.runner.groups import advance_blocks
from canopywatch.runner.percentiles import with_area_percentiles
from canopywatch.runner.record import Stopwatch, describe_run, new_scenes, with_map_warnings
from canopywatch.runner.result import RunResult
from canopywatch.runner.searching import search_sources
from canopywatch.runner.setup import RunSetup, require_same_settings, set_up
from canopywatch.runner.sizing import choose_block_size
from canopywatch.runner.staging import (
    ProductInputs,
    announcement_day,
    carry_products_over,
    previous_ledger,
    stage_products,
)
from canopywatch.runner.trial_window import describe_unmasked_cloud
from canopywatch.state.checkpoints import settle_block_size
from canopywatch.state.format import binding_settings, job_seed, layers_digest, products_digest
from canopywatch.state.lock import locked
from canopywatch.state.manifest import (
    Manifest,
    NewerFormatError,
    SearchRecord,
    as_continued,
    load_manifest,
)
from canopywatch.state.output import Output, explaining_storage

logger = get_logger(__name__)

_THREADS_SUFFICE_PIXELS, _THREADS_SUFFICE_PASSES = 2**23, 8
"""A rerun this small is over before worker processes would have started."""
_STORAGE_REMEDY = (
    "Check the path, its permissions and the free space, then run again: earlier maps and "
    "finished blocks are kept."
)


def run(
    job: Job | str | Path,
    *,
    restart: bool = False,
    search_all: bool = False,
    notes: Sequence[str] = (),
) -> RunResult:
    """Read the scenes that are new since the last run, and write the maps and products.

    Runs on the job's scheduler, else on the current Dask client, else on a local cluster.
    `restart` rebuilds the state from the first scene. `search_all` lists the whole period again,
    to find late scenes of any age at once. `notes` go into run.json and the report, and stay
    there until others are given.
    """
    job = as_job(job)
    notifier, output = Notifier.of(job), Output(Folder(job.output))
    with notifier.reporting_failure():
        watch, site = Stopwatch(), open_site(job)
        with (
            explaining_storage(f"Cannot write to {job.output}", _STORAGE_REMEDY),
            locked(output.state) as check_lock,
        ):
            previous = _previous(output, restart)
            continued = None if restart else previous
            given, job = job.detector, as_continued(job, continued)
            settings = binding_settings(job, site)
            if continued:
                require_same_settings(job, settings, continued)
            with watch.timing("search"):
                found = search_sources(job, site.region, None if search_all else continued)
                setup = set_up(job, site, continued, listing=(found.scenes, found.skipped))
            if not continued:
                require_history(job, setup.spec.scenes)
                # Some defaults depend on the signals, which are known only now.
                settings = binding_settings(setup.job, site)
            number = 1 + (previous.run if previous else output.last_archived_run())
            if continued and not notes:
                notes = continued.record.given_notes
            inputs = ProductInputs.read(job.products, setup.spec.grid, output)
            this = _Run(number, setup, inputs, output, previous, continued, settings, watch)
            this.notes, this.searches = tuple(notes), found.records
            this.rule_note = rule_note(given, job.detector.rule)
            notifier.begin(previous)
            manifest = this.carry_out(check_lock)
            warnings = (*manifest.record.warnings, *notifier.finish(manifest))
    for warning in warnings:
        logger.warning(warning)
    return RunResult(job.output, replace(manifest.record, warnings=warnings))


def _previous(output: Output, restart: bool) -> Manifest | None:
    try:
        return load_manifest(output.state)
    except StateError as error:
        if restart and not isinstance(error, NewerFormatError):
            return None
        raise


@dataclass
class _Run:
    """One run, from the moment that it holds the lock and has searched."""

    number: int
    whole_setup: RunSetup
    inputs: ProductInputs
    output: Output
    previous: Manifest | None
    continued: Manifest | None
    """The manifest that this run goes on from: `previous`, or None for a restart."""
    settings: dict[str, Any]
    watch: Stopwatch
    notes: tuple[str, ...] = ()
    rule_note: str | None = None
    """Why the rule is not the default, if the job names none."""
    unreadable: faults.Unreadable = ()
    searches: tuple[SearchRecord, ...] = ()

    @property
    def setup(self) -> RunSetup:
        """The set-up without the scenes that have proved unreadable so far."""
        setup = self.whole_setup
        skipped = (
            *setup.skipped,
            *(SkippedScene.unreadable(failure) for failure, _ in self.unreadable),
        )
        return replace(setup, spec=faults.without(setup.spec, self.unreadable), skipped=skipped)

    @property
    def epoch(self) -> int:
        if self.continued:
            return self.continued.epoch
        return self.previous.epoch + 1 if self.previous else 1

    @property
    def seed(self) -> str:
        if self.continued:
            return self.continued.seed
        return job_seed(self.settings, self.whole_setup.signals, self.whole_setup.spec.placement)

    def carry_out(self, check_lock: Callable[[], None]) -> Manifest:
        continued, output = self.continued, self.output
        output.recover(self.previous, self.epoch)
        if continued:
            self.unreadable = faults.try_again(self.whole_setup, continued.unreadable)

        if continued and continued.digest == self._digest() and self._can_keep(continued):
            logger.info("No new scenes: the maps are up to date.")
            blocks = replace(continued.record.blocks, computed=0)
            manifest = self._carry_over(continued, self._describe((), blocks))
        else:
            manifest = self._update()
        check_lock()
        manifest = output.publish(manifest, self.previous)
        manifest = replace(manifest, record=self.watch.stamp(manifest.record))
        check_lock()
        output.commit(manifest)
        return manifest

    def _can_keep(self, continued: Manifest) -> bool:
        """Tell whether the last run's products are all in place, with today's kind of patches."""
        return continued.ledger_format == LEDGER_FORMAT and self.output.is_whole(continued)

    def _carry_over(self, continued: Manifest, record: RunRecord) -> Manifest:
        """Finish a run that leaves the maps as they are, and so has the last run's figures."""
        before = continued.record
        record = replace(
            record,
            areas_ha=before.areas_ha,
            monthly_ha=before.monthly_ha,
            patch_count=before.patch_count,
            stress=before.stress,
            updated_run=before.updated_run,
            last_update=archived_update(self.output, before),
            files=before.files,
        )
        record = with_map_warnings(record)
        manifest = self._manifest(continued.block_size, continued.ledger, continued.layers, record)
        return carry_products_over(self.output, continued, manifest, self.inputs.marks)

    def _update(self) -> Manifest:
        setup, output = self.setup, self.output
        new = new_scenes(setup, self.continued)
        count, grid = len(setup.spec.scenes), setup.spec.grid
        logger.info("%d scenes, %d of them new, on %s.", count, len(new), grid)
        compute, is_small = setup.job.compute, self._is_small(new)
        with cluster.connect(compute, threads_suffice=is_small, keeps_memory=True) as client:
            check_access(client, output.state, _local_inputs(setup, new))
            try:
                faults.probe(client, setup.spec, new)
            except UnreadableScenesError as error:
                self.unreadable = faults.skip_more(setup, self.continued, self.unreadable, error)
            size = self._block_size(client)
            layout = setup.spec.placement.layout(size, setup.method.has_control)
            with self.watch.timing("blocks"):
                work, outcomes = self._advance(client, layout)
            computed = sum(outcome.is_computed for outcome in outcomes)
            record = self._describe(outcomes, BlockCounts(size, len(outcomes), computed))
            layers = layers_digest(
                (outcome.snapshot for outcome in outcomes), self.inputs.settings()
            )
            continued = self.continued
            if continued and continued.layers == layers and self._can_keep(continued):
                logger.info("The new scenes show no clear forest, so the maps stay as they are.")
                return self._carry_over(continued, record)
            with self.watch.timing("products"):
                record = stage_products(
                    self.setup,
                    self.inputs,
                    work,
                    layout,
                    outcomes,
                    output,
                    record,
                    ledger=previous_ledger(output, self.previous, restart=not continued),
                    announced=announcement_day(self.previous),
                )
        return self._manifest(size, output.ledger_name, layers, record)

    def _is_small(self, new: Sequence[Scene]) -> bool:
        if not self.continued:
            return False
        grid, reached = self.whole_setup.spec.grid, self.continued.last_scene
        return (
            grid.height * grid.width <= _THREADS_SUFFICE_PIXELS
            and len({scene.pass_id for scene in new}) <= _THREADS_SUFFICE_PASSES
            and self.whole_setup.job.period.last_day >= reached
            and all(scene.day > reached for scene in new)
        )

    def _block_size(self, client: Client) -> int:
        compute = self.whole_setup.job.compute
        if self.continued:
            size = self.continued.block_size
            if compute.block_size not in (None, size):
                logger.warning("The state keeps its block_size of %d until a --restart.", size)
        else:
            size = choose_block_size(self.setup, *cluster.capacity(client, compute))
        insist = bool(self.continued or compute.block_size)
        return settle_block_size(self.output.blocks(self.epoch), self.seed, size, insist=insist)

    def _advance(self, client: Client, layout: Layout) -> tuple[BlockTask, list[BlockResult]]:
        """Bring all blocks up to date, again without each scene that proves unreadable."""
        folder, start = self.output.blocks(self.epoch), self.whole_setup.job.period.monitor_start
        blocks = list(filter(self.whole_setup.spec.touches, layout.blocks))
        while True:
            setup = self.setup
            work = BlockTask(setup.spec, setup.method, start, folder, self.seed)
            work = replace(work, checks_values=not setup.job.detector.has_own_units)
            try:
                work = with_area_percentiles(client, work, blocks)
                return work, advance_blocks(client, work, blocks)
            except UnreadableScenesError as error:
                self.unreadable = faults.skip_more(setup, self.continued, self.unreadable, error)

    def _describe(self, outcomes: Sequence[BlockResult], blocks: BlockCounts) -> RunRecord:
        days = (outcome.first_day_read for outcome in outcomes if outcome.first_day_read)
        first_day_read = min(days, default=None)
        record = describe_run(self.setup, self.continued, self.number, first_day_read, self.notes)
        notes = [*record.notes, *(self.inputs.stands.notes if self.inputs.stands else ())]
        is_told = self.continued and self.continued.announced_default == DEFAULT_RULE
        if self.rule_note and not is_told:
            logger.warning(self.rule_note)
            notes.append(self.rule_note)
        cloud = self._unmasked_cloud()
        setup = self.whole_setup
        short = history_warning({s.day for s in setup.spec.scenes}, setup.job.period.monitor_start)
        warnings = (*record.warnings, *filter(None, [cloud, short]))
        return replace(
            record, notes=tuple(notes), warnings=warnings, unmasked_cloud=cloud, blocks=blocks
        )

    def _unmasked_cloud(self) -> str | None:
        """Return the first run's warning of cloud, which holds for as long as its state does."""
        if self.continued:
            return self.continued.record.unmasked_cloud
        setup = self.setup
        return None if setup.job.detector.has_own_units else describe_unmasked_cloud(setup.spec)

    def _digest(self) -> str:
        setup = self.setup
        return products_digest(self.seed, setup.spec.scenes, self.inputs.settings())

    def _manifest(self, block_size: int, ledger: str, layers: str, record: RunRecord) -> Manifest:
        setup = self.setup
        return Manifest(
            run=self.number,
            epoch=self.epoch,
            settings=self.settings,
            seed=self.seed,
            placement=setup.spec.placement,
            block_size=block_size,
            signals=setup.signals,
            dropped_signals=setup.dropped_signals,
            auxiliary_bands=setup.spec.auxiliary_bands,
            announced_default=DEFAULT_RULE if self.rule_note else "",
            scenes=setup.known,
            unreadable=self.unreadable,
            digest=self._digest(),
            ledger=ledger,
            record=record,
            searches=self.searches,
            layers=layers,
            ledger_format=LEDGER_FORMAT,
            marks=marks_digest(self.inputs.marks),
        )


def _local_inputs(setup: RunSetup, new: Sequence[Scene]) -> list[str]:
    """Return the local files that workers must see. One scene's file stands for all."""
    hrefs = (asset.href for scene in new for asset in scene.assets.values())
    first = next((href for href in hrefs if "://" not in href and Path(href).is_file()), None)
    return [*setup.site.local_paths, *filter(None, [first])]
