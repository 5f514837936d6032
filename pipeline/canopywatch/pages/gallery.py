"""A page with the pictures and series of a sample's points, from which to label them."""

from collections.abc import Sequence
from datetime import timedelta

import shapely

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
    places = [
        Place(shapely.box(col, row, col + 1, row + 1), start, max(start, last - _LAST_SEASON))
        for _, row, col, _, _ in shown
    ]
    histories = place_histories(quicklooks, places)
    if not any(histories):
        return None
    data = {
        "origin": start.isoformat(),
        "last": last.isoformat(),
        "metres": quicklooks.grid.resolution,
        "points": [
            {"id": number, "row": row, "col": col, "lon": round(lon, 5), "lat": round(lat, 5)}
            | {"history": history and history.to_json(start)}
            for (number, row, col, lon, lat), history in zip(shown, histories, strict=True)
        ],
    }
    script = our_script("history.js", "gallery.js")
    period = {"start": start, "last": last}
    return render(
        "gallery.html", script=script, title=title, data=data, count=len(points), **period
    )
