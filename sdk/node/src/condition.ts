import { startTimer } from "./transport.js";

/** Lets tasks wait until some state has changed to suit them. */
export class Condition {
  readonly #waiters = new Set<() => void>();

  /** Call it after each change. */
  notify(): void {
    for (const check of this.#waiters) check();
  }

  /** Resolves once `ready` is true, or after `timeout` milliseconds. */
  until(ready: () => boolean, timeout?: number): Promise<void> {
    return new Promise((resolve) => {
      const end = () => {
        clearTimeout(timer);
        this.#waiters.delete(check);
        resolve();
      };
      const check = () => ready() && end();
      const timer = timeout === undefined ? undefined : startTimer(end, timeout);
      this.#waiters.add(check);
      check();
    });
  }
}
