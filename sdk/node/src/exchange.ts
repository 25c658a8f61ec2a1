// The thread that talks to the server for a worker, so that leases are renewed while a
// handler blocks the event loop. It takes the jobs too: an answer that lay unread would
// lose their leases.
//
// Three loops call the server, so that none waits for another: one takes jobs, one renews
// leases, and one reports checkpoints and outcomes. A job fills a slot, and its lease is
// renewed, from the answer that brings it to the answer that acknowledges its outcome.

import { setTimeout as sleep } from "node:timers/promises";
import { parentPort, workerData } from "node:worker_threads";
import { Condition } from "./condition.js";
import { FullError, InvalidError, TitanicError, TooLargeError, UnavailableError } from "./errors.js";
import type { StopReason } from "./job.js";
import {
  type FromThread,
  type HandOut,
  handBack,
  type Outcome,
  type Settings,
  SharedState,
  type ToThread,
} from "./messages.js";
import { Backoff, Transport } from "./transport.js";
import { durationText } from "./wire.js";

// A stop lets the call for jobs end, as hanging up could lose jobs on their way. So it is short.
const takeWait = 1000;
const startWithin = 1000; // or the job goes back, for a worker whose event loop is free
const renewEvery = 500; // also how late a cancel is heard, and progress is sent
const reportSize = 300_000; // characters that any server takes in one call; a larger outcome travels alone
const reportTime = 5000; // for the last outcomes

interface Held {
  label: string;
  state: SharedState;
  progress?: { text: string } | undefined; // not yet sent
}

/** An outcome or a checkpoint that no server has acknowledged. */
interface Report {
  ticket: string;
  json: string;
  checkpoint?: number; // its ID
  refills?: boolean; // a handler ended, so its slot can start another job
  alone?: boolean; // it was in a call that was refused
  replaced?: boolean; // it stands for an outcome that was refused
}

interface Answer {
  jobs: HandOut[];
  stop: { ticket: string; reason: StopReason | "lost" }[];
}

const { connection, name, services, concurrency, lease }: Settings = workerData;
const transport = new Transport(connection);
const changed = new Condition();
const held = new Map<string, Held>(); // by ticket
const reports: Report[] = [];
let taking = true;
let asking = false; // a call for jobs is open
let pinged = false; // and the worker has not answered
let answered = false; // by any server, ever
let trouble = ""; // as last logged

function post(message: FromThread): void {
  parentPort?.postMessage(message);
}

function receive(message: ToThread): void {
  switch (message.type) {
    case "pong":
      pinged = false;
      break;
    case "progress": {
      const job = held.get(message.ticket);
      if (job) job.progress = { text: message.text };
      break;
    }
    case "checkpoint": {
      const { ticket, text, id } = message;
      reports.push({ ticket, json: JSON.stringify({ ticket, checkpoint: text }), checkpoint: id });
      break;
    }
    case "outcome":
      reports.push({ ...reportOf(message.ticket, message.outcome), refills: true });
      break;
    case "stop-taking":
      taking = false;
      break;
    case "close":
      void close();
  }
  changed.notify();
}

function reportOf(ticket: string, outcome: Outcome): Report {
  return { ticket, json: JSON.stringify({ ticket, ...outcome }) };
}

async function close(): Promise<void> {
  await changed.until(() => held.size === 0 && !asking, reportTime);
  for (const { label } of held.values()) {
    post({ type: "log", level: "error", text: `no server took the outcome of ${label}, so it may run again` });
  }
  post({ type: "closed" });
}

/** `encoded` is further members of the call, each after a comma. */
async function call(fields: object, timeout: number, encoded = ""): Promise<Answer | TitanicError> {
  const start = JSON.stringify({ worker: name, services, lease: durationText(lease), ...fields }).slice(0, -1);
  try {
    const answer = await transport.call<Answer>("POST /work", `${start}${encoded}}`, timeout);
    if (trouble) post({ type: "log", level: "info", text: "a server answers again" });
    answered = true;
    trouble = "";
    for (const { ticket, reason } of answer.stop) {
      // "lost" is only news: the reply may still count.
      if (reason !== "lost" && held.get(ticket)?.state.stop(reason)) post({ type: "stop", ticket, reason });
    }
    return answer;
  } catch (error) {
    if (!(error instanceof TitanicError)) throw error;
    const { code, message } = error;
    if (!answered && !(error instanceof UnavailableError || error instanceof FullError)) {
      post({ type: "refused", code, message }); // a wrong token or URL; later, a refusal may be a proxy's slip
    } else if (trouble !== code) {
      trouble = code;
      post({ type: "log", level: "warn", text: `${message}; the worker keeps trying` });
    }
    return error;
  }
}

