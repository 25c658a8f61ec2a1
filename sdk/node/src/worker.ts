// A worker's start and stop.

import { hostname } from "node:os";
import { Worker as Thread } from "node:worker_threads";
import type { Client } from "./client.js";
import { errorFor } from "./errors.js";
import type { Job } from "./job.js";
import { type FromThread, type HandOut, handBack, type Settings, SharedState, type ToThread } from "./messages.js";
import { type Registration, Runner } from "./runner.js";
import { nameOf, type Service } from "./service.js";
import type { Body } from "./wire.js";

const maxConcurrency = 5000; // with a checkpoint and an outcome for each, a call stays within the server's limits
const cleanupTime = 2000; // for a handler that has been told to stop
const stopSignals = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

export type Handler<Args, Reply> = (job: Job<Args>) => Reply | Promise<Reply>;

export type Logger = Record<"info" | "warn" | "error", (message: string) => void>;

export interface WorkerOptions {
  /** The most jobs at once, over all services. The default is 1. */
  concurrency?: number | undefined;
  /** Shows in jobs' histories. The default is the host and process ID. */
  name?: string | undefined;
  /** A job is retried if its worker is silent for so many milliseconds. The default is 15,000. */
  lease?: number | undefined;
  /** The milliseconds that handlers have to finish at a stop. The default is 30,000. */
  grace?: number | undefined;
  /** The default writes to stderr. */
  logger?: Logger | undefined;
}

const stderr: Logger = { info: console.error, warn: console.error, error: console.error };

/** Runs the jobs of one or more services. It runs once. */
export class Worker {
  readonly #settings: Omit<Settings, "services">;
  readonly #grace: number;
  readonly #logger: Logger;
  readonly #handlers = new Map<string, Registration>();
  readonly #runner: Runner;
  #thread: Thread | undefined;
  #ended: Promise<void> | undefined;
  #stopping = false;
  #hurried = false;
  #threadClosed = false;
  #error: unknown;

  constructor(
    client: Client,
    {
      concurrency = 1,
      name = `${hostname()}-${process.pid}`,
      lease = 15_000,
      grace = 30_000,
      logger = stderr,
    }: WorkerOptions = {},
  ) {
    if (!(Number.isInteger(concurrency) && concurrency >= 1 && concurrency <= maxConcurrency)) {
      throw new RangeError(`concurrency must be a whole number from 1 to ${maxConcurrency}`);
    }
    if (!(lease >= 1000 && lease <= 12 * 3_600_000)) throw new RangeError("lease must be from 1,000 ms to 12 hours");
    if (!(grace >= 0)) throw new RangeError("grace must be a number of milliseconds");
    this.#settings = { connection: client.connection, name, concurrency, lease };
    this.#grace = grace;
    this.#logger = logger;
    this.#runner = new Runner((message) => this.#post(message), logger);
  }

  /** Registers the function that runs a service's jobs. */
  // biome-ignore lint/suspicious/noConfusingVoidType: a handler with no return statement must fit
  handle(service: string, handler: Handler<Buffer, Body | void>): this;
  handle<Args, Reply>(service: Service<Args, Reply>, handler: Handler<Args, NoInfer<Reply>>): this;
  handle(service: string | Service, handler: Handler<never, unknown>): this {
    const name = nameOf(service);
    if (this.#ended) throw new Error("the worker has started; register its handlers first");
    if (this.#handlers.has(name)) throw new Error(`the service "${name}" already has a handler`);
    this.#handlers.set(name, { service, handler });
    return this;
  }

  /**
   * Works until `stop`, and until `signal` is aborted or, with none, until SIGINT, SIGTERM or
   * SIGHUP. It waits for a server that is away, and rejects if its first call is refused.
   */
  async run({ signal }: { signal?: AbortSignal | undefined } = {}): Promise<void> {
    if (this.#ended) throw new Error("a worker runs once; make a new one");
    if (this.#handlers.size === 0) throw new Error("the worker has no services; call handle first");
    const onAbort = () => void this.stop();
    const onSignal = () => void this.stop({ now: this.#stopping });
    if (signal?.aborted) onAbort();
    if (signal) signal.addEventListener("abort", onAbort);
    else for (const name of stopSignals) process.on(name, onSignal);
    try {
      this.#ended = this.#work();
      await this.#ended;
    } finally {
      signal?.removeEventListener("abort", onAbort);
      for (const name of stopSignals) process.off(name, onSignal);
    }
  }

  /** Stops gracefully, and resolves when that is over. `now` skips the grace. */
  async stop({ now = false }: { now?: boolean } = {}): Promise<void> {
    this.#stopping = true;
    this.#hurried ||= now;
    this.#runner.changed.notify();
    await this.#ended?.catch(() => {}); // run reports it
  }

  async #work(): Promise<void> {
    const workerData: Settings = { ...this.#settings, services: [...this.#handlers.keys()] };
    // The program's own flags, such as loaders, may not suit a thread.
    const thread = new Thread(new URL("./exchange.js", import.meta.url), { workerData, execArgv: [] });
    this.#thread = thread;
    thread.on("message", (message) => this.#receive(message));
    thread.on("error", (error) => {
      this.#threadClosed = true;
      this.#giveUp(error);
    });

    const runner = this.#runner;
    await runner.changed.until(() => this.#stopping);
    this.#post({ type: "stop-taking" });
    await runner.changed.until(() => runner.running.size === 0 || this.#hurried, this.#grace);
    for (const ticket of runner.running.keys()) runner.stop(ticket, "shutdown");
    await runner.changed.until(() => runner.running.size === 0, cleanupTime);
    runner.abandon();
    this.#post({ type: "close" });
    await runner.changed.until(() => this.#threadClosed);
    runner.close();
    await thread.terminate();
    if (this.#error) throw this.#error;
  }

  #post(message: ToThread): void {
    this.#thread?.postMessage(message);
  }

  #giveUp(error: unknown): void {
    this.#error ??= error;
    void this.stop({ now: true });
  }

  #start(job: HandOut, state: SharedState): void {
    if (!state.claim()) return;
    const registration = this.#handlers.get(job.service);
    if (registration && !this.#stopping) void this.#runner.run(registration, job, state);
    else this.#post({ type: "outcome", ticket: job.ticket, outcome: handBack });
  }

  #receive(message: FromThread): void {
    switch (message.type) {
      case "ping":
        this.#post({ type: "pong" });
        break;
      case "job":
        // A signal that came while the event loop was blocked is heard first.
        setImmediate(() => this.#start(message.job, new SharedState(message.memory)));
        break;
      case "stop":
        this.#runner.stop(message.ticket, message.reason);
        break;
      case "saved":
        this.#runner.saved(message.id, message);
        break;
      case "refused":
        this.#giveUp(errorFor(message.code, message.message));
        break;
      case "log":
        this.#logger[message.level](`titanic: ${message.text}`);
        break;
      case "closed":
        this.#threadClosed = true;
        this.#runner.changed.notify();
    }
  }
}
