// What a server tells about a job.

import type { JobFailedError } from "./errors.js";

/** An attempt that has ended. */
export interface Attempt {
  attempt: number;
  worker: string;
  result: "succeeded" | "retry" | "failed" | "timeout" | "lost" | "time-limit" | "snoozed" | "cancelled";
  error: string;
  startedAt?: Date;
  endedAt?: Date;
}

/** A job's state, with its last ten attempts. */
export interface Status {
  uuid: string;
  service: string;
  state: "scheduled" | "pending" | "running" | "done" | "failed";
  attempts: number;
  lastError: string;
  priority: number;
  createdAt: Date;
  runAt?: Date;
  startedAt?: Date;
  finishedAt?: Date;
  expiresAt?: Date;
  maxAttempts?: number;
  key?: string;
  group?: string;
  meta?: Record<string, string>;
  worker?: string;
  progress?: string;
  checkpoint?: string;
  waitingFor?: string[];
  blockedBy?: string;
  failedBy?: string;
  history: Attempt[];
}

/** How a job ended. A failed one has `error`, and no frames. */
export interface Result {
  uuid: string;
  frames: Buffer[];
  /** The frames, joined. */
  reply: Buffer;
  error?: JobFailedError;
}

/** Renames the fields of a Status or an Attempt, and reads its times. */
export function decodeStatus(fields: object): object {
  const entries = Object.entries(fields).map(([name, value]) => [
    name.replace(/_(.)/g, (_, letter) => letter.toUpperCase()),
    name === "history" ? value.map(decodeStatus) : name.endsWith("_at") ? new Date(value) : value,
  ]);
  return Object.fromEntries(entries);
}
