"""Turning one STAC item, in any provider's dialect, into a scene."""

from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial

from canopywatch.catalog import fields, sensors, values
from canopywatch.catalog.bands import Layer, choose_layers
from canopywatch.catalog.documents import Json
from canopywatch.catalog.overlap import Overlap
from canopywatch.catalog.sensors import SENSORS, SceneIdentity, Sensor
from canopywatch.core.quality import EXTRA_MASKS, JOB_MASK, MASK_BANDS
from canopywatch.core.scenes import Asset, Scene, SkipKind
from canopywatch.core.signals import QUALITY
from canopywatch.errors import ReadFailure, UnreadableScenesError
from canopywatch.io.rasters import Header, read_raster
from canopywatch.io.remote import Cache, RetryPolicy, UnreadableFileError
from canopywatch.job import Source

ORIGIN, FILE_BYTES = "canopywatch:origin", "canopywatch:file_bytes"
"""Where items that describe a folder's files keep `Scene.origin` and `Asset.file_bytes`."""


class SkippedItemError(Exception):
    """An item of the area and period is left out."""

    def __init__(self, kind: SkipKind, detail: str) -> None:
        super().__init__(kind, detail)
        self.kind, self.detail = kind, detail


@dataclass(frozen=True)
class ItemParser:
    """Parses the items of one source, for an area, a period from `first` to `last`, and a tile."""

    source: Source
    overlap: Overlap
    first: date
    last: date
    tile: str | None
    cache: Cache | None = None

    def parse(self, item: Json, base: str) -> Scene | None:
        """Return an item's scene, or None if it is of another sensor, time or place.

        `base` is where the item's relative hrefs start. Raises `SkippedItemError` for an item that
        the job leaves out, and one of `fields.MALFORMED` for one that makes no sense.
        """
        named = sensors.recognise_sensor(item)
        if named == "hls" and self.source.sensor in ("sentinel-2", "landsat"):
            raise SkippedItemError(SkipKind.SENSOR, 'it is HLS, which is read with sensor = "hls"')
        if named and self.source.sensor not in (None, named):
            return None
        sensor = SENSORS[self.source.sensor or named or sensors.guess_sensor(item)]
        taken = sensor.acquisition(item)
        if not self._is_wanted(item, sensor, taken):
            return None
        properties = item["properties"]
        cloud = fields.number(properties.get("eo:cloud_cover")) if sensor.quality_dtype else None
        self._apply_filters(taken, cloud)
        instrument = sensors.instrument_for(item, sensor)
        described = _ItemAssets(item, base, sensor, self.source, self.cache)
        assets = described.by_band(instrument)
        if not any(map(self.overlap.with_pixels, assets.values())):
            return None
        azimuth = fields.first_of(properties, "view:sun_azimuth", "s2:mean_solar_azimuth")
        return Scene(
            id=str(item["id"]),
            sensor=sensor.name,
            assets=assets,
            cloud_percent=cloud,
            sun_azimuth=fields.number(azimuth),
            sun_elevation=_sun_elevation(properties),
            access=min(described.accesses - {"plain"}, default="plain"),
            offset_in_doubt=any(scaling.in_doubt for scaling in described.scalings),
            offset_by_default=any(scaling.by_default for scaling in described.scalings),
            scaling_if_large=described.scaling_if_large,
            instrument=instrument if sensor.name in ("landsat", "hls") else "",
            origin=properties.get(ORIGIN, ""),
            **vars(taken),
        )

    def needed_assets(self, item: Json) -> set[str]:
        """Return the keys of all assets that `parse` may use. An API need send no others."""
        try:
            name = self.source.sensor or sensors.recognise_sensor(item)
            sensor = SENSORS[name or sensors.guess_sensor(item)]
            instrument = sensors.instrument_for(item, sensor)
            layers = choose_layers(item, sensor, instrument, self.source, lambda _: ())
        except fields.MALFORMED:
            return set()
        # On a mirror, only the preview's address shows that files need Planetary Computer's token.
        return {*(layer.key for layer in layers.values()), "rendered_preview"}

    def _is_wanted(self, item: Json, sensor: Sensor, taken: SceneIdentity) -> bool:
        if self.tile and sensor.name in ("sentinel-2", "hls") and taken.tile not in ("", self.tile):
            return False
        return self.first <= taken.time.date() <= self.last and self.overlap.with_footprint(item)

    def _apply_filters(self, taken: SceneIdentity, cloud: float | None) -> None:
        source = self.source
        if source.months and taken.time.month not in source.months:
            raise SkippedItemError(SkipKind.MONTH, f"{taken.time.month} is not in months")
        if source.orbits and taken.orbit not in source.orbits:
            raise SkippedItemError(
                SkipKind.ORBIT, f"{taken.orbit or 'an unknown one'} is not in orbits"
            )
        if cloud is not None and cloud > source.max_cloud:
            raise SkippedItemError(SkipKind.CLOUD, f"{cloud:g}% is over max_cloud")


