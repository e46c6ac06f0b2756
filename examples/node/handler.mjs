// Counts visits in SQLite. Nothing here knows about faasfs.

import { DatabaseSync } from "node:sqlite";

export const database = new DatabaseSync("/mnt/faasfs/visits.db");
database.exec("create table if not exists visits (page text primary key, count integer not null)");
const visit = database.prepare(
  "insert into visits values (?, 1) on conflict (page) do update set count = count + 1 returning count",
);

export async function handler({ page = "/" }) {
  const [{ count }] = visit.all(page);
  return { page, count };
}
