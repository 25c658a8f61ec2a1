import { type Body, encodeFrames, type Frame } from "./wire.js";

/** A service whose jobs and replies are one frame of JSON. Clients and workers share it. */
export interface Service<Args = unknown, Reply = unknown> {
  readonly name: string;
  /** Reads a job's body. */
  decodeArgs(frame: Uint8Array): Args;
  /** Reads a reply, such as one that the option `inputs` brought. */
  decodeReply(frame: Uint8Array): Reply;
}

/** What a job of this service is made of: its arguments, or frames if the service is only a name. */
export type ArgsOf<S> = S extends Service<infer Args, unknown> ? Args : Body;

/** What a job of this service replies: its type, or the frames joined if the service is only a name. */
export type ReplyOf<S> = S extends Service<unknown, infer Reply> ? Reply : Buffer;

/**
 * Names a typed service. Types are gone at run time, so to check what arrives, give
 * functions that return the value or throw, such as the `parse` of a schema.
 */
export function define<Args, Reply = void>(
  name: string,
  check: { args?: (value: unknown) => Args; reply?: (value: unknown) => Reply } = {},
): Service<Args, Reply> {
  const { args = (value) => value as Args, reply = (value) => value as Reply } = check;
  return { name, decodeArgs: (frame) => args(parse(frame)), decodeReply: (frame) => reply(parse(frame)) };
}

const utf8 = new TextDecoder("utf-8", { fatal: true });

function parse(frame: Uint8Array): unknown {
  return frame.length === 0 ? undefined : JSON.parse(utf8.decode(frame));
}

export function nameOf(service: string | Service): string {
  return typeof service === "string" ? service : service.name;
}

/** Writes a job's body or its reply. */
export function encodeFor(service: string | Service, value: unknown): Frame[] {
  return encodeFrames(typeof service === "string" ? value : (JSON.stringify(value) ?? "null"));
}
