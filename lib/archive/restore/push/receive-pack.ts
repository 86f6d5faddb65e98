/**
 * The messages of git's push protocol: the advertisement, the commands and the report. See gitprotocol-pack(5).
 *
 * A command names its ref in full, with the value that the ref must have. `git push` cannot promise either: it
 * completes the names in a refspec, so `refs/tags/v1` may update a branch of that name.
 */
import { PackvaultError } from "../../../base/errors.ts";
import { limitError, type Limits } from "../../../base/limits.ts";
import { printable } from "../../../base/text.ts";
import { type Oid, zeroOid } from "../../../git/object-id.ts";
import { chomp, flushPacket, PacketReader, pktLine } from "../../../git/pkt-line.ts";
import { decodeRefName, encodeRefName, isValidRefName, type RefName } from "../../../git/ref-name.ts";
import { Capabilities } from "../../../remote/capabilities.ts";
import { checkedId } from "../../../remote/listing.ts";

export interface PushAdvertisement {
  refs: Map<RefName, Oid>;
  capabilities: Capabilities;
}

/** Asks the remote to move a ref, if it is still at `old`. `new` is never null, so no command can delete. */
export interface RefCommand {
  ref: RefName;
  old: Oid | null;
  new: Oid;
}

/** The remote's answer to one push. Its text is as the remote sent it, and not yet safe to print. */
export interface PushReport {
  /** Why the pack was not stored. */
  unpackError?: string;
  /** For each ref that the remote answered for: null if it was accepted, or else the reason. */
  refs: Map<RefName, string | null>;
  /** The lines that the remote and its hooks printed. */
  messages: string[];
}

const band = { report: 1, error: 3 };
/** How much of the remote's own text is kept. */
const maxMessageBytes = 4 << 20;

/** Reads an advertisement. `hide` masks secrets in the remote's text. */
export async function readPushAdvertisement(
  packets: PacketReader,
  limits: Limits,
  hide: (text: string) => string,
): Promise<PushAdvertisement> {
  const refs = new Map<RefName, Oid>();
  let capabilities: Capabilities | undefined;
  let isInPreamble = false;
  for (let lines = 0; lines <= limits.maxRefs + 3; lines++) {
    const packet = await packets.read();
    if (packet.kind === "end")
      throw new PackvaultError("network", "the remote's list of refs was cut short", { retryable: true });
    if (packet.kind !== "data") {
      if (!isInPreamble) return { refs, capabilities: capabilities ?? new Capabilities([]) };
      isInPreamble = false;
      continue;
    }
    const [line = "", offered = ""] = decodeRefName(chomp(packet.payload)).split("\0");
    if (line.startsWith("ERR "))
      throw new PackvaultError("server", `the remote takes no push: ${printable(hide(line.slice(4)), 300)}`);
    if (line.startsWith("# service=")) isInPreamble = true;
    if (isInPreamble || /^(version|shallow) /.test(line)) continue;
    capabilities ??= new Capabilities(offered.split(" "));
    const [id = "", name = ""] = line.split(/ (.*)/s);
    if (isValidRefName(name)) refs.set(name, checkedId(id, capabilities.objectFormat));
  }
  throw limitError("maxRefs", limits, "the number of refs that the remote advertises");
}

/** Returns the start of a push: all that comes before the pack. */
export function encodeCommands(
  commands: readonly RefCommand[],
  shallow: readonly Oid[],
  capabilities: Capabilities,
): Buffer {
  const wanted = ["report-status", "side-band-64k", "quiet"].filter((name) => capabilities.has(name));
  const asked = `\0 ${[...wanted, ...capabilities.forEveryRequest()].join(" ")}`;
  const none = zeroOid(capabilities.objectFormat);
  const lines = commands.map(({ ref, old, new: id }, nth) => {
    // Git sends a command with no final newline, and some servers would read one as part of the name.
    const text = `${old ?? none} ${id} ${ref}${nth === 0 ? asked : ""}`;
    return (encodeRefName(text).length + 4).toString(16).padStart(4, "0") + text;
  });
  return encodeRefName([...shallow.map((id) => pktLine(`shallow ${id}`)), ...lines, flushPacket].join(""));
}

/**
 * Reads the answer to a push. If the connection is lost, it returns what came before, which may say why; `failure`
 * is then the error.
 */
export async function readPushReport(
  packets: PacketReader,
  capabilities: Capabilities,
  { maxReplyBytes }: Limits,
): Promise<{ report: PushReport; failure?: unknown }> {
  const report: PushReport = { refs: new Map(), messages: [] };
  const [status, text]: [Buffer[], Buffer[]] = [[], []];
  const hasBands = capabilities.has("side-band-64k");
  let [bytes, textBytes] = [0, 0];
  let failure: unknown;
  try {
    for (let packet; bytes <= maxReplyBytes && (packet = await packets.read()).kind === "data";) {
      const { payload } = packet;
      bytes += payload.length + 64;
      if (payload.toString("latin1", 0, 4) === "ERR ") text.push(payload.subarray(4));
      else if (!hasBands) addStatus(report, payload);
      else if (payload[0] === band.report) status.push(payload.subarray(1));
      else if ((textBytes += payload.length) <= maxMessageBytes || payload[0] === band.error)
        text.push(payload.subarray(1));
    }
  } catch (error) {
    failure = error;
  }
  try {
    const inner = new PacketReader(status);
    for (let packet; (packet = await inner.read()).kind === "data";) addStatus(report, packet.payload);
  } catch (error) {
    failure ??= error;
  }
  report.messages = linesOf(decodeRefName(Buffer.concat(text)));
  return { report, failure };
}

/** Returns the lines of a program's output, without blank ones or padding. */
export function linesOf(text: string): string[] {
  return text
    .split(/[\r\n]+/)
    .map((line) => line.trim())
    .filter(Boolean);
}

function addStatus(report: PushReport, payload: Buffer): void {
  const line = decodeRefName(chomp(payload));
  const [, word, name = "", reason] = /^(ok|ng) ([^ ]+)(?: (.*))?$/s.exec(line) ?? [];
  if (word) report.refs.set(name, word === "ok" ? null : reason || "no reason was given");
  else if (line.startsWith("unpack ") && line !== "unpack ok") report.unpackError = line.slice(7);
}
