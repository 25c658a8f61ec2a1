// What a handler gets, and what it can throw.

import { type Duration, durationText } from "./wire.js";

export type StopReason = "cancelled" | "time-limit" | "shutdown";

/** One attempt at a job. */
export interface Job<Args = Buffer> {
  readonly uuid: string;
  readonly service: string;
  /** Counts from 1. */
  readonly attempt: number;
  /** The body as its service reads it, or else the body itself. */
  readonly args: Args;
  /** The first frame. */
  readonly body: Buffer;
  /** All frames, with those that the options `gather` and `inputs` added. */
  readonly frames: Buffer[];
  readonly meta: Record<string, string>;
  /** The last that any attempt saved, or empty. */
  readonly checkpoint: string;
  /** Is aborted, with a Stopped as its reason, when the handler should end. */
  readonly signal: AbortSignal;

  /** Throws a Stopped if the handler should end. Unlike `signal`, it works while the event loop is blocked. */
  throwIfStopped(): void;
  /** Shows up to 4 KiB of text with the job, and restarts its timeout. */
  progress(text: string): void;
  /**
   * Saves up to 64 KiB of text for later attempts, and resolves once it is on disk. It waits
   * for a server that is away, and rejects with a Stopped if this is no longer the job's attempt.
   */
  saveCheckpoint(text: string): Promise<void>;
}

/** Throw it to fail the job for good. Anything else that is thrown has the job retried. */
export class Permanent extends Error {
  override name = "Permanent";
}

/** Throw it to fail the attempt with a reason, and to choose the delay before the next. */
export class Retry extends Error {
  override name = "Retry";
  readonly after: string | undefined;

  constructor(reason: string, { after, ...options }: { after?: Duration | undefined; cause?: unknown } = {}) {
    super(reason, options);
    this.after = after === undefined ? undefined : durationText(after);
  }
}

/** Throw it to run the job again later, with no attempt spent. */
export class Snooze extends Error {
  override name = "Snooze";
  readonly delay: string;

  constructor(delay: Duration) {
    super(`snoozed for ${durationText(delay)}`);
    this.delay = durationText(delay);
  }
}

/** The handler should end. Only saving a checkpoint gives the reason "lost". */
export class Stopped extends Error {
  override name = "Stopped";
  readonly reason: StopReason | "lost";

  constructor(reason: StopReason | "lost") {
    super(reason);
    this.reason = reason;
  }
}
