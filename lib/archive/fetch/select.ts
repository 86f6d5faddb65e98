/** Applies refspecs to a listing, to find which refs and which HEAD the next snapshot has. No I/O. */
import { PackvaultError } from "../../base/errors.ts";
import { closest } from "../../base/input.ts";
import { printable } from "../../base/text.ts";
import { isOid, type Oid } from "../../git/object-id.ts";
import { clashesWith, isValidRefName, type RefName } from "../../git/ref-name.ts";
import { type Head, headTarget, type Ref, type Refs } from "../../git/refs.ts";
import { expandName, mapGlob, matchesRef, type Refspec } from "../../git/refspec.ts";
import type { Listing } from "../../remote/remote.ts";
import type { View } from "../log/state.ts";
import type { RefRequest } from "./request.ts";

/** Where an object that is asked for by id gets its ref. Without a ref, a restore would leave it out. */
const objectRefPrefix = "refs/packvault/objects/";

interface SelectedRef extends Ref {
  /** The name on the source. Default: the name in the archive. */
  source?: string;
  /** Whether the refspec has `+`. Default: true. */
  force?: boolean;
}

type SelectedRefs = ReadonlyMap<RefName, SelectedRef>;

export interface Selection {
  /** The selected refs, by their names in the archive. */
  refs: SelectedRefs;
  /** Archived refs that the source no longer has. */
  deleted: RefName[];
  /** Archived refs that an exclusion names. They leave the snapshot, so that a prune can drop their objects. */
  excluded: RefName[];
  head: Head | null;
  /** The id of a detached HEAD that was asked for. */
  detached: Oid | undefined;
}

type MappedRef = SelectedRef & { source: string };
type Mapping = Exclude<Refspec, { kind: "exclude" }>;

export function select(listing: Listing, { refspecs, isMirror }: RefRequest, archived: View): Selection {
  const mappings = refspecs.filter((spec) => spec.kind !== "exclude");
  // The default selection shares the listing's map, since there may be 100,000 refs.
  const takesAllAsListed = isMirror && refspecs.length === 1 && mappings[0]!.force;
  const refs: SelectedRefs = takesAllAsListed ? offeredRefs(listing) : mapRefs(listing, mappings, refspecs);
  const wantsHead = isMirror || mappings.some(({ source, destination }) => source === "HEAD" && !destination);
  const detached = wantsHead && listing.head && "id" in listing.head ? listing.head.id : undefined;
  const unselected = [...archived.refs.keys()].filter((name) => !refs.has(name));
  const deleted = unselected.filter((name) => isInScope(name, refspecs));
  const excluded = unselected.filter(
    (name) => !isInScope(name, refspecs) && isExcludedFromArchive(name, refspecs),
  );
  const stays = (name: RefName): boolean => archived.refs.has(name) && !excluded.includes(name);
  const head = detached ? { id: detached } : chooseHead(listing, refs, archived.head, stays, isMirror);
  return { refs, deleted, excluded, head, detached };
}

export function isExcluded(name: string, refspecs: readonly Refspec[]): boolean {
  return refspecs.some(({ kind, source }) => kind === "exclude" && matchesRef(name, source));
}

/** Returns the archived refs that must go because git cannot hold them beside a selected ref, as with `a` and `a/b`. */
export function displacedRefs({ refs, deleted, excluded }: Selection, archived: Refs): RefName[] {
  const gone = new Set([...deleted, ...excluded]);
  const others = [...archived.keys()].filter((name) => !refs.has(name) && !gone.has(name));
  return others.length === 0 ? [] : others.filter(clashesWith(new Set(refs.keys())));
}

/** Returns the listed refs that `mappings` match and `refspecs` do not exclude, by their names in the archive. */
function mapRefs(listing: Listing, mappings: Mapping[], refspecs: readonly Refspec[]): SelectedRefs {
  const offered = offeredRefs(listing);
  const refs = new Map<RefName, MappedRef>();
  for (const mapping of mappings) {
    for (const [name, ref] of matches(mapping, offered, listing)) {
      if (isExcluded(ref.source, refspecs)) continue;
      const other = refs.get(name);
      if (other && other.id !== ref.id) {
        const [first, second, both] = [other.source, ref.source, name].map((text) => printable(text));
        throw new PackvaultError("usage", `${first} and ${second} both map to ${both}`, {
          remedy: "Give each its own destination, or exclude one.",
        });
      }
      if (!other) refs.set(name, ref);
      else if (other.source === "HEAD") other.source = ref.source;
    }
  }
  assertNoClash(refs);
  return refs;
}

