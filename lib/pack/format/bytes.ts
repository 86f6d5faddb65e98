/** Small helpers for bytes and typed arrays. They take offsets instead of slices, so hot loops allocate nothing. */

/** Up to this length, a loop copies faster than a call to `Buffer.copy`. */
const shortBytes = 32;
/** The same for the loop of `ByteView`, which copies words. */
const maxLoopBytes = 256;

export function copyBytes(source: Buffer, from: number, target: Buffer, to: number, length: number): void {
  if (length > shortBytes) source.copy(target, to, from, from + length);
  else for (let n = 0; n < length; n++) target[to + n] = source[from + n]!;
}

/** A buffer that many ranges are copied to or from. `copyTo` is several times as fast as `copyBytes` for short ones. */
export class ByteView {
  private readonly view: DataView;
  // These two are slow to get from a Buffer.
  private readonly memory: ArrayBufferLike;
  private readonly start: number;

  constructor(readonly bytes: Buffer) {
    this.memory = bytes.buffer;
    this.start = bytes.byteOffset;
    this.view = new DataView(this.memory, this.start, bytes.length);
  }

  copyTo(target: ByteView, to: number, from: number, length: number): void {
    if (length > maxLoopBytes)
      return target.bytes.set(new Uint8Array(this.memory, this.start + from, length), to);
    const source = this.view;
    const { view } = target;
    if (length < 16) {
      for (let n = 0; n < length; n++) view.setUint8(to + n, source.getUint8(from + n));
      return;
    }
    // Copy 16 bytes at a time. The last step may overlap the one before.
    for (let n = 0, last = length - 16; ; n = Math.min(n + 16, last)) {
      view.setInt32(to + n, source.getInt32(from + n, true), true);
      view.setInt32(to + n + 4, source.getInt32(from + n + 4, true), true);
      view.setInt32(to + n + 8, source.getInt32(from + n + 8, true), true);
      view.setInt32(to + n + 12, source.getInt32(from + n + 12, true), true);
      if (n === last) return;
    }
  }
}

export function compareBytes(a: Uint8Array, aAt: number, b: Uint8Array, bAt: number, length: number): number {
  for (let n = 0; n < length; n++) {
    const difference = a[aAt + n]! - b[bAt + n]!;
    if (difference !== 0) return difference;
  }
  return 0;
}

/** Returns how many bytes are equal from `a[aAt]` and `b[bAt]` on. It may count up to 64 too few. */
export function sharedBytes(a: Buffer, aAt: number, b: Buffer, bAt: number): number {
  // Most calls are among changed entries, where the bytes differ almost at once.
  let most = Math.min(a.length - aAt, b.length - bAt);
  if (most < 64 || compareBytes(a, aAt, b, bAt, 64) !== 0) return 0;
  let shared = 64;
  while (most - shared > 64) {
    const next = (shared + most) >>> 1;
    if (a.compare(b, bAt + shared, bAt + next, aAt + shared, aAt + next) === 0) shared = next;
    else most = next;
  }
  return shared;
}

/** Whether the ASCII `text` stands at `bytes[at]`, wholly before `end`. */
export function hasText(bytes: Uint8Array, at: number, end: number, text: string): boolean {
  if (at + text.length > end) return false;
  for (let n = 0; n < text.length; n++) if (bytes[at + n] !== text.charCodeAt(n)) return false;
  return true;
}

/** Returns the index of the last of the first `count` ascending values that is at most `value`, or -1. */
export function floorIndex(sorted: ArrayLike<number>, count: number, value: number): number {
  let low = 0;
  for (let high = count; low < high;) {
    const middle = (low + high) >>> 1;
    if (sorted[middle]! <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

/** Allocates a typed array that threads can share. Pages that are never written cost no memory. */
export function sharedArray<T>(
  Kind: { new (buffer: SharedArrayBuffer): T; BYTES_PER_ELEMENT: number },
  length: number,
): T {
  return new Kind(new SharedArrayBuffer(length * Kind.BYTES_PER_ELEMENT));
}

/** Frees the arrays' memory now, without waiting for garbage collection. Does nothing before Node 22. */
export function freeArrays(...arrays: ArrayBufferView[]): void {
  for (const { buffer } of arrays) (buffer as { transfer?(length: number): unknown }).transfer?.(0);
}

/** Returns a Buffer over the same memory, without copying. */
export function asBuffer({ buffer, byteOffset, byteLength }: ArrayBufferView): Buffer {
  return Buffer.from(buffer, byteOffset, byteLength);
}
