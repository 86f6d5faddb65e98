/**
 * Keeps inflated entries from the scan until their deltas are resolved, so that no entry is inflated twice. Git writes
 * the deltas of a file right after their base, so a few megabytes at a time are enough.
 */
import { KiB, MiB } from "../../base/limits.ts";
import { asBuffer, copyBytes, sharedArray } from "../format/bytes.ts";
import { contentStart } from "../format/object-hash.ts";

const maxBufferBytes = 16 * MiB;
/** A pack of few objects gets a smaller buffer, since V8 takes time to clear shared memory. */
const bytesPerEntry = 4 * KiB;
/** Each entry's content follows its size, and starts on a multiple of 8. V8 copies other shared memory byte by byte. */
const sizeBytes = 8;

/** The entries that one round of resolving finds in memory. Both arrays are shared between threads. */
export interface KeptContent {
  /** No entry before this one is kept. */
  firstEntry: number;
  bytes: Uint8Array;
  /** Where each entry's content begins in `bytes`, or 0 if it was not kept. */
  starts: Uint32Array;
}

/** Two buffers: the scan fills one while a round of resolving reads the other. */
export class KeptEntries {
  private filling: Buffer;
  private other: Buffer | undefined;
  private readonly starts: Uint32Array;
  private firstEntry = 0;
  private length = 0;

  constructor(objectCount: number, memoryBytes: number) {
    const bytes = Math.floor(Math.min(maxBufferBytes, memoryBytes / 16, objectCount * bytesPerEntry));
    this.filling = asBuffer(sharedArray(Uint8Array, bytes));
    this.starts = sharedArray(Uint32Array, objectCount);
  }

  /** Whether the next chunk of the pack may not fit. */
  get isNearlyFull(): boolean {
    return this.length > (this.filling.length * 3) / 4;
  }

  /** Keeps the `size` bytes at `body[contentStart]`, if there is room. */
  add(entry: number, body: Buffer, size: number): void {
    if (this.length + sizeBytes + size > this.filling.length) return;
    this.filling.writeUInt32LE(size, this.length);
    const start = (this.starts[entry] = this.length + sizeBytes);
    copyBytes(body, contentStart, this.filling, start, size);
    this.length = (start + size + 7) & ~7;
  }

  /** Hands over what was kept of the entries before `nextEntry`. It is valid until the next call. */
  take(nextEntry: number): KeptContent {
    const { firstEntry, filling: bytes, starts } = this;
    this.filling = this.other ?? asBuffer(sharedArray(Uint8Array, bytes.length));
    [this.other, this.firstEntry, this.length] = [bytes, nextEntry, 0];
    return { firstEntry, bytes, starts };
  }
}

/** Returns where an entry's content begins in `bytes`, or 0 if it is not there. */
export function keptStart({ firstEntry, starts }: KeptContent, entry: number): number {
  return entry >= firstEntry && entry < starts.length ? starts[entry]! : 0;
}

/** Returns the size of the content that begins at `bytes[start]`. */
export function keptSize(bytes: Buffer, start: number): number {
  return bytes.readUInt32LE(start - sizeBytes);
}
