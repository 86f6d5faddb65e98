/** Encodes one object as a delta on another. delta.ts describes the format, and applies it. */
import { KiB } from "../../base/limits.ts";

/** The base is indexed in blocks of this size, so a shorter match is not found. */
const blockBytes = 16;
/** How many blocks with the same hash are compared. Repetitive text has thousands. */
const maxProbes = 16;
/** A match of this length ends the search for a longer one. */
const goodMatchBytes = 4 * KiB;
/** How far a match may reach back over earlier copies, and so replace them. */
const maxReachBytes = KiB;
/** The most that one instruction copies or inserts. */
const [maxCopyBytes, maxInsertBytes] = [64 * KiB, 127];

/** A range of the target that is also in the base. */
interface Copy {
  to: number;
  from: number;
  length: number;
}

/** Returns a delta that turns `base` into `target`, or undefined if it would be longer than `maxBytes`. */
export function encodeDelta(base: Buffer, target: Buffer, maxBytes: number): Buffer | undefined {
  const copies = findCopies(viewOf(base), viewOf(target), maxBytes);
  if (!copies) return undefined;
  const inserted = copies.reduce((rest, { length }) => rest - length, target.length);
  // Room for the two sizes, the inserted bytes, and seven bytes for each instruction.
  const instructions = 2 * copies.length + inserted / maxInsertBytes + target.length / maxCopyBytes;
  const delta = Buffer.allocUnsafe(32 + inserted + 7 * Math.ceil(instructions));
  let end = writeSize(delta, writeSize(delta, 0, base.length), target.length);
  let done = 0;
  for (const copy of copies) {
    end = writeCopy(delta, writeInsert(delta, end, target.subarray(done, copy.to)), copy);
    done = copy.to + copy.length;
  }
  end = writeInsert(delta, end, target.subarray(done));
  return end <= maxBytes ? delta.subarray(0, end) : undefined;
}

/** Returns the ranges to copy, in the target's order. Gives up once more than `maxInserted` bytes match nothing. */
function findCopies(base: DataView, target: DataView, maxInserted: number): Copy[] | undefined {
  // Most edits leave both ends of a file alone, and those need no index.
  const shorter = Math.min(base.byteLength, target.byteLength);
  const prefix = matchForward(base, 0, target, 0, shorter);
  const suffix = matchBackward(base, base.byteLength, target, target.byteLength, shorter - prefix);
  const end = target.byteLength - suffix;
  const index = new BlockIndex(base, prefix, base.byteLength - suffix);

  const copies: Copy[] = prefix > 0 ? [{ to: 0, from: 0, length: prefix }] : [];
  let inserted = 0;
  for (let at = prefix, done = prefix; at + blockBytes <= end;) {
    const match = index.longestMatch(target, at, end);
    if (!match) {
      if (inserted + ++at - done > maxInserted + blockBytes) return undefined;
      continue;
    }
    const reach = Math.min(match.from, at, at - done + maxReachBytes);
    const back = matchBackward(base, match.from, target, at, reach);
    const to = at - back;
    inserted += Math.max(0, to - done);
    trimCopies(copies, to);
    copies.push({ to, from: match.from - back, length: match.length + back });
    done = at += match.length;
  }
  if (suffix > 0) copies.push({ to: end, from: base.byteLength - suffix, length: suffix });
  return copies;
}

/** Shortens the copies so that they end by `end` in the target. */
function trimCopies(copies: Copy[], end: number): void {
  while (copies.length > 0 && copies.at(-1)!.to >= end) copies.pop();
  const last = copies.at(-1);
  if (last) last.length = Math.min(last.length, end - last.to);
}

/** A hash table of the blocks in a range of the base. */
class BlockIndex {
  /** For each hash, the number of its first block plus one, or 0 for none. `next` continues that list. */
  private readonly first: Int32Array;
  private readonly next: Int32Array;
  private readonly shift: number;

