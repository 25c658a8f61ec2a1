// Frames, durations and UUIDs as the HTTP API writes them.

import { errorFor } from "./errors.js";

/** One frame or a list of frames. Text is sent as UTF-8. */
export type Body = string | Uint8Array | readonly (string | Uint8Array)[];

/** Milliseconds, or text such as "1h30m". */
export type Duration = number | string;

export interface Frame {
  text?: string;
  base64?: string;
}

export function encodeFrames(body: unknown): Frame[] {
  return (Array.isArray(body) ? body : [body]).map((frame: unknown) => {
    if (typeof frame === "string") {
      return { base64: Buffer.from(frame).toString("base64") };
    }
    if (frame instanceof Uint8Array) {
      return { base64: Buffer.from(frame.buffer, frame.byteOffset, frame.byteLength).toString("base64") };
    }
    throw new TypeError(`a frame must be a string or a Uint8Array, not ${typeof frame}; for JSON, use define()`);
  });
}

export function decodeFrames(frames: Frame[]): Buffer[] {
  return frames.map(({ text, base64 }) =>
    text === undefined ? Buffer.from(base64 ?? "", "base64") : Buffer.from(text),
  );
}

/** A negative duration, such as the time until a moment that has passed, becomes zero. */
export function durationText(duration: Duration): string {
  return typeof duration === "string" ? duration : `${Math.max(duration, 0).toFixed(3)}ms`;
}

/** Returns a UUID as the server writes it, which is also safe in a path. */
export function canonicalUUID(uuid: string): string {
  const digits = String(uuid).replaceAll("-", "").toLowerCase();
  if (!/^[0-9a-f]{32}$/.test(digits)) {
    throw errorFor("invalid", `"${String(uuid).slice(0, 80)}" is not a job's UUID; use what submit resolved to`);
  }
  return digits;
}
