// What passes between a worker and the thread that talks to the server for it.

import type { StopReason } from "./job.js";
import type { Connection } from "./transport.js";
import type { Frame } from "./wire.js";

export interface Settings {
  connection: Connection;
  name: string;
  services: string[];
  concurrency: number;
  lease: number;
}

/** A job as the server sends it. */
export interface HandOut {
  ticket: string;
  uuid: string;
  service: string;
  attempt: number;
  frames: Frame[];
  checkpoint: string;
  meta: Record<string, string>;
}

export type Outcome = { reply: Frame[] } | { retry: string; after?: string } | { fail: string } | { snooze: string };

export const handBack: Outcome = { snooze: "0s" };

export type ToThread =
  | { type: "pong" | "stop-taking" | "close" }
  | { type: "progress"; ticket: string; text: string }
  | { type: "checkpoint"; ticket: string; text: string; id: number }
  | { type: "outcome"; ticket: string; outcome: Outcome };

export type FromThread =
  | { type: "ping" | "closed" }
  | { type: "job"; job: HandOut; memory: SharedArrayBuffer }
  | { type: "stop"; ticket: string; reason: StopReason }
  | { type: "saved"; id: number; stop?: StopReason | "lost"; refusal?: { code: string; message: string } }
  | { type: "refused"; code: string; message: string }
  | { type: "log"; level: "info" | "warn" | "error"; text: string };

const reasons = [undefined, "cancelled", "time-limit", "shutdown"] as const;

/** The part of a job that both threads see at once, even while a handler blocks the event loop. */
export class SharedState {
  readonly memory: SharedArrayBuffer;
  readonly #cells: Int32Array; // whether it is claimed, and an index of reasons

  constructor(memory = new SharedArrayBuffer(8)) {
    this.memory = memory;
    this.#cells = new Int32Array(memory);
  }

  /** Is true once: for the worker that starts the job, or for the thread that hands it back. */
  claim(): boolean {
    return Atomics.exchange(this.#cells, 0, 1) === 0;
  }

  get stopReason(): StopReason | undefined {
    return reasons[Atomics.load(this.#cells, 1)];
  }

  /** Is true for the first reason, which stands. */
  stop(reason: StopReason): boolean {
    const index = reasons.indexOf(reason);
    return index > 0 && Atomics.compareExchange(this.#cells, 1, 0, index) === 0;
  }
}
