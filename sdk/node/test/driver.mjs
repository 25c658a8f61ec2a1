// The program through which test/libraries runs its scenarios. Its doc.go has the protocol.

import { once } from "node:events";
import { existsSync, writeSync } from "node:fs";
import { createInterface } from "node:readline";
import * as titanic from "titanic";

const [role, text] = process.argv.slice(-2);
const config = JSON.parse(text);
const add = titanic.define("add");
const milliseconds = (seconds) => (seconds === undefined ? undefined : 1000 * seconds);
const bytes = (base64) => Buffer.from(base64 ?? "", "base64");
const client = new titanic.Client(config.servers, { token: config.token, retryFor: milliseconds(config.retry_for) });

function describe(error) {
  const kinds = [
    [titanic.JobFailedError, "failed"],
    [titanic.UnknownJobError, "unknown"],
    [titanic.UnavailableError, "unavailable"],
    [titanic.UntrustedError, "unavailable"],
    [titanic.RefusedError, error.code],
    [DOMException, "timeout"],
    [RangeError, "invalid"],
  ];
  return { error: kinds.find(([type]) => error instanceof type)?.[1] ?? error.stack, message: error.message };
}

function optionsOf({ options }) {
  const { run_at, time_limit, max_attempts, delay, timeout, ttl, keep, ...rest } = options ?? {};
  const durations = Object.entries({ delay, timeout, ttl, keep, timeLimit: time_limit });
  return {
    ...rest,
    ...Object.fromEntries(durations.map(([name, seconds]) => [name, milliseconds(seconds)])),
    runAt: run_at && new Date(run_at),
    maxAttempts: max_attempts,
  };
}

const operations = {
  submit: async (r) => ({ uuids: [await client.submit(r.service, bytes(r.body), optionsOf(r))] }),
  batch: async (r) => ({ uuids: await client.submitBatch(r.service, r.bodies.map(bytes), optionsOf(r)) }),
  async flow({ key, jobs }) {
    const flow = new titanic.Flow();
    for (const job of jobs)
      flow.add(job.service, bytes(job.body), { name: job.name, after: job.after, ...optionsOf(job) });
    return { uuids: [...(await client.submitFlow(flow, { key: key || undefined })).values()] };
  },
  async wait({ uuid, timeout }) {
    const signal = timeout ? AbortSignal.timeout(Math.ceil(milliseconds(timeout))) : undefined;
    return { reply: (await client.wait(uuid, { signal })).toString("base64") };
  },
  async status({ uuid }) {
    const { state, attempts, lastError, progress } = await client.status(uuid);
    return { state, attempts, last_error: lastError, progress };
  },
  cancel: ({ uuid }) => client.cancel(uuid),
  close: ({ uuid }) => client.closeJob(uuid),
  add: ({ a, b }) => client.call(add, { a, b }),
};

const handlers = {
  echo: (job) => job.body,
  add: ({ args }) => ({ sum: args.a + args.b }),
  join: (job) => job.frames.flatMap((frame) => ["+", frame]).slice(1),
  meta: (job) => JSON.stringify(job.meta),
  fail(job) {
    throw new titanic.Permanent(`${job.body}`);
  },
  throw(job) {
    throw new Error(`${job.body}`);
  },
  later(job) {
    throw new titanic.Retry(`${job.body}`, { after: "1h" });
  },
  async snooze(job) {
    if (job.checkpoint) return job.checkpoint;
    await job.saveCheckpoint("half");
    throw new titanic.Snooze(100);
  },
  block(job) {
    job.progress("blocked");
    while (!existsSync(job.body)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
    return "released";
  },
  async hold({ uuid, signal }) {
    await once(signal, "abort");
    emit({ event: "stopped", uuid, reason: signal.reason.reason });
    throw signal.reason;
  },
};

/** It does not need the event loop, which a handler may be about to block. */
function emit(event) {
  writeSync(1, `${JSON.stringify(event)}\n`);
}

if (role === "client") {
  for await (const line of createInterface({ input: process.stdin })) {
    const request = JSON.parse(line);
    operations[request.op](request)
      .catch(describe)
      .then((answer) => console.log(JSON.stringify({ id: request.id, ...answer })));
  }
} else {
  const { concurrency, lease, grace } = config;
  const worker = new titanic.Worker(client, { concurrency, lease: milliseconds(lease), grace: milliseconds(grace) });
  for (const name of config.services) {
    worker.handle(name === "add" ? add : name, (job) => {
      emit({ event: "started", uuid: job.uuid, attempt: job.attempt });
      return handlers[name](job);
    });
  }
  await worker.run().catch((error) => {
    emit({ event: "error", ...describe(error) });
    process.exitCode = 1;
  });
}
