// Runs handlers, and turns their ends into outcomes.

import { inspect } from "node:util";
import { Condition } from "./condition.js";
import { errorFor } from "./errors.js";
import { type Job, Permanent, Retry, Snooze, Stopped, type StopReason } from "./job.js";
import { type FromThread, type HandOut, handBack, type Outcome, type SharedState, type ToThread } from "./messages.js";
import { encodeFor, type Service } from "./service.js";
import { decodeFrames } from "./wire.js";
import type { Logger } from "./worker.js";

const maxProgress = 4096; // bytes
const maxCheckpoint = 64 << 10;
const maxReason = 8000; // characters

export interface Registration {
  service: string | Service;
  handler(job: Job<unknown>): unknown;
}

type Saved = Omit<Extract<FromThread, { type: "saved" }>, "type" | "id">;

export class Runner {
  readonly changed = new Condition();
  readonly running = new Map<string, { state: SharedState; controller: AbortController }>(); // by ticket
  readonly #post: (message: ToThread) => void;
  readonly #logger: Logger;
  readonly #saving = new Map<number, (saved: Saved) => void>();
  #saves = 0;
  #closed = false;

  constructor(post: (message: ToThread) => void, logger: Logger) {
    this.#post = post;
    this.#logger = logger;
  }

  async run({ service, handler }: Registration, handOut: HandOut, state: SharedState): Promise<void> {
    const controller = new AbortController();
    this.running.set(handOut.ticket, { state, controller });
    let outcome: Outcome;
    try {
      if (state.stopReason) throw new Stopped(state.stopReason);
      const reply = await handler(this.#job(service, handOut, state, controller.signal));
      outcome = { reply: encodeFor(service, typeof service === "string" ? (reply ?? []) : reply) };
    } catch (error) {
      outcome = this.#failure(handOut, error, state.stopReason);
    }
    this.finish(handOut.ticket, outcome);
  }

  /** Reports a job's first outcome, and ignores any other. */
  finish(ticket: string, outcome: Outcome): void {
    if (this.running.delete(ticket)) this.#post({ type: "outcome", ticket, outcome });
    this.changed.notify();
  }

  stop(ticket: string, reason: StopReason): void {
    const job = this.running.get(ticket);
    job?.state.stop(reason);
    job?.controller.abort(new Stopped(job.state.stopReason ?? reason));
  }

  saved(id: number, saved: Saved): void {
    this.#saving.get(id)?.(saved);
    this.#saving.delete(id);
  }

  /** Hands back the jobs that still run. */
  abandon(): void {
    for (const ticket of this.running.keys()) this.finish(ticket, handBack);
  }

  /** Says that nothing more will be saved. */
  close(): void {
    this.#closed = true;
    for (const id of this.#saving.keys()) this.saved(id, { stop: "shutdown" });
  }

  #job(service: string | Service, handOut: HandOut, state: SharedState, signal: AbortSignal): Job<unknown> {
    const { ticket, uuid, attempt, checkpoint, meta } = handOut;
    const frames = decodeFrames(handOut.frames);
    const body = frames[0] ?? Buffer.alloc(0);
    const job = {
      uuid,
      service: handOut.service,
      attempt,
      args: decodeArgs(service, body),
      body,
      frames,
      meta,
      checkpoint,
      signal,
      throwIfStopped() {
        if (state.stopReason) throw new Stopped(state.stopReason);
      },
      progress: (text: string) => this.#post({ type: "progress", ticket, text: cut(String(text), maxProgress) }),
      saveCheckpoint: (text: string) => {
        const saved = this.#save(ticket, text).then(() => {
          job.checkpoint = text;
        });
        saved.catch(() => {}); // a handler that blocks cannot await it, and must not crash for that
        return saved;
      },
    };
    return job;
  }

  #save(ticket: string, text: string): Promise<void> {
    const size = Buffer.byteLength(text);
    if (size > maxCheckpoint) throw new RangeError(`the checkpoint has ${size} bytes; use at most ${maxCheckpoint}`);
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new Stopped("shutdown");
      const id = ++this.#saves;
      this.#saving.set(id, ({ stop, refusal }) => {
        if (stop) reject(new Stopped(stop));
        else if (refusal) reject(errorFor(refusal.code, refusal.message));
        else resolve();
      });
      this.#post({ type: "checkpoint", ticket, text, id });
    });
  }

  #failure({ uuid, service, attempt }: HandOut, error: unknown, stopReason: StopReason | undefined): Outcome {
    const log = (level: keyof Logger, text: string) =>
      this.#logger[level](`titanic: job ${uuid} of ${JSON.stringify(service)}, attempt ${attempt}, ${text}`);
    if (error instanceof Snooze) return { snooze: error.delay };
    if (error instanceof Permanent) {
      log("warn", `failed for good: ${error.message}`);
      return { fail: shorten(error.message || error.name) };
    }
    if (stopReason) {
      log("info", `stopped: ${stopReason}`);
      return stopReason === "shutdown" ? handBack : { retry: stopReason };
    }
    if (error instanceof Retry) {
      log("warn", `failed: ${error.message}`);
      return { retry: shorten(error.message), after: error.after };
    }
    const reason = shorten(describe(error));
    log("error", `failed: ${reason}`);
    return { retry: reason };
  }
}

function decodeArgs(service: string | Service, body: Buffer): unknown {
  if (typeof service === "string") return body;
  try {
    return service.decodeArgs(body);
  } catch (error) {
    throw new Permanent(`the body does not fit the service ${JSON.stringify(service.name)}: ${error}`);
  }
}

/** Leaves out an error's other fields, which may hold a whole request with its secrets. */
function describe(error: unknown, causes = 5): string {
  if (!(error instanceof Error)) return typeof error === "string" ? error : inspect(error);
  const stack = String(error.stack ?? "");
  const text = stack !== "" && stack.includes(error.message) ? stack : `${error}\n${stack}`;
  return error.cause === undefined || causes === 0 ? text : `${text}\ncaused by ${describe(error.cause, causes - 1)}`;
}

function shorten(reason: string): string {
  return reason.length <= maxReason
    ? reason
    : `${reason.slice(0, maxReason / 2)} [...] ${reason.slice(-maxReason / 2)}`;
}

/** Keeps the whole characters that fit in so many bytes. */
function cut(text: string, bytes: number): string {
  const buffer = Buffer.allocUnsafe(Math.min(bytes, 3 * text.length));
  return buffer.toString("utf8", 0, buffer.write(text));
}
