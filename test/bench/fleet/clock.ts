/** Simulated time, in seconds. */

/** A binary heap that gives the lowest rank first, and equal ranks in the order in which they came. */
export class Heap<T> {
  private readonly nodes: { rank: number; serial: number; item: T }[] = [];
  private serial = 0;

  get lowest() {
    return this.nodes[0]?.rank ?? Infinity;
  }

  add(rank: number, item: T) {
    const { nodes } = this;
    const node = { rank, serial: this.serial++, item };
    let at = nodes.length;
    for (; at > 0 && isBefore(node, nodes[(at - 1) >> 1]); at = (at - 1) >> 1)
      nodes[at] = nodes[(at - 1) >> 1];
    nodes[at] = node;
  }

  take(): T {
    const { nodes } = this;
    const { item } = nodes[0];
    const last = nodes.pop();
    if (nodes.length === 0) return item;
    let at = 0;
    for (let child = 1; child < nodes.length; at = child, child = 2 * child + 1) {
      if (child + 1 < nodes.length && isBefore(nodes[child + 1], nodes[child])) child++;
      if (isBefore(last, nodes[child])) break;
      nodes[at] = nodes[child];
    }
    nodes[at] = last;
    return item;
  }
}

const isBefore = (a, b) => a.rank < b.rank || (a.rank === b.rank && a.serial < b.serial);

export const hour = 3600;
export const day = 24 * hour;

/** Moves the model's times off zero, which the product takes for no time at all. */
const epochMs = Date.UTC(2026, 0);
export const msOf = (seconds: number) => epochMs + seconds * 1000;

export class Clock {
  now = 0;
  private readonly events = new Heap<() => void>();

  after(seconds: number, event: () => void) {
    this.events.add(this.now + seconds, event);
  }

  every(seconds: number, firstAfter: number, event: () => void) {
    this.after(firstAfter, () => {
      this.every(seconds, seconds, event);
      event();
    });
  }

  /** Runs the events before `time`, in order. */
  runUntil(time: number) {
    while (this.events.lowest < time) {
      this.now = this.events.lowest;
      this.events.take()();
    }
    this.now = time;
  }
}