function accept(jobs: HandOut[]): void {
  for (const job of jobs) {
    const { ticket } = job;
    const state = new SharedState();
    held.set(ticket, { label: `job ${job.uuid}`, state });
    if (taking) post({ type: "job", job, memory: state.memory });
    const giveBack = () => {
      if (!state.claim()) return;
      reports.push(reportOf(ticket, handBack));
      changed.notify();
    };
    setTimeout(giveBack, taking ? startWithin : 0);
  }
  changed.notify();
}

async function take(): Promise<void> {
  const backoff = new Backoff();
  for (;;) {
    await changed.until(() => held.size < concurrency);
    // A blocked event loop could start no job.
    pinged = true;
    post({ type: "ping" });
    await changed.until(() => !pinged);
    if (!taking) return;
    asking = true;
    const answer = await call(
      { take: concurrency - held.size, wait: `${takeWait}ms` },
      takeWait + connection.requestTimeout,
    );
    asking = false;
    accept(answer instanceof Error ? [] : answer.jobs);
    if (answer instanceof Error) await backoff.pause();
    else backoff.reset();
  }
}

async function renew(): Promise<void> {
  // A server that hangs must leave time to renew at the next.
  const timeout = Math.min(Math.max(lease / 3, 1000), connection.requestTimeout);
  for (;;) {
    await sleep(Math.min(lease / 4, renewEvery));
    const sent = Array.from(held, ([ticket, job]) => ({ ticket, job, progress: job.progress }));
    const holding = sent.map(({ ticket, progress }) => ({ ticket, progress: progress?.text }));
    if (holding.length === 0 || (await call({ holding }, timeout)) instanceof Error) continue;
    for (const { job, progress } of sent) {
      if (job.progress === progress) job.progress = undefined;
    }
  }
}

async function report(): Promise<void> {
  const backoff = new Backoff();
  for (;;) {
    await changed.until(() => reports.length > 0);
    const batch = nextBatch();
    const list = (checkpoints: boolean) => batch.filter((r) => "checkpoint" in r === checkpoints).map((r) => r.json);
    const encoded = `,"holding":[${list(true).join()}],"outcomes":[${list(false).join()}]`;
    // The same call refills the slots that it frees.
    const answer = await call(
      { take: taking ? batch.filter((r) => r.refills).length : 0 },
      connection.requestTimeout,
      encoded,
    );
    if (answer instanceof InvalidError || answer instanceof TooLargeError) {
      refused(batch, answer);
    } else if (answer instanceof Error) {
      await backoff.pause();
    } else {
      backoff.reset();
      for (const { ticket, checkpoint: id } of reports.splice(0, batch.length)) {
        if (id === undefined) held.delete(ticket);
        else post({ type: "saved", id, stop: answer.stop.find((stop) => stop.ticket === ticket)?.reason });
      }
      accept(answer.jobs);
    }
  }
}

/** Returns the oldest reports, which stay queued. */
function nextBatch(): Report[] {
  let size = 0;
  const end = reports.findIndex(({ json }, i) => {
    size += json.length;
    return i > 0 && (size > reportSize || reports[0]?.alone);
  });
  return reports.slice(0, end < 0 ? undefined : end);
}

/** Finds the report at fault, so that it holds up no other. */
function refused(batch: Report[], { code, message }: TitanicError): void {
  if (batch.length > 1) {
    for (const report of batch) report.alone = true;
    return;
  }
  const { ticket, checkpoint: id, replaced } = reports.shift() as Report;
  if (id !== undefined) {
    post({ type: "saved", id, refusal: { code, message } });
  } else if (replaced) {
    held.delete(ticket);
    changed.notify();
  } else {
    post({ type: "log", level: "error", text: `the outcome of ${held.get(ticket)?.label} was refused: ${message}` });
    const reason = `the server refused the handler's outcome: ${message}`;
    const outcome = code === "too-large" ? { fail: reason } : { retry: reason };
    reports.unshift({ ...reportOf(ticket, outcome), alone: true, replaced: true });
  }
}

parentPort?.on("message", receive);
await Promise.all([take(), renew(), report()]); // until the worker ends the thread
