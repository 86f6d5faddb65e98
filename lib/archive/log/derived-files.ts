/**
 * Builds the contents of the derived files: HEAD, packed-refs and the others that make a directory of packs a bare
 * repository. There is no I/O here; publish.ts writes them.
 */
import { joinPieces, type Pieces, textsOf } from "../../base/pieces.ts";
import type { ObjectFormat } from "../../git/object-id.ts";
import { compareRefNames, encodeRefName, type RefName } from "../../git/ref-name.ts";
import type { Ref } from "../../git/refs.ts";
import type { State, View } from "./state.ts";

/** Each file's content, by its key. */
export type DerivedFiles = Map<string, Buffer>;

/** The files that name refs. They are written last, so that git never sees a ref before the files that it needs. */
export const refFiles = ["HEAD", "packed-refs", "info/refs"];

/** Returns the files for a state. There are none before the first snapshot, or git would see an empty repository. */
export function derivedFiles(state: State): DerivedFiles {
  return joinEach(derivedPieces(state));
}

/** The same as `derivedFiles`, but a file's content is made only as it is asked for. */
export function derivedPieces(state: State): Map<string, Pieces> {
  if (!state.snapshot) return new Map();
  const packs = state.packs.map((pack) => pack.name);
  const { number } = state.snapshot;
  // The mark `lost` keeps what a repair left of a lost snapshot from being read back as that snapshot.
  const snapshot = state.lost.snapshots.includes(number) ? `${number} lost` : number;
  return repositoryPieces(state, state.objectFormat, packs, snapshot);
}

/** Returns the files of a bare repository that shows `view`. `snapshot` goes into the first line of `packed-refs`. */
export function repositoryFiles(
  view: View,
  format: ObjectFormat,
  packs: string[],
  snapshot: number | string,
): DerivedFiles {
  return joinEach(repositoryPieces(view, format, packs, snapshot));
}

function repositoryPieces(
  view: View,
  format: ObjectFormat,
  packs: string[],
  snapshot: number | string,
): Map<string, Pieces> {
  const names = [...view.refs.keys()].sort(compareRefNames);
  const file = (start: string, linesOf?: (name: RefName, ref: Ref) => string): Pieces =>
    function* () {
      yield encodeRefName(start);
      if (!linesOf) return;
      for (const text of textsOf(names, (name) => linesOf(name, view.refs.get(name)!)))
        yield encodeRefName(text);
    };
  const head = view.head ?? { target: "refs/heads/main" };
  const files = {
    config: file(
      format === "sha1"
        ? "[core]\n\trepositoryformatversion = 0\n\tbare = true\n"
        : `[core]\n\trepositoryformatversion = 1\n\tbare = true\n[extensions]\n\tobjectformat = ${format}\n`,
    ),
    // Object stores have no directories, and git insists on this one.
    "refs/.keep": file(""),
    shallow: file(view.shallow.map((id) => `${id}\n`).join("")),
    "objects/info/packs": file(`${packs.map((name) => `P ${name}.pack\n`).join("")}\n`),
    HEAD: file("target" in head ? `ref: ${head.target}\n` : `${head.id}\n`),
    // Git ignores the unknown trait `snapshot-N`. It gives each snapshot's file its own ETag, for conditional writes.
    "packed-refs": file(
      `# pack-refs with: sorted snapshot-${snapshot} \n`,
      (name, { id }) => `${id} ${name}\n`,
    ),
    "info/refs": file(
      "",
      (name, { id, peeled }) => `${id}\t${name}\n${peeled ? `${peeled}\t${name}^{}\n` : ""}`,
    ),
  };
  return new Map(Object.entries(files));
}

function joinEach(files: Map<string, Pieces>): DerivedFiles {
  return new Map(Array.from(files, ([key, pieces]) => [key, joinPieces(pieces)]));
}

/** Returns the number of the snapshot that a `packed-refs` file was written for, from its first line. */
export function packedRefsSnapshot(start: Buffer | undefined): number | undefined {
  const digits = /^# pack-refs with: sorted snapshot-(\d+) (?:lost )?\n/.exec(
    start?.toString("latin1", 0, 100) ?? "",
  )?.[1];
  return digits ? Number(digits) : undefined;
}

/** Whether a stored file has the expected content. A missing `shallow` counts as an empty one, as it does for git. */
export function isCurrent(key: string, found: Buffer | undefined, expected: Buffer): boolean {
  return found ? found.equals(expected) : key === "shallow" && expected.length === 0;
}
