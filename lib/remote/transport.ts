/**
 * The `Transport` interface, which carries the smart protocol's bytes. http-transport.ts and process-transport.ts
 * implement it, and open.ts says how to add another.
 */
import type { PacketReader } from "../git/pkt-line.ts";
import type { Watchdog } from "./watchdog.ts";

/** One reply from upload-pack. End it with `release` or `abandon`; only the first such call has an effect. */
export interface Channel {
  packets: PacketReader;
  /**
   * The stall timeout for `packets`. The reader must tell it which packets are keepalives and which are pack data.
   */
  watchdog: Watchdog;
  /** Ends a reply that was read to its last packet, so that its connection can be reused. */
  release(): Promise<void>;
  /** Ends the reply by closing its connection. */
  abandon(): void;
}

/** Carries requests to upload-pack. Requests are stateless, as over HTTP, even if a connection is reused. */
export interface Transport {
  /** What the last `advertise` showed. See `Listing`. */
  readonly mayBeForge?: boolean;
  /** Contacts upload-pack anew, and returns its advertisement. */
  advertise(): Promise<Channel>;
  /** Sends a request of pkt-lines, and returns the reply. */
  request(body: Buffer, version: 0 | 2, signal?: AbortSignal): Promise<Channel>;
  /** Masks secrets in the server's text. */
  hide(text: string): string;
  close(): Promise<void>;
}
