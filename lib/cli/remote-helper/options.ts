/** The options that git sets in a remote helper. */
import type { ServeRequest } from "../../archive/serve/request.ts";
import { PackvaultError } from "../../base/errors.ts";
import type { Oid } from "../../git/object-id.ts";
import { infiniteDepth } from "../../remote/remote.ts";
import type { Verbosity } from "../progress.ts";

const flags = new Set([
  "check-connectivity",
  "cloning",
  "deepen-relative",
  "followtags",
  "object-format",
  "progress",
  "update-shallow",
]);
/** Options that are refused, with git's flag for each. If told `unsupported`, a clone would go on without them. */
const refused = new Map([
  ["deepen-since", "--shallow-since"],
  ["deepen-not", "--shallow-exclude"],
]);

export class HelperOptions implements Verbosity {
  private readonly values = new Map<string, string>();

  /** Sets an option, and returns the answer for git. */
  set(name: string, value: string): "ok" | "unsupported" {
    const isNumber = (name === "depth" || name === "verbosity") && /^\d+$/.test(value);
    if (!isNumber && !flags.has(name) && !refused.has(name) && name !== "filter") return "unsupported";
    this.values.set(name, value);
    return "ok";
  }

  /** Whether an option is on. Git before 2.45 sends `object-format` without a value. */
  isSet(name: string): boolean {
    return this.values.has(name) && this.values.get(name) !== "false";
  }

  get quiet(): boolean {
    return this.values.get("verbosity") === "0" && !this.progress;
  }

  get verbose(): boolean {
    return Number(this.values.get("verbosity")) > 1;
  }

  get progress(): boolean {
    return this.isSet("progress");
  }

  /** Returns the fetch of `wants` with these options. Throws if one of them is refused. */
  requestFor(wants: Oid[]): Omit<ServeRequest, "exact"> {
    for (const [name, flag] of refused) {
      if (!this.isSet(name)) continue;
      throw new PackvaultError("unsupported", `${flag} does not work with an archive`, {
        remedy: "Use --depth, or fetch the whole history.",
      });
    }
    const depth = Number(this.values.get("depth")) || undefined;
    return {
      wants,
      cloning: this.isSet("cloning"),
      followTags: this.isSet("followtags"),
      depth: depth === infiniteDepth ? Infinity : depth,
      deepenRelative: depth !== undefined && (depth === infiniteDepth || this.isSet("deepen-relative")),
    };
  }
}
