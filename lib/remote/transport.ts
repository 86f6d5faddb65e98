import type { PacketReader } from "../git/pkt-line.ts";
import type { Watchdog } from "./watchdog.ts";

/** One reply from upload-pack. The first of `release` and `abandon` ends it. */
export interface Channel {
  packets: PacketReader;
  /** Times the waits for `packets`. Only their reader can tell it keepalives from pack data. */
  watchdog: Watchdog;
  /** The reply was read to its last packet, so its connection can serve again. */
  release(): Promise<void>;
  abandon(): void;
}

/** Carries requests to upload-pack. Every request stands alone, as over HTTP, whatever lies beneath. */
export interface Transport {
  /** Starts afresh, and gives what upload-pack says first. */
  advertise(): Promise<Channel>;
  request(body: Buffer, version: 0 | 2, signal?: AbortSignal): Promise<Channel>;
  /** Masks secrets in the server's text. */
  hide(text: string): string;
  close(): Promise<void>;
}
