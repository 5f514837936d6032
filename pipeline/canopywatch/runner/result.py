"""What a run did, for people and for programs."""

from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Any

from canopywatch.core.record import RunRecord
from canopywatch.display import Facts, patches_as_text
from canopywatch.products.news import update_as_text, warnings_as_text

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False)
class RunResult(Facts):
    """A finished run. `to_dict` gives the content of its run.json."""

    output: str
    _record: RunRecord = field(repr=False)

    @property
    def changed_ha(self) -> float:
        """The hectares of all confirmed change so far."""
        return self._record.areas_ha["confirmed"]

    @property
    def new_alert_count(self) -> int:
        """The number of features in new_alerts.geojson."""
        return self._record.new_alerts.count

    @property
    def last_scene(self) -> date:
        return self._record.last_scene

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the maps, each with its likely causes."""
        return self._record.warnings

    def to_dict(self) -> dict[str, Any]:
        return self._record.to_dict()

    def open(self) -> "xr.Dataset":
        """Open the layers as a lazy Dataset."""
        from canopywatch.products import open_output

        return open_output(self.output)

    def facts(self) -> tuple[str, dict[str, str]]:
        record = self._record
        areas, scenes = record.areas_ha, record.scenes
        monitored = sum(
            areas[key] for key in ("stable", "provisional", "confirmed", "below_mapping_unit")
        )
        patches = patches_as_text(record.patch_count)
        rows = {"Warning": " ".join(self.warnings)} if self.warnings else {}
        rows |= {
            "Changed": f"{areas['confirmed']:,.2f} ha in {patches}, "
            f"of {monitored:,.0f} ha monitored",
            "Provisional": f"{areas['provisional']:,.2f} ha",
            "New alerts": self._news_as_text(),
        }
        if record.early_warnings:
            rows["Early warnings"] = warnings_as_text(record.early_warnings)
        rows |= {
            "Scenes": f"{len(scenes.used):,} used ({len(scenes.new):,} new), "
            f"{len(scenes.skipped):,} skipped; the last of {record.last_scene}",
            "Signals": ", ".join(record.signals),
        }
        if sentences := (record.stress or {}).get("sentences"):
            rows["Stress"] = " ".join(sentences[:2])
        if unseen := areas.get("unseen"):
            rows["Not seen"] = (
                f"{unseen:,.2f} ha have had no clear view since monitoring began, or stayed masked "
                "for months while the forest around was seen, as burnt or flooded ground does"
            )
        if record.notes:
            rows["Notes"] = " ".join(record.notes)
        seconds = record.timings_s["total"]
        title = f"Run {record.run}, finished {record.finished} in {seconds:.1f} s"
        return title, rows | {"Files": self.output}

    def _news_as_text(self) -> str:
        record, count = self._record, self.new_alert_count
        # `alerts` lists patches, and one that has both grown and worsened has two alerts.
        alerted = record.alerted_patches
        text = f"{count:,}" + (f" in {patches_as_text(alerted)}" if alerted != count else "")
        update = record.last_update
        return f"{text}. {update_as_text(update, record.run)}" if update else text
