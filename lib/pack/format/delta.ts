/**
 * Parses and applies deltas. A delta holds the size of its base and of its result, then instructions that each copy
 * a range of the base or insert new bytes. See gitformat-pack(5).
 */
import type { Limits } from "../../base/limits.ts";
import { ByteView } from "./bytes.ts";
import { checkObjectSize, corruptPack } from "./errors.ts";

/** The most bytes that the two sizes at the start of a delta can take. */
export const maxDeltaHeaderBytes = 20;

/** The ranges that a delta copied from its base, as triples: start in the result, start in the base, length. */
export class CopiedRanges {
  ranges = new Uint32Array(3 * 256);
  /** How many numbers of `ranges` are in use: three for each range. */
  length = 0;

  add(to: number, from: number, bytes: number): void {
    if (this.length === this.ranges.length) {
      const grown = new Uint32Array(this.length * 2);
      grown.set(this.ranges);
      this.ranges = grown;
    }
    this.ranges[this.length++] = to;
    this.ranges[this.length++] = from;
    this.ranges[this.length++] = bytes;
  }
}

/** Reads one delta at a time. An instance is reused, since a pack may hold millions of deltas. */
export class Delta {
  baseSize = 0;
  resultSize = 0;
  private source = new ByteView(Buffer.alloc(0));
  private at = 0;
  private end = 0;
  private offset = 0;

  /**
   * Starts on the delta in `bytes[start..end]` and reads its sizes. `offset`, its place in the pack, is for errors.
   */
  open(bytes: Buffer, start: number, end: number, offset: number): this {
    if (bytes !== this.source.bytes) this.source = new ByteView(bytes);
    this.at = start;
    this.end = end;
    this.offset = offset;
    this.baseSize = this.readSize();
    this.resultSize = this.readSize();
    return this;
  }

  /**
   * Applies the delta to the `baseSize` bytes at `base[start]`. For speed it writes into the caller's buffers:
   * `resultSize` bytes at `result[start]`, and each copied range in `copies`. Throws if the delta is corrupt.
   */
  apply(base: ByteView, baseSize: number, result: ByteView, start: number, copies?: CopiedRanges): void {
    const { source, end, resultSize } = this;
    const { bytes } = source;
    if (baseSize !== this.baseSize) throw this.corrupt("does not match the size of its base");
    let written = 0;
    for (let at = this.at; at < end;) {
      const instruction = bytes[at++]!;
      if (instruction & 0x80) {
        let from = 0;
        let length = 0;
        if (instruction & 0x01) from = bytes[at++]!;
        if (instruction & 0x02) from |= bytes[at++]! << 8;
        if (instruction & 0x04) from |= bytes[at++]! << 16;
        if (instruction & 0x08) from += bytes[at++]! * 2 ** 24;
        if (instruction & 0x10) length = bytes[at++]!;
        if (instruction & 0x20) length |= bytes[at++]! << 8;
        if (instruction & 0x40) length |= bytes[at++]! << 16;
        length ||= 0x10000;
        if (at > end) throw this.corrupt("is cut short");
        if (from + length > baseSize) throw this.corrupt("reads past its base");
        if (written + length > resultSize) throw this.corrupt("writes past its declared size");
        base.copyTo(result, start + written, start + from, length);
        copies?.add(written, from, length);
        written += length;
      } else {
        if (instruction === 0) throw this.corrupt("has an unknown instruction");
        if (at + instruction > end) throw this.corrupt("is cut short");
        if (written + instruction > resultSize) throw this.corrupt("writes past its declared size");
        source.copyTo(result, start + written, at, instruction);
        at += instruction;
        written += instruction;
      }
    }
    if (written !== resultSize) throw this.corrupt("falls short of its declared size");
  }

  private readSize(): number {
    let size = 0;
    for (let scale = 1; this.at < this.end && scale <= 2 ** 63; scale *= 128) {
      const byte = this.source.bytes[this.at++]!;
      size += (byte & 0x7f) * scale;
      if (byte < 0x80) return size;
    }
    throw this.corrupt("has a bad header");
  }

  private corrupt(problem: string): Error {
    return corruptPack(`the delta at byte ${this.offset} ${problem}`);
  }
}

const sharedDelta = new Delta();

/** Applies the delta of the pack entry at `offset` to `base`, and returns the result in a new buffer. */
export function applyDelta(base: Buffer, instructions: Buffer, offset: number, limits: Limits): Buffer {
  const delta = sharedDelta.open(instructions, 0, instructions.length, offset);
  checkObjectSize(delta.resultSize, limits);
  const result = Buffer.allocUnsafe(delta.resultSize);
  delta.apply(new ByteView(base), base.length, new ByteView(result), 0);
  return result;
}
