/** Says how to write the references in old text now. No I/O. */
import type { ForgeWriter } from "../../forges/admin/metadata/writer.ts";
import type { AboutForge, ItemName } from "../../forges/metadata/layout.ts";
import { fullNameOf, pathOf } from "../host.ts";
import type { Entry } from "./entries.ts";
import { joiner, type Referring } from "./escape.ts";
import { referenceTo } from "./wording.ts";

/** The path of an issue or pull request on any forge, up to its number. The group is the first name in it. */
const itemPath = /^\/([^/]+)\/[^?#]+?\/(?:issues|pulls?|merge_requests)\/\d+/;

export class References {
  private readonly origin: string;
  private readonly oldPath: string;
  /** The top-level owner, if the repository is restored under its old path. */
  private readonly ownOwner: string | undefined;

  /** `entries` has the archived items by their references, and `url` is the repository that is written to. */
  constructor(
    private readonly about: Pick<AboutForge, "forge" | "repository">,
    private readonly entries: Map<string, Entry>,
    private readonly forge: ForgeWriter,
    url: string,
  ) {
    this.origin = new URL(url).origin;
    this.oldPath = fullNameOf(pathOf(about.repository));
    this.ownOwner = fullNameOf(pathOf(url)) === this.oldPath ? this.oldPath.split("/")[0] : undefined;
  }

  /** `placeOf` returns where an archived item is on the forge, if it is there. */
  given(placeOf: (entry: Entry) => ItemName | undefined): Referring {
    const reference: Referring["reference"] = (sign, number) => this.toItem(sign, number, placeOf);
    return {
      reference,
      crossReference: (path, sign, number) => {
        if (path.toLowerCase() === this.oldPath) return reference(sign, number);
        return `${path}${sign}${this.isOwn(path.split("/")[0]!) ? "" : joiner}${number}`;
      },
      address: (url) => {
        const owner = itemPath.exec(
          url.startsWith(`${this.origin}/`) ? url.slice(this.origin.length) : url,
        )?.[1];
        return owner === undefined || this.isOwn(owner) ? url : (this.forge.withoutBacklink?.(url) ?? url);
      },
    };
  }

  /** A reference that would lead to another item leads nowhere. */
  private toItem(sign: string, number: number, placeOf: (entry: Entry) => ItemName | undefined): string {
    const { forge: oldForge } = this.about;
    // `!2` names a merge request on GitLab, a pull request on Gitea, and nothing on GitHub.
    const target = this.entries.get((oldForge === "gitea" ? "#" : sign) + number);
    const place = target && placeOf(target);
    if (place && (place.folder !== "issues" || place.number !== number)) return referenceTo(place);
    // Merge requests take the numbers after the last issue.
    if (!target && oldForge === "gitlab" && this.forge.hasSharedNumbers) return sign + joiner + number;
    if (sign === "#" || (oldForge !== "gitlab" && this.forge.hasSharedNumbers)) return sign + number;
    return place || target?.folder === "issues" ? `#${number}` : `!${joiner}${number}`;
  }

  /** A forge notes each reference on the item that it leads to. Only the repositories of its own owner may get such notes. */
  private isOwn(owner: string): boolean {
    return owner.toLowerCase() === this.ownOwner;
  }
}
