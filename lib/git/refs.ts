import type { Oid } from "./object-id.ts";
import type { RefName } from "./ref-name.ts";

export interface Ref {
  id: Oid;
  /** What an annotated tag finally points at. */
  peeled?: Oid;
}

export type Refs = Map<RefName, Ref>;

/** HEAD names a branch, which may be unborn, or is detached at an id. */
export type Head = { target: RefName } | { id: Oid };

/** The branch that HEAD names. Undefined if it is detached or unknown. */
export function headTarget(head: Head | null | undefined): RefName | undefined {
  return head && "target" in head ? head.target : undefined;
}

/** The id that HEAD stands at. Undefined if its branch is unborn, or it is unknown. */
export function resolveHead(head: Head | null, refs: Refs): Oid | undefined {
  return head ? ("id" in head ? head.id : refs.get(head.target)?.id) : undefined;
}
