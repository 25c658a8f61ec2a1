// What the shared scenarios do not reach. test/libraries runs this, with a server in SERVER_URL.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Client, define, InvalidError, Snooze, TooLargeError, UnknownJobError, Worker } from "titanic";

const url = process.env.SERVER_URL;
assert.ok(url, "run this with: go test -run Node ./test/libraries");
const client = new Client(url);
const logger = { info() {}, warn() {}, error() {} };

/** Runs a worker until the test ends. */
function work(t, service, handler, options) {
  const worker = new Worker(client, { logger, ...options }).handle(service, handler);
  const ended = worker.run({ signal: t.signal });
  t.after(() => Promise.all([worker.stop(), ended]));
  return worker;
}

/** Asks the server while the event loop stays blocked. */
function curl(path, ...options) {
  return JSON.parse(execFileSync("curl", ["-fsS", ...options, `${url}/api/v1${path}`]));
}

test("mistakes are named", async () => {
  assert.throws(() => new Client("tcp://127.0.0.1:5555"), /http:/);
  assert.throws(() => new Client(url, { token: "a\nb" }), /one line/);
  assert.throws(() => new Worker(client, { lease: 15 }), /1,000 ms/);
  await assert.rejects(client.submit("idle", "", { prority: 1 }), { name: "InvalidError", message: /prority/ });
  await assert.rejects(client.submit("idle", "", { runAt: new Date("soon") }), /runAt/);
  await assert.rejects(client.submit("idle", { a: 1 }), /define/);
  await assert.rejects(client.status("../status"), InvalidError);
  await assert.rejects(client.submit("idle", Buffer.alloc(30 << 20)), TooLargeError);
});

test("times are dates", async () => {
  const { runAt, createdAt } = await client.status(await client.submit("idle", "", { delay: "7d", key: undefined }));
  assert.equal(runAt - createdAt, 7 * 86_400_000);
});

test("a server that hangs is passed over, and a signal ends a call", async (t) => {
  const silent = createServer((socket) => socket.unref()).listen(0, "127.0.0.1");
  t.after(() => silent.close());
  await once(silent, "listening");
  const silentURL = `http://127.0.0.1:${silent.address().port}`;
  const two = new Client([silentURL, url], { requestTimeout: 1000 });
  assert.equal((await two.status(await two.submit("idle", ""))).state, "pending");
  await assert.rejects(new Client(silentURL).submit("idle", "", { signal: AbortSignal.timeout(50) }), {
    name: "TimeoutError",
  });
});

test("many jobs are followed together", async (t) => {
  const args = (value) => (typeof value === "number" ? value : assert.fail("not a number"));
  const service = define("invert", { args });
  work(t, service, (job) => {
    if (job.args === 0) throw Object.assign(new RangeError("zero", { cause: "the cause" }), { headers: "secret" });
    return 1 / job.args;
  });
  const uuids = await client.submitBatch(service, [1, 0, 4], { maxAttempts: 1 });
  assert.deepEqual(await client.waitAll([uuids[2], uuids[0].toUpperCase()], { service }), [0.25, 1]);
  const ends = new Map();
  for await (const { uuid, reply, error } of client.asCompleted(uuids)) ends.set(uuid, error?.reason ?? `${reply}`);
  assert.equal(ends.get(uuids[2]), "0.25");
  assert.match(ends.get(uuids[1]), /^RangeError: zero.*library\.test.*caused by the cause$/s);
  assert.doesNotMatch(ends.get(uuids[1]), /secret/);
  await assert.rejects(client.call(service, "one"), { name: "JobFailedError", reason: /not a number/ });
});

test("call closes only a job that is its own", async (t) => {
  work(t, "own", (job) => job.uuid);
  await assert.rejects(client.status(`${await client.call("own", "")}`), UnknownJobError);
  assert.equal((await client.status(`${await client.call("own", "", { key: "k" })}`)).state, "done");
});

test("no handler or outcome holds up the worker", async (t) => {
  const cases = {
    "over the limit": () => Buffer.alloc(30 << 20),
    frames: () => Array(70_000).fill(""),
    snooze: () => Promise.reject(new Snooze("a while")),
    "not object": () => ({}),
    undefined: () => Promise.reject(),
    "checkpoint has": (job) => job.saveCheckpoint("é".repeat(40_000)),
  };
  work(t, "bad", (job) => cases[job.body](job), { concurrency: 8 });
  const reasons = Object.keys(cases);
  for (const [i, uuid] of (await client.submitBatch("bad", reasons, { maxAttempts: 1 })).entries()) {
    await assert.rejects(client.wait(uuid, { signal: AbortSignal.timeout(30_000) }), { reason: RegExp(reasons[i]) });
  }
});

test("a handler that blocks the event loop hoards no job, saves, and sees a cancel", async (t) => {
  const uuids = await client.submitBatch("blocking", ["", "", ""]);
  const [first, ...others] = uuids.map((uuid) => `/jobs/${uuid}`);
  const handedBack = (path) => {
    const { state, attempts } = curl(`${path}/status`);
    return state === "pending" && attempts === 0;
  };
  const stop = await new Promise((resolve) => {
    const block = (job) => {
      try {
        if (job.uuid !== uuids[0]) return;
        job.saveCheckpoint("saved");
        while (curl(`${first}/status`).checkpoint !== "saved" || !others.every(handedBack));
        curl(`${first}/cancel`, "-X", "POST");
        for (;;) job.throwIfStopped();
      } catch (error) {
        resolve(error);
      }
    };
    work(t, "blocking", block, { concurrency: 3 });
  });
  assert.equal(stop.reason, "cancelled");
  await client.waitAll(uuids.slice(1));
});

test("a handler that ignores the stop loses its job", async (t) => {
  const deaf = (job) => new Promise(() => job.progress("é".repeat(3000)));
  const worker = work(t, "deaf", deaf, { grace: Number.POSITIVE_INFINITY });
  const uuid = await client.submit("deaf", "");
  while ((await client.status(uuid)).progress !== "é".repeat(2048)) await sleep(20);
  await worker.stop({ now: true });
  const { state, attempts } = await client.status(uuid);
  assert.deepEqual([state, attempts], ["pending", 0]);
});
