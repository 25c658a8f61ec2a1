import { randomUUID } from "node:crypto";
import { errorFor, JobFailedError, UnavailableError } from "./errors.js";
import { type ArgsOf, encodeFor, nameOf, type ReplyOf, type Service } from "./service.js";
import { decodeStatus, type Result, type Status } from "./status.js";
import { encodeOptions, type Flow, type JobOptions } from "./submission.js";
import { Backoff, type Connection, pause, Transport } from "./transport.js";
import { canonicalUUID, decodeFrames, type Frame } from "./wire.js";

const maxUUIDs = 10_000; // in one call
const longestWait = 20_000; // of one call, which stays below the timeouts of proxies
const pausePerUUID = 0.05; // each call has the server read all its jobs, so let several end between two

export interface ClientOptions {
  token?: string | undefined;
  /** For how many milliseconds a call is repeated while no server serves it. The default is 30,000. */
  retryFor?: number | undefined;
  /** After how many milliseconds with no answer a request goes to the next server. The default is 10,000. */
  requestTimeout?: number | undefined;
}

export interface CallOptions {
  /** Rejects the call with the signal's reason. The job is not cancelled. */
  signal?: AbortSignal | undefined;
}

interface Ended {
  jobs: { uuid: string; state: string; last_error: string; reply?: Frame[] }[];
  unknown: string[];
}

/** Talks to Titanic's HTTP API. It needs no closing. */
export class Client {
  readonly #transport: Transport;
  readonly #retryFor: number;

  /** `servers` is a URL, or those of several servers on one PostgreSQL. */
  constructor(
    servers: string | readonly string[] = "http://127.0.0.1:5580",
    { token = "", retryFor = 30_000, requestTimeout = 10_000 }: ClientOptions = {},
  ) {
    this.#transport = new Transport({ servers: [servers].flat(), token: token.trim(), requestTimeout });
    this.#retryFor = retryFor;
  }

  /** @internal */
  get connection(): Connection {
    return this.#transport.connection;
  }

  /** Resolves to the job's UUID once the job is on disk. */
  async submit<S extends string | Service>(
    service: S,
    body: ArgsOf<S>,
    options?: JobOptions & CallOptions,
  ): Promise<string> {
    return (await this.submitBatch(service, [body], options))[0] as string;
  }