  constructor(
    private readonly base: DataView,
    private readonly start: number,
    end: number,
  ) {
    const count = Math.floor((end - start) / blockBytes);
    this.shift = Math.clz32(count | 1);
    this.first = new Int32Array(2 ** (32 - this.shift));
    this.next = new Int32Array(count);
    for (let block = count - 1; block >= 0; block--) {
      const slot = hashBlock(base, start + block * blockBytes) >>> this.shift;
      this.next[block] = this.first[slot]!;
      this.first[slot] = block + 1;
    }
  }

  /** Returns the longest range of the base that starts at a block, and equals the start of `target[at..end]`. */
  longestMatch(target: DataView, at: number, end: number): Omit<Copy, "to"> | undefined {
    const { base, next } = this;
    let [bestFrom, bestLength] = [-1, blockBytes - 1];
    let block = this.first[hashBlock(target, at) >>> this.shift]!;
    for (let probes = 0; block > 0 && probes < maxProbes && bestLength < goodMatchBytes; probes++) {
      const from = this.start + (block - 1) * blockBytes;
      const length = matchForward(base, from, target, at, Math.min(base.byteLength - from, end - at));
      if (length > bestLength) [bestFrom, bestLength] = [from, length];
      block = next[block - 1]!;
    }
    return bestFrom < 0 ? undefined : { from: bestFrom, length: bestLength };
  }
}

function hashBlock(bytes: DataView, at: number): number {
  let hash = 0;
  for (let n = 0; n < blockBytes; n += 4) {
    hash = Math.imul(hash ^ (hash >>> 15) ^ bytes.getInt32(at + n, true), 0x9e3779b1);
  }
  return hash;
}

/** Counts the equal bytes from `a[aAt]` and `b[bAt]` on, up to `most`. */
function matchForward(a: DataView, aAt: number, b: DataView, bAt: number, most: number): number {
  let n = 0;
  while (n + 4 <= most && a.getInt32(aAt + n, true) === b.getInt32(bAt + n, true)) n += 4;
  while (n < most && a.getUint8(aAt + n) === b.getUint8(bAt + n)) n++;
  return n;
}

/** Counts the equal bytes that come just before `a[aEnd]` and `b[bEnd]`, up to `most`. */
function matchBackward(a: DataView, aEnd: number, b: DataView, bEnd: number, most: number): number {
  let n = 0;
  while (n + 4 <= most && a.getInt32(aEnd - n - 4, true) === b.getInt32(bEnd - n - 4, true)) n += 4;
  while (n < most && a.getUint8(aEnd - n - 1) === b.getUint8(bEnd - n - 1)) n++;
  return n;
}

function viewOf({ buffer, byteOffset, length }: Buffer): DataView {
  return new DataView(buffer, byteOffset, length);
}

// Each of these writes at `delta[at]`, and returns where it stopped.

function writeSize(delta: Buffer, at: number, size: number): number {
  for (; size >= 0x80; size = Math.floor(size / 0x80)) delta[at++] = 0x80 | (size % 0x80);
  delta[at++] = size;
  return at;
}

function writeInsert(delta: Buffer, at: number, bytes: Buffer): number {
  for (let done = 0; done < bytes.length; done += maxInsertBytes) {
    const length = bytes.copy(delta, at + 1, done, Math.min(done + maxInsertBytes, bytes.length));
    delta[at] = length;
    at += 1 + length;
  }
  return at;
}

function writeCopy(delta: Buffer, at: number, { from, length }: Copy): number {
  for (let done = 0; done < length; done += maxCopyBytes) {
    const instruction = at++;
    delta[instruction] = 0x80;
    // Four bytes of offset and two of length, each left out if it is 0. A length of 0 stands for `maxCopyBytes`.
    const size = Math.min(length - done, maxCopyBytes);
    for (let n = 0; n < 6; n++) {
      const byte = (n < 4 ? (from + done) >>> (8 * n) : size >>> (8 * (n - 4))) & 0xff;
      if (byte === 0) continue;
      delta[instruction] |= 1 << n;
      delta[at++] = byte;
    }
  }
  return at;
}
