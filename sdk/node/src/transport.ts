// HTTP calls to the first of several servers that answers.

import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { errorFor, TitanicError, UnavailableError } from "./errors.js";

/** Plain data, so that a worker's thread can be given it. */
export interface Connection {
  servers: string[];
  token: string;
  requestTimeout: number;
}

const slowestUpload = 500; // bytes a millisecond
const downloadTime = 60_000; // what the server allows
// For answers that are a proxy's, and so have no code.
const codes: Record<number, string> = {
  401: "unauthorized",
  403: "forbidden",
  408: "busy",
  413: "too-large",
  429: "busy",
};

/** Rejects with the signal's own reason, as fetch does. */
export function pause(delay: number, signal?: AbortSignal): Promise<void> {
  return sleep(delay, undefined, { signal }).catch(() => signal?.throwIfAborted());
}

/** Pauses that double up to 2 s, varied so that callers do not return together. */
export class Backoff {
  #next = 50;

  reset(): void {
    this.#next = 50;
  }

  async pause(signal?: AbortSignal, limit = Number.POSITIVE_INFINITY): Promise<void> {
    const delay = Math.min(this.#next * (0.5 + Math.random() / 2), limit);
    this.#next = Math.min(2 * this.#next, 2000);
    await pause(delay, signal);
  }
}

/** Keeps to one server until that fails. */
export class Transport {
  readonly connection: Connection;
  #current = 0;

  constructor({ servers, token, requestTimeout }: Connection) {
    const isPlain = (url: URL) => /^https?:$/.test(url.protocol) && !url.username && !url.search;
    if (servers.length === 0 || !servers.every((url) => URL.canParse(url) && isPlain(new URL(url)))) {
      throw new TypeError('give each server as the URL of its HTTP API, such as "http://127.0.0.1:5580"');
    }
    if (!/^[ -~]*$/.test(token)) throw new TypeError("the token must be one line of ASCII");
    if (!(requestTimeout > 0)) throw new RangeError("requestTimeout must be above zero");
    this.connection = { servers: servers.map((url) => url.replace(/\/+$/, "")), token, requestTimeout };
  }

  /** Tries each server once. `route` is a method and a path, such as "POST /batch". */
  async call<T>(route: string, body: string | undefined, timeout: number, signal?: AbortSignal): Promise<T> {
    const { servers } = this.connection;
    const failures: string[] = [];
    let code = "untrusted";
    for (const server of [...servers.slice(this.#current), ...servers.slice(0, this.#current)]) {
      try {
        const answer = await this.#send(server, route, body, timeout, signal);
        if (failures.length > 0) this.#current = servers.indexOf(server);
        return answer as T;
      } catch (error) {
        signal?.throwIfAborted();
        if (error instanceof TitanicError && !(error instanceof UnavailableError)) throw error;
        const cause = ((error as Error).cause ?? error) as NodeJS.ErrnoException;
        if (/CERT|UNABLE_TO_VERIFY/.test(cause.code ?? "")) {
          failures.push(`cannot trust ${server}: ${cause.message}; name its authority in NODE_EXTRA_CA_CERTS`);
        } else {
          failures.push(`${server} is not serving: ${cause.message || cause.code}`);
          code = "unavailable";
        }
      }
    }
    throw errorFor(code, failures.join("; "));
  }

  async #send(server: string, route: string, body: string | undefined, timeout: number, signal?: AbortSignal) {
    signal?.throwIfAborted();
    const [method, path] = route.split(" ");
    const { token } = this.connection;
    const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };

    // AbortSignal.any would leak on a signal that lives long.
    const request = new AbortController();
    const abort = () => request.abort(new Error("no answer in time"));
    if (signal) setMaxListeners(0, signal); // many calls may share it
    signal?.addEventListener("abort", abort);
    let timer = startTimer(abort, timeout + (body?.length ?? 0) / slowestUpload);
    try {
      const options = { method, headers, body, redirect: "manual", signal: request.signal } as const;
      const response = await fetch(`${server}/api/v1${path}`, options);
      clearTimeout(timer);
      timer = startTimer(abort, downloadTime);
      return read(response.status, await response.text());
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
    }
  }
}

/** Is setTimeout, which would fire at once after too long a delay. */
export function startTimer(callback: () => void, delay: number): NodeJS.Timeout {
  return setTimeout(callback, Math.min(delay, 2 ** 31 - 1));
}

interface Refusal {
  code?: string;
  message?: string;
}

function read(status: number, text: string): object {
  let answer: (Refusal & { receipts?: { error?: Refusal }[] }) | undefined;
  try {
    answer = JSON.parse(text);
  } catch {
    // It is reported below.
  }
  // A batch is answered 200 even if its submission, of which we send one, is refused.
  const refusal = answer?.receipts?.[0]?.error ?? answer;
  if (refusal?.code && refusal.message) throw errorFor(refusal.code, refusal.message);
  if (answer && status < 300) return answer;
  const message = `the answer, with status ${status}, is not Titanic's; check the URL: ${JSON.stringify(text.slice(0, 200))}`;
  throw errorFor(status >= 500 ? "busy" : (codes[status] ?? "refused"), message);
}