  /** Stores up to 10,000 jobs, all or none, and resolves to their UUIDs. */
  async submitBatch<S extends string | Service>(
    service: S,
    bodies: readonly ArgsOf<S>[],
    { signal, ...options }: JobOptions & CallOptions = {},
  ): Promise<string[]> {
    if (bodies.length === 0) return [];
    const submission = {
      service: nameOf(service),
      bodies: bodies.map((body) => encodeFor(service, body)),
      // With a key, a request that is repeated gets the first one's jobs.
      options: { key: newKey(), ...encodeOptions(options) },
    };
    type Answer = { receipts: [{ uuids: string[] }] };
    return (await this.#call<Answer>("POST /batch", { submissions: [submission] }, signal)).receipts[0].uuids;
  }

  /** Stores a flow's jobs, all or none, and resolves to their UUIDs by name, in the order added. */
  async submitFlow(
    flow: Flow,
    { key = newKey(), signal }: Pick<JobOptions, "key"> & CallOptions = {},
  ): Promise<Map<string, string>> {
    const jobs = [...flow.jobs];
    const { uuids } = await this.#call<{ uuids: string[] }>("POST /flows", { key, jobs }, signal);
    return new Map(jobs.map(({ name }, i) => [name, uuids[i] as string]));
  }

  /**
   * Submits a job, waits for its reply and closes it. A job stays if it fails, or if
   * `key` or `coalesce` may have given it to another caller too.
   */
  async call<S extends string | Service>(
    service: S,
    body: ArgsOf<S>,
    options: JobOptions & CallOptions = {},
  ): Promise<ReplyOf<S>> {
    const { signal, key, coalesce } = options;
    const uuid = await this.submit(service, body, options);
    const reply = await this.wait(uuid, { service, signal });
    // A job that stays open is a lesser loss than its reply.
    if (!key && !coalesce) await this.closeJob(uuid, { signal }).catch(() => {});
    return reply;
  }

  /**
   * Resolves to a job's reply: its frames joined, or as `service` reads them. It rejects
   * with JobFailedError if the job fails, and outlasts any absence of the server.
   */
  async wait<S extends string | Service = string>(
    uuid: string,
    options?: { service?: S } & CallOptions,
  ): Promise<ReplyOf<S>> {
    return (await this.waitAll([uuid], options))[0] as ReplyOf<S>;
  }

  /** Is `wait` for many jobs. It resolves to their replies in order, or rejects once one has failed. */
  async waitAll<S extends string | Service = string>(
    uuids: Iterable<string>,
    { service, signal }: { service?: S } & CallOptions = {},
  ): Promise<ReplyOf<S>[]> {
    const order = Array.from(uuids, canonicalUUID);
    const replies = new Map<string, unknown>();
    for await (const { uuid, reply, error } of this.asCompleted(order, { signal })) {
      if (error) throw error;
      replies.set(uuid, typeof service === "object" ? service.decodeReply(reply) : reply);
    }
    return order.map((uuid) => replies.get(uuid) as ReplyOf<S>);
  }

  /** Yields each job as it ends, whether done or failed. */
  async *asCompleted(uuids: Iterable<string>, { signal }: CallOptions = {}): AsyncGenerator<Result, void> {
    const left = new Set(Array.from(uuids, canonicalUUID));
    while (left.size > 0) {
      const message = { uuids: [...left].slice(0, maxUUIDs) };
      const ended = await this.#call<Ended>(`POST /wait?wait=${longestWait}ms`, message, signal, longestWait);
      for (const { uuid, state, last_error, reply = [] } of ended.jobs) {
        left.delete(uuid);
        const frames = decodeFrames(reply);
        const failure = state === "failed" && { error: new JobFailedError(uuid, last_error) };
        yield { uuid, frames, reply: Buffer.concat(frames), ...failure };
      }
      if (ended.unknown[0]) throw errorFor("unknown-job", `job ${ended.unknown[0]} does not exist, or was closed`);
      if (left.size > 0) await pause(Math.min(left.size, maxUUIDs) * pausePerUUID, signal);
    }
  }

  /** Tells a job's state, progress and attempts. */
  async status(uuid: string, { signal }: CallOptions = {}): Promise<Status> {
    return decodeStatus(await this.#call(`GET /jobs/${canonicalUUID(uuid)}/status`, undefined, signal)) as Status;
  }

  /** Fails a job unless it has ended, and tells its worker to stop. */
  async cancel(uuid: string, { signal }: CallOptions = {}): Promise<void> {
    await this.#call(`POST /jobs/${canonicalUUID(uuid)}/cancel`, undefined, signal);
  }

  /** Deletes one job or many, with their replies. It passes over those that are unknown. */
  async closeJob(uuids: string | Iterable<string>, { signal }: CallOptions = {}): Promise<void> {
    const left = Array.from(typeof uuids === "string" ? [uuids] : uuids, canonicalUUID);
    while (left.length > 0) await this.#call("POST /bulk/close", { uuids: left.splice(0, maxUUIDs) }, signal);
  }

  /** A call that waits is repeated until the signal ends it. */
  async #call<T>(route: string, message: object | undefined, signal: AbortSignal | undefined, wait = 0): Promise<T> {
    const body = JSON.stringify(message);
    const deadline = performance.now() + (wait ? Number.POSITIVE_INFINITY : this.#retryFor);
    const backoff = new Backoff();
    for (;;) {
      try {
        return await this.#transport.call<T>(route, body, wait + this.connection.requestTimeout, signal);
      } catch (error) {
        const remaining = deadline - performance.now();
        if (!(error instanceof UnavailableError && remaining > 0)) throw error;
        await backoff.pause(signal, remaining);
      }
    }
  }
}

/** A version 7 UUID: it goes to the end of the server's index, and listings leave it out. */
function newKey(): string {
  const random = randomUUID().replaceAll("-", "");
  return `${Date.now().toString(16).padStart(12, "0")}7${random.slice(13)}`;
}
