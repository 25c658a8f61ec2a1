/** The base of every error that comes from talking to a server. */
export class TitanicError extends Error {
  override name = this.constructor.name;
  /** For a refusal, the code of the HTTP API. */
  readonly code: string;

  constructor(code: string, message: string) {
    super(message);
    this.code = code;
  }
}

/** No server could serve the call in time. A submit may or may not have been stored. */
export class UnavailableError extends TitanicError {}

/** The server's certificate could not be verified. */
export class UntrustedError extends TitanicError {}

/** The job has failed for good, or was cancelled. */
export class JobFailedError extends TitanicError {
  readonly uuid: string;
  readonly reason: string;

  constructor(uuid: string, reason: string) {
    super("failed", `job ${uuid} failed: ${reason}`);
    this.uuid = uuid;
    this.reason = reason;
  }
}

/** The call was refused, and changed nothing. */
export class RefusedError extends TitanicError {}

/** An option, a name or a UUID is wrong, or a key is in use for another body. */
export class InvalidError extends RefusedError {}

/** The request is over a limit of the server. */
export class TooLargeError extends RefusedError {}

/** A quota is reached, or the disk is full. */
export class FullError extends RefusedError {}

/** The token is missing or wrong. */
export class UnauthorizedError extends RefusedError {}

/** The token lacks the right, or the server does not accept the host name. */
export class ForbiddenError extends RefusedError {}

/** There is no such job, or it was closed. */
export class UnknownJobError extends RefusedError {}

const byCode = new Map<string, typeof TitanicError>([
  ["unavailable", UnavailableError],
  ["busy", UnavailableError],
  ["storage", UnavailableError],
  ["stopping", UnavailableError],
  ["untrusted", UntrustedError],
  ["invalid", InvalidError],
  ["too-large", TooLargeError],
  ["full", FullError],
  ["unauthorized", UnauthorizedError],
  ["forbidden", ForbiddenError],
  ["unknown-job", UnknownJobError],
]);

export function errorFor(code: string, message: string): TitanicError {
  return new (byCode.get(code) ?? RefusedError)(code, message);
}
