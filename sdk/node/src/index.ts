/// <reference types="node" preserve="true" />

export { type CallOptions, Client, type ClientOptions } from "./client.js";
export {
  ForbiddenError,
  FullError,
  InvalidError,
  JobFailedError,
  RefusedError,
  TitanicError,
  TooLargeError,
  UnauthorizedError,
  UnavailableError,
  UnknownJobError,
  UntrustedError,
} from "./errors.js";
export { type Job, Permanent, Retry, Snooze, Stopped, type StopReason } from "./job.js";
export { type ArgsOf, define, type ReplyOf, type Service } from "./service.js";
export type { Attempt, Result, Status } from "./status.js";
export { Flow, type JobOptions } from "./submission.js";
export type { Body, Duration } from "./wire.js";
export { type Handler, type Logger, Worker, type WorkerOptions } from "./worker.js";
