/** Builds a `Listing` from the refs that a server advertises, and validates their names and ids. */
import { PackvaultError } from "../base/errors.ts";
import type { Report } from "../base/events.ts";
import { limitError, type Limits } from "../base/limits.ts";
import { count, printable } from "../base/text.ts";
import { isOid, zeroOid, type ObjectFormat, type Oid } from "../git/object-id.ts";
import { isValidRefName, type RefName } from "../git/ref-name.ts";
import type { Head, Ref, Refs } from "../git/refs.ts";
import type { Listing } from "./remote.ts";

const maxWarnings = 10;
const peeledSuffix = "^{}";

/** Collects advertised refs, for any protocol. A ref with an invalid name or a zero id is skipped with a warning. */
export class ListingBuilder {
  private readonly refs: Refs = new Map();
  private readonly zeroId: Oid;
  private headId?: Oid;
  private skipped = 0;
  private readonly knownNames: Iterator<RefName, undefined> | undefined;
  private knownName: RefName | undefined = "";

  constructor(
    private readonly objectFormat: ObjectFormat,
    private readonly context: { limits: Limits; report?: Report },
    private readonly known?: Refs,
  ) {
    this.zeroId = zeroOid(objectFormat);
    this.knownNames = known?.keys();
  }

  /** Adds one ref. `name` may also be HEAD, or `<tag>^{}` to give the peeled id of a tag that was added earlier. */
  add(name: RefName, advertisedId: string): void {
    const id = checkedId(advertisedId, this.objectFormat);
    if (name.endsWith(peeledSuffix)) {
      const tagName = name.slice(0, -peeledSuffix.length);
      const tag = this.refs.get(tagName);
      if (tag) this.refs.set(tagName, this.refOf(tagName, tag.id, id));
    } else if (id === this.zeroId) this.skip(name, "it points at nothing");
    else if (name === "HEAD") this.headId = id;
    else if (isValidRefName(name)) this.refs.set(this.nameOf(name), this.refOf(name, id));
    else this.skip(name, "its name is not valid");

    const { limits } = this.context;
    if (this.refs.size + this.skipped > limits.maxRefs) {
      throw limitError("maxRefs", limits, "the number of refs that the source advertises");
    }
  }

  idOf(name: RefName): Oid | undefined {
    return this.refs.get(name)?.id;
  }

  /**
   * Returns the listing. `headTarget` is the branch that the server says HEAD points at. If the server named none,
   * pass "guess" to look for a branch at HEAD's id, or "detached".
   */
  finish(headTarget: RefName | "guess" | "detached"): Omit<Listing, "canFilter" | "canDeepen"> {
    if (this.skipped > maxWarnings) this.warn(`skipped ${count(this.skipped - maxWarnings, "more ref")}`);
    const { objectFormat, refs, headId } = this;
    const head = this.head(headTarget);
    return { objectFormat, refs, ...(head && { head }), ...(headId && { headId }) };
  }

  /**
   * Returns the known refs' own string for a name, so that it is in memory only once. Servers list refs in order, and
   * most known refs are in that order too, so one pass over them finds nearly all.
   */
  private nameOf(name: RefName): RefName {
    while (this.knownName !== undefined && this.knownName < name)
      this.knownName = this.knownNames?.next().value;
    return this.knownName === name ? this.knownName : flatCopy(name);
  }

  /** Returns the known ref if it has this value, so that an unchanged ref is in memory only once. */
  private refOf(name: RefName, id: Oid, peeled?: Oid): Ref {
    const known = this.known?.get(name);
    if (known?.id === id && known.peeled === peeled) return known;
    return peeled ? { id: flatCopy(id), peeled: flatCopy(peeled) } : { id: flatCopy(id) };
  }

  private head(target: string): Head | undefined {
    if (isValidRefName(target)) return { target };
    const id = this.headId;
    if (!id) return undefined;
    if (target === "detached") return { id };
    // Guess as git does: master if it is at HEAD's id, or else the first branch that is.
    const branch = ["refs/heads/master", ...this.refs.keys()].find(
      (name) => name.startsWith("refs/heads/") && this.refs.get(name)?.id === id,
    );
    return branch ? { target: branch } : { id };
  }

  private skip(name: RefName, reason: string): void {
    if (++this.skipped <= maxWarnings) this.warn(`skipped the ref "${printable(name, 200)}": ${reason}`);
  }

  private warn(message: string): void {
    this.context.report?.({ kind: "warning", message });
  }
}

/**
 * Copies a string, to save memory. V8 stores a substring as a view that keeps the whole line alive, which costs
 * more than copies of the ref's name and id.
 */
function flatCopy(text: string): string {
  return [text.slice(0, 1), text.slice(1)].join("");
}

/** Returns an id from the server in lower case. Throws a `protocol` error if it is malformed. */
export function checkedId(text: string, format: ObjectFormat): Oid {
  const id = text.toLowerCase();
  if (isOid(id, format)) return id;
  throw new PackvaultError("protocol", `the server sent "${printable(text, 80)}" in place of a ${format} id`);
}
