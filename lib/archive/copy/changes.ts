/** Works out what the copy's log says for each entry of the original. No I/O. */
import type { Oid } from "../../git/object-id.ts";
import { isSameHead, type Refs } from "../../git/refs.ts";
import { snapshotNumberOf } from "../log/copied.ts";
import type { Change, RefUpdate } from "../log/format.ts";
import { loggedRefs } from "../log/interim.ts";
import { amended, type State } from "../log/state.ts";
import { movedRefs, type NextView, type OriginalEntry } from "./original-entries.ts";

/** Makes the changes for one list of entries. It must be given each of them, in order. */
export class CopiedChanges {
  /** The refs of the last snapshot so far that restores. */
  private readonly refs: Refs = new Map();
  /** What each annotated tag finally points at. Undoing the log does not give that. */
  private readonly peeled = new Map<Oid, Oid>();

  constructor(
    private readonly original: State,
    copy: State,
    entries: readonly OriginalEntry[],
  ) {
    for (const { id, peeled } of [...original.refs.values(), ...copy.refs.values()])
      if (peeled) this.peeled.set(id, peeled);
    for (const { new: id, peeled } of entries.flatMap(({ entry }) => Object.values(entry?.refs ?? {})))
      if (id && peeled) this.peeled.set(id, peeled);
  }

  /** Returns the change that follows `base` in the copy. The commits in `cut` stay shallow, since it lacks their parents. */
  next(base: State, found: OriginalEntry, cut: readonly Oid[]): Change {
    const { original } = this;
    const { number, sha256, entry, view } = found;
    const shallow = shallowChange(original, base, amended(view?.shallow ?? base.shallow, cut, []));
    if (!found.isSnapshot) return { kind: "copy", copied: { entry: number, sha256 }, ...shallow };
    const shown = snapshotNumberOf(original, number);
    const copied = { entry: number, sha256, ...(shown !== number && { number: shown }) };
    const { push, interim, outOfOrder, dropped, unserved, reports, deepened, submodules } = entry ?? {};
    // The entry keeps a time from leading to an earlier snapshot. As an interim one, it leaves the latest as it is.
    if (!view)
      return {
        kind: "snapshot",
        copied: { ...copied, absent: true },
        interim: true,
        push,
        outOfOrder,
        ...shallow,
      };
    return {
      kind: "snapshot",
      copied,
      ...{ push, interim, outOfOrder, dropped, unserved, reports, deepened },
      removedFiles: entry?.removedFiles,
      replacesEarlier: entry?.replacesEarlier,
      refs: this.refUpdates(base, view, entry?.refs ?? {}, interim),
      head: isSameHead(base.head, view.head) ? undefined : { old: base.head, new: view.head },
      submodules: number === original.snapshot?.number ? original.submodules : submodules,
      ...shallow,
    };
  }

  /** Returns the updates that give the copy the refs of `view`. Only those in `reported` are listed as changes. */
  private refUpdates(
    base: State,
    view: NextView,
    reported: Record<string, RefUpdate>,
    isInterim = false,
  ): Change["refs"] {
    for (const [name, id] of view.moved) {
      if (id) this.refs.set(name, { id });
      else this.refs.delete(name);
    }
    const logged = loggedRefs(base);
    // These are the refs that the entry would have if it named none.
    const unnamed =
      isInterim && base.interim
        ? loggedRefs({ refs: base.refs, interim: { ...base.interim, outOfOrder: undefined } })
        : base.refs;
    const names = new Set([...movedRefs(unnamed, this.refs).keys(), ...Object.keys(reported)]);
    return Object.fromEntries(
      Array.from(names, (name): [string, RefUpdate] => {
        const [old, id] = [logged.get(name)?.id ?? null, this.refs.get(name)?.id ?? null];
        const values = { old, new: id, peeled: id ? this.peeled.get(id) : undefined };
        const update = reported[name];
        if (!update || update.silent) return [name, { ...values, silent: true }];
        const { before = update.old } = update;
        return [name, { ...update, ...values, before: before === old ? undefined : before }];
      }),
    );
  }
}

function shallowChange(
  original: State,
  base: State,
  shallow: Oid[],
): Pick<Change, "shallow" | "shallowSource"> {
  const [added, removed] = [amended(shallow, [], base.shallow), amended(base.shallow, [], shallow)];
  const isShallow = new Set(shallow);
  const shallowSource = amended(base.shallowSource, original.shallowSource, []).filter((id) =>
    isShallow.has(id),
  );
  return {
    ...(added.length + removed.length > 0 && { shallow: { added, removed } }),
    ...(shallowSource.join() !== base.shallowSource.join() && { shallowSource }),
  };
}
