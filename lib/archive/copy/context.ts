/** The two archives that a copy works on, and how it tells damage in one from damage in the other. */
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { damaged } from "../log/document.ts";
import type { ArchiveStatus } from "../log/status-file.ts";
import type { OpenArchive } from "../open/open-archive.ts";
import type { ArchivedObjects } from "../packs/archived-objects.ts";
import type { FileSender } from "./file-sender.ts";

export interface CopyContext {
  original: OpenArchive;
  copy: OpenArchive;
  inOriginal: ArchivedObjects;
  inCopy: ArchivedObjects;
  sender: FileSender;
}

/** Damage in the copy. Any other `damaged` error is about the original. */
export class DamagedCopy extends PackvaultError {
  constructor({ store }: OpenArchive, { problem }: PackvaultError) {
    const location = printable(store.location);
    super("damaged", `in the copy at ${location}, ${problem}`, {
      remedy: `Run packvault repair ${location}.`,
    });
  }
}

/** Waits for work that reads or writes only the copy. */
export function onCopy<T>(copy: OpenArchive, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => {
    throw hasCode(error, "damaged") ? new DamagedCopy(copy, error) : error;
  });
}

/** Throws if the copy's status records damage. */
export function assertNotDamaged(copy: OpenArchive, { lastVerification: last }: ArchiveStatus): void {
  if (last?.ok === false) throw new DamagedCopy(copy, damaged(`the check at ${last.at} failed`));
}