function assertNoClash(refs: Map<RefName, MappedRef>): void {
  const renamed = [...refs.keys()].filter((name) => name !== refs.get(name)!.source);
  const clash = renamed.length > 0 && renamed.find(clashesWith(new Set(refs.keys())));
  if (!clash) return;
  throw new PackvaultError(
    "usage",
    `git cannot hold ${printable(clash)} beside a ref that is its folder or lies in it`,
    {
      remedy: "Choose another destination.",
    },
  );
}

/** Returns the listed refs, with HEAD's branch added if the server hides that branch but gives HEAD's id. */
function offeredRefs({ refs, head, headId }: Listing): Refs {
  if (!headId || !head || !("target" in head) || refs.has(head.target)) return refs;
  return new Map(refs).set(head.target, { id: headId });
}

function* matches(mapping: Mapping, offered: Refs, listing: Listing): Generator<[RefName, MappedRef]> {
  const { source, force } = mapping;
  if (mapping.kind === "glob") {
    for (const [name, ref] of offered) {
      const mapped = mapGlob(name, source, mapping.destination);
      if (mapped === undefined) continue;
      if (mapped !== name && !isValidRefName(mapped)) {
        throw new PackvaultError(
          "usage",
          `${printable(name)} maps to ${printable(mapped)}, which is no ref name`,
          {
            remedy: "Change the refspec, or exclude that ref.",
          },
        );
      }
      // No spread here: its objects are several times as large, and there may be 100,000.
      yield [mapped, { id: ref.id, peeled: ref.peeled, source: name, force }];
    }
  } else if (mapping.kind === "id") {
    if (!isOid(source, listing.objectFormat)) {
      throw new PackvaultError("usage", `${source} is not a ${listing.objectFormat} id`, {
        remedy: "Give the full id as this repository has it.",
      });
    }
    yield [mapping.destination ?? objectRefPrefix + source, { id: source, source, force }];
  } else if (source === "HEAD") {
    if (!listing.headId) throw noSuchRef(source, offered);
    const name = mapping.destination ?? headTarget(listing.head);
    if (name) yield [name, { id: listing.headId, source, force }];
  } else {
    const name = expandName(source).find((full) => offered.has(full));
    if (!name) throw noSuchRef(source, offered);
    yield [mapping.destination ?? name, { ...offered.get(name)!, source: name, force }];
  }
}

/** Whether an archived ref falls under a glob refspec. Only then does its absence from the listing mean a deletion. */
function isInScope(name: RefName, refspecs: readonly Refspec[]): boolean {
  if (name.startsWith(objectRefPrefix)) return false;
  return refspecs.some((spec) => {
    const source = spec.kind === "glob" ? mapGlob(name, spec.destination, spec.source) : undefined;
    return source !== undefined && !isExcluded(source, refspecs);
  });
}

/** Whether an exclusion matches an archived ref, by its own name or by the name that it is mapped from. */
function isExcludedFromArchive(name: RefName, refspecs: readonly Refspec[]): boolean {
  const sources = refspecs.flatMap((spec) => {
    if (spec.kind === "glob") return mapGlob(name, spec.destination, spec.source) ?? [];
    return spec.kind === "name" && spec.destination === name ? expandName(spec.source) : [];
  });
  return [name, ...sources].some((source) => isExcluded(source, refspecs));
}

/** Returns the source's HEAD if its branch is selected. Otherwise picks a HEAD that a clone can check out. */
function chooseHead(
  { head }: Listing,
  refs: SelectedRefs,
  kept: Head | null,
  stays: (name: RefName) => boolean,
  isMirror: boolean,
): Head | null {
  const target = headTarget(head);
  if (target && (isMirror || refs.has(target))) return { target };
  if (kept && ("id" in kept ? !isMirror : refs.has(kept.target) || stays(kept.target))) return kept;
  const branches = [...refs].filter(([name]) => name.startsWith("refs/heads/"));
  const [branch = target] =
    branches.find(([name, { source = name }]) => source === target || source === "HEAD") ?? branches[0] ?? [];
  return branch ? { target: branch } : kept && "target" in kept ? kept : null;
}

function noSuchRef(name: string, offered: Refs): PackvaultError {
  const shortNames = [...offered.keys()]
    .slice(0, 5000)
    .map((full) => full.replace(/^refs\/(heads|tags)\//, ""));
  const near = closest(name, shortNames);
  return new PackvaultError("not-found", `the source has no ref that matches "${printable(name)}"`, {
    remedy: near ? `Did you mean ${printable(near)}?` : "Check the name with git ls-remote.",
  });
}
