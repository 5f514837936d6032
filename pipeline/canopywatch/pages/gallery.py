"""A page with the pictures and series of a sample's points, from which to label them."""

from collections.abc import Sequence
from datetime import timedelta

import shapely

from canopywatch.core.grid import Window
from canopywatch.pages.point_pictures import point_views
from canopywatch.pages.quicklooks import Place, StoredQuicklooks, place_histories
from canopywatch.pages.rendering import our_script, render

MOST_POINTS = 2_000
_LAST_SEASON = timedelta(days=90)


def render_gallery(
    quicklooks: StoredQuicklooks, title: str, points: Sequence[tuple[int, int, int, float, float]]
) -> bytes | None:
    """Return the page, or None if no point has a picture.

    Each point is its id, row, column, longitude and latitude. All get a picture from before
    monitoring and one from near its end, so the page tells nothing of what the map says.
    """
    start, last = quicklooks.monitor_start, quicklooks.last
    shown = points[:MOST_POINTS]
    views = point_views(quicklooks, [(row, col) for _, row, col, _, _ in shown])
    settled = max(start, last - _LAST_SEASON)
    places = [Place(_outline(v.pixel), start, settled, avoided=v.obscured) for v in views.values()]
    found = zip(views, place_histories(quicklooks, places) if places else (), strict=True)
    pictured = {
        pixel: {"history": history.to_json(start), "beside": views[pixel].is_beside}
        for pixel, history in found
        if history
    }
    if not pictured:
        return None
    data = {
        "origin": start.isoformat(),
        "last": last.isoformat(),
        "metres": quicklooks.grid.resolution,
        "points": [
            {"id": number, "row": row, "col": col, "lon": round(lon, 5), "lat": round(lat, 5)}
            | pictured.get((row, col), {})
            for number, row, col, lon, lat in shown
        ],
    }
    script = our_script("history.js", "gallery.js")
    period = {"start": start, "last": last}
    return render(
        "gallery.html", script=script, title=title, data=data, count=len(points), **period
    )


def _outline(pixel: Window) -> shapely.Polygon:
    return shapely.box(pixel.col, pixel.row, pixel.col + pixel.width, pixel.row + pixel.height)
