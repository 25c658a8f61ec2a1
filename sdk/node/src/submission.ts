// Options and flows: what a client sends.

import { type ArgsOf, encodeFor, nameOf, type Service } from "./service.js";
import { type Duration, durationText, type Frame } from "./wire.js";

/** A job's options. Those left out come from the server's settings. */
export interface JobOptions {
  /** Makes submitting repeatable across runs of your program. By default each call makes its own. */
  key?: string | undefined;
  delay?: Duration | undefined;
  /** Instead of `delay`. */
  runAt?: Date | undefined;
  /** Higher runs first. */
  priority?: number | undefined;
  /** Another attempt starts after this long with no reply or progress. Nobody is interrupted. */
  timeout?: Duration | undefined;
  /** An attempt that takes longer has failed, and its handler is told to stop. */
  timeLimit?: Duration | undefined;
  maxAttempts?: number | undefined;
  /** The job fails if it has no reply this long after it was accepted. */
  ttl?: Duration | undefined;
  /** The job is closed this long after it has ended. */
  keep?: Duration | undefined;
  /** Tells a Majordomo worker the job's UUID and attempt. */
  envelope?: boolean | undefined;
  /** The UUIDs of jobs to wait for; in a flow, also the names of its earlier jobs. */
  after?: readonly string[] | undefined;
  when?: "done" | "ended" | undefined;
  /** Adds the replies of the jobs in `after` to the job's frames. */
  inputs?: boolean | undefined;
  /** Groups take turns within a service and priority. */
  group?: string | undefined;
  /** The group's ordered jobs run one at a time, in the order accepted. */
  ordered?: boolean | undefined;
  /** Replaces the body of the job with this name, if that has not started. */
  coalesce?: string | undefined;
  /** Has `coalesce` append the frames instead. */
  gather?: boolean | undefined;
  meta?: Readonly<Record<string, string>> | undefined;
}

const durations = new Set(["delay", "timeout", "timeLimit", "ttl", "keep"]);

/** Leaves it to the server to refuse an option by name. */
export function encodeOptions(options: JobOptions): Record<string, unknown> {
  const encoded: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || value === null) continue;
    // JSON would turn these into null, which the server takes for "not set".
    if ((typeof value === "number" || value instanceof Date) && !Number.isFinite(Number(value))) {
      throw new RangeError(`option "${name}" cannot be ${value}`);
    }
    encoded[name.replace(/[A-Z]/g, (c) => `_${c.toLowerCase()}`)] = durations.has(name) ? durationText(value) : value;
  }
  return encoded;
}

/** Jobs of any services, which `Client.submitFlow` stores all or none. */
export class Flow {
  /** @internal */
  readonly jobs: { name: string; service: string; frames: Frame[]; options: object }[] = [];

  /** Adds a job, and returns the name that later jobs can list in `after`. */
  add<S extends string | Service>(
    service: S,
    body: ArgsOf<S>,
    { name, ...options }: Omit<JobOptions, "key"> & { name?: string | undefined } = {},
  ): string {
    name ||= `#${this.jobs.length}`;
    this.jobs.push({
      name,
      service: nameOf(service),
      frames: encodeFor(service, body),
      options: encodeOptions(options),
    });
    return name;
  }
}
