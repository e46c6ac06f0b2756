"""Counts visits in SQLite. Nothing here knows about faasfs."""

import sqlite3
from typing import Any

database = sqlite3.connect("/mnt/faasfs/visits.db")
database.execute("create table if not exists visits (page text primary key, count integer not null)")


def handler(event: dict[str, Any], context: object) -> dict[str, Any]:
    page = event.get("page", "/")
    with database:
        database.execute("insert into visits values (?, 1) on conflict (page) do update set count = count + 1", [page])
        (count,) = database.execute("select count from visits where page = ?", [page]).fetchone()
    return {"page": page, "count": count}