@dataclass
class _ItemAssets:
    """Describes the assets of one item, from the files' headers where the item says too little."""

    item: Json
    base: str
    sensor: Sensor
    source: Source
    cache: Cache | None
    accesses: set[str] = field(default_factory=set)
    scalings: list[values.Scaling] = field(default_factory=list)
    scaling_if_large: tuple[float, float, bool] | None = None
    _headers: dict[str, Header] = field(default_factory=dict)

    def by_band(self, instrument: str) -> dict[str, Asset]:
        choose = partial(
            choose_layers, self.item, self.sensor, instrument, self.source, self._band_names
        )
        layers = choose()
        assets = {band: self._describe(band, layer) for band, layer in layers.items()}
        # A header that had to be read may show that a file named like one band holds several.
        several = {href for href, header in self._headers.items() if len(header.names) > 1}
        stacks = [
            x.key for band, x in layers.items() if not x.index and assets[band].href in several
        ]
        if stacks:
            assets = {band: self._describe(band, layer) for band, layer in choose(stacks).items()}
        return assets

    def _describe(self, band: str, layer: Layer) -> Asset:
        item, key, sensor, source = self.item, layer.key, self.sensor, self.source
        units = values.radar_units(item, key, source) if sensor.name == "radar" else ""
        href, access = fields.locate_asset(item, key, self.base)
        self.accesses.add(access)
        header = None
        asset = fields.declared_asset(
            item, key, href, _usual_dtype(item, sensor, band), layer.index
        )
        if asset is None:
            try:
                header = self._header(key)
            except UnreadableFileError as error:
                raise unreadable(error.as_failure(item["id"], band), source) from None
            asset = fields.inspected_asset(item, key, href, header, layer.index, source.scene_crs)
        if version := fields.stated_version(item, key, href):
            asset = replace(asset, version=version)
        if size := item["assets"][key].get(FILE_BYTES):
            asset = replace(asset, file_bytes=size)
        if band == QUALITY:
            kind = JOB_MASK if source.describes_mask else layer.mask_kind
            return replace(asset, mask=kind) if kind and kind != sensor.mask else asset
        if band in EXTRA_MASKS:
            return replace(asset, mask=band)
        declared = values.declared_scaling(item["assets"][key], layer.index, header)
        scaling = values.scaling_of(item, href, declared, asset.dtype, sensor, source)
        self.scalings.append(scaling)
        is_unscaled = (scaling.scale, scaling.offset) == (1, 0) and source.scale is None
        if is_unscaled and sensor.mask:
            stored = values.scaling_of(item, href, declared, sensor.dtype, sensor, source)
            self.scaling_if_large = stored.scale, stored.offset, stored.in_doubt
        return replace(asset, scale=scaling.scale, offset=scaling.offset, units=units)

    def _band_names(self, key: str) -> tuple[str, ...]:
        try:
            return self._header(key).names
        except UnreadableFileError as error:
            # A file that the job does not name may have nothing to do with it.
            if error.permanent and key not in self.source.asset_names.values():
                return ()
            raise unreadable(error.as_failure(self.item["id"], key), self.source) from None

    def _header(self, key: str) -> Header:
        href, access = fields.locate_asset(self.item, key, self.base)
        if href not in self._headers:
            policy = RetryPolicy.of(self.source)
            version = fields.stated_version(self.item, key, href)
            self._headers[href] = read_raster(
                href, Header.of, access=access, policy=policy, cache=self.cache, version=version
            )
        return self._headers[href]


def unreadable(failure: ReadFailure, source: Source) -> Exception:
    """Return the exception that skips an unreadable scene, or stops the run, as the job says."""
    if source.may_skip(permanent=failure.permanent):
        return SkippedItemError(SkipKind.UNREADABLE, f"asset {failure.band}: {failure.cause}")
    return UnreadableScenesError((failure,))


def _usual_dtype(item: Json, sensor: Sensor, band: str) -> str | None:
    """Return a band's usual data type, or None where a wrong guess would change its scale."""
    if band in MASK_BANDS:
        return sensor.quality_dtype
    is_original = sensor.name == "sentinel-2" and sensors.baseline_of(item) is not None
    is_original |= sensor.name == "hls" and str(item["id"]).startswith("HLS.")
    return sensor.dtype if is_original else None


def _sun_elevation(properties: Json) -> float | None:
    zenith = fields.number(properties.get("s2:mean_solar_zenith"))
    elevation = fields.number(properties.get("view:sun_elevation"))
    return 90 - zenith if elevation is None and zenith is not None else elevation
