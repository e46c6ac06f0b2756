// A handler for benchmarks. It returns a file's text, which an event can set.

import { readFileSync, writeFileSync } from "node:fs";

const path = `${process.env.FAASFS_MOUNT}/text`;

export async function handler(event) {
  if (event.write) writeFileSync(path, event.write);
  return readFileSync(path, "utf8");
}
