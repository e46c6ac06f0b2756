// A handler for tests. It streams a count, and around that does what the event asks.

import { existsSync, readFileSync, writeFileSync } from "node:fs";

const path = "/mnt/faasfs/n";

export const handler = awslambda.streamifyResponse(async (event, stream) => {
  const count = existsSync(path) ? Number(readFileSync(path, "utf8")) + 1 : 1;
  stream.setContentType("text/plain");
  stream.write(`count ${count}`);
  writeFileSync(path, String(count));
  if (event.hook) {
    await fetch(`http://${process.env.AWS_LAMBDA_RUNTIME_API}/hook/${event.hook}`, { method: "POST", body: "null" });
  }
  if (event.fail) throw new Error(event.fail);
  stream.end(".".repeat(event.dots ?? 1));
});
