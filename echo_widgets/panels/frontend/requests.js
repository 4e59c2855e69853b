/** One request is in flight, and the newest waits. So the echo is never more than one behind. */
/** @import { Change } from "./types.js" */

const OVERDUE = 800; // milliseconds

export class Requests {
  /**
   * @param {(ticket: string, change: Change) => void} send
   * @param {(late: boolean) => void} onLate
   */
  constructor(send, onLate) {
    this.send = send;
    this.onLate = onLate;
    this.sender = Math.random().toString(36).slice(2); // a panel may be shown twice
    this.count = 0;
    this.flying = "";
    /** @type {Change | null} */
    this.waiting = null;
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    this.timer = undefined;
  }

  /** @param {Change} change */
  ask(change) {
    const strokes = [...(this.waiting?.strokes ?? []), ...(change.strokes ?? [])];
    this.waiting = { ...this.waiting, ...change, strokes };
    if (!this.flying || this.timer === undefined) this.next();
  }

  /** @param {string} ticket */
  answered(ticket) {
    if (ticket !== this.flying) return;
    this.close();
    this.flying = "";
    this.onLate(false);
    this.next();
  }

  /** An overdue request gives way, so that the kernel can drop its work, and none is lost for good. */
  next() {
    if (!this.waiting) return;
    this.flying = `${this.sender}-${++this.count}`;
    this.send(this.flying, this.waiting);
    this.waiting = null;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.onLate(true);
      this.next();
    }, OVERDUE);
  }

  close() {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}
