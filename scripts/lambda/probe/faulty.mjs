// The Node example, with the fault that the trace id names. That id is no part of a request's key.

import assert from "node:assert";
import * as example from "./handler.mjs";

if (process.env.JOURNAL_MODE === "wal") {
  assert.equal(example.database.prepare("pragma journal_mode = wal").all()[0].journal_mode, "wal");
}

export async function handler(event) {
  const result = await example.handler(event);
  const fault = process.env._X_AMZN_TRACE_ID;
  if (fault === "error") throw new Error("injected");
  if (fault === "crash") process.kill(process.pid, "SIGKILL");
  if (fault === "kill-before-commit") process.kill(process.ppid, "SIGKILL");
  return result;
}
