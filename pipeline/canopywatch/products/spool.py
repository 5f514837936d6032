"""Parts of patches, kept on disk in the order of the blocks and handed back by patch id."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from canopywatch.products.outlines import Outlines
from canopywatch.products.scratch import scratch_failure


@dataclass(frozen=True)
class Spool:
    database: sqlite3.Connection
    field_count: int

    def add(self, parts: Outlines) -> None:
        numbers = np.column_stack([parts.pixels, parts.values, parts.known]).astype(np.float64)
        rows = zip(
            parts.ids.tolist(), shapely.to_wkb(parts.shapes), map(bytes, numbers), strict=True
        )
        self.database.executemany("INSERT INTO parts VALUES (?, ?, ?)", rows)

    def read(self, wanted: range) -> Outlines:
        """All parts of the patches with the `wanted` ids, by rising id."""
        rows = self.database.execute(
            "SELECT * FROM parts WHERE id >= ? AND id < ? ORDER BY id", (wanted.start, wanted.stop)
        ).fetchall()
        columns: Sequence[Sequence] = [*zip(*rows, strict=True)] or [(), (), ()]
        ids, shapes, packed = columns
        numbers = np.frombuffer(b"".join(packed)).reshape(-1, 1 + 2 * self.field_count)
        values, known = np.hsplit(numbers[:, 1:], [self.field_count])
        return Outlines(
            np.array(ids, np.int64),
            numbers[:, 0].astype(np.int64),
            shapely.from_wkb(np.array(shapes, object)),
            values,
            known.astype(np.int64),
        )


@contextmanager
def open_spool(path: Path, field_count: int) -> Iterator[Spool]:
    try:
        with closing(sqlite3.connect(path)) as database:
            database.executescript(
                "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
                "CREATE TABLE parts (id INTEGER, shape BLOB, numbers BLOB);"
                "CREATE INDEX by_id ON parts (id);"
            )
            yield Spool(database, field_count)
    except sqlite3.Error as error:
        raise scratch_failure(path, error) from error
