/**
 * The issues, pull requests and releases of one repository on a stand-in, in no forge's own format. Each `add` returns
 * what it has added, for `edit` and `remove`. With `quietly`, a change leaves every `updated_at` as it is.
 */
import { randomUUID } from "node:crypto";

type Quietly = { quietly?: boolean };

export class Tracker {
  /** By number. On GitHub, `pulls` is the same map as `issues`. */
  readonly issues = new Map();
  readonly pulls;
  readonly labels = [];
  readonly milestones = [];
  readonly releases = [];
  /** Each has `name`, and `rules` in the forge's own format. */
  readonly protections = [];
  readonly rulesets = [];
  /** Each has `key`, `name` and `bytes`. */
  readonly attachments = [];
  readonly packages = [];
  /** Set one to false to turn the feature off, or on GitLab to "private" to show it only to members. */
  readonly has: Record<string, boolean | "private"> = { issues: true, pulls: true };
  /** The highest numbers so far. A deleted number is not given again. */
  readonly last = { issue: 0, pull: 0, milestone: 0 };
  private readonly sortedLists = new Map();

  constructor(
    readonly forge,
    readonly hosted,
  ) {
    this.pulls = forge.kind === "github" ? this.issues : new Map();
  }

  /** Takes `title`, `body`, `author`, `state` ("open" or "closed"), `labels`, `milestone`, `assignees` and `isLocked`. */
  addIssue(fields = {}) {
    return this.addItem("issue", fields);
  }

  /** Also takes the branches `head` and `base`, `isDraft`, `isMerged`, and `fork` with another repository's path. */
  addPull({ head = "topic", base = "main", ...fields } = {}) {
    const [headSha, baseSha] = [head, base].map(
      (branch) => this.tipOf(`refs/heads/${branch}`) ?? "1".repeat(40),
    );
    const state = fields.isMerged ? "closed" : "open";
    return this.addItem("pull", { head, base, headSha, baseSha, state, ...fields });
  }

  /** Takes `body` and `author`. On GitLab also `isSystem`, `isInternal`, and `replyTo` with a comment. */
  addComment(item, fields = {}, options?: Quietly) {
    return this.addPart("comment", item, item.comments, fields, options);
  }

  /** Takes `state` ("APPROVED", "CHANGES_REQUESTED", "COMMENTED" or "PENDING"), `body` and `author`. */
  addReview(pull, fields = {}, options?: Quietly) {
    return this.addPart("review", pull, pull.reviews, { state: "APPROVED", ...fields }, options);
  }

  /** Takes `path`, `line`, `body`, `author`, `review` and `replyTo`. */
  addReviewComment(pull, fields = {}, options?: Quietly) {
    const all = { path: "README.md", line: 1, ...fields };
    return this.addPart("reviewComment", pull, pull.reviewComments, all, options);
  }

  /** Takes `name`, `color` (without "#") and `description`. */
  addLabel(fields = {}) {
    return this.addTo(this.labels, "label", { name: "bug", color: "d73a4a", description: null, ...fields });
  }

  /** Takes `title`, `description`, `state` and `dueOn` ("2026-03-01"). */
  addMilestone(fields = {}) {
    const number = ++this.last.milestone;
    const defaults = { number, title: `Milestone ${number}`, description: null, state: "open", dueOn: null };
    return this.addTo(this.milestones, "milestone", { ...defaults, ...fields });
  }

  /** Takes `tag`, `name`, `body`, `isDraft`, `isPrerelease`, and `files` with the content for each name. */
  addRelease({ files = {}, tag = `v${this.releases.length + 1}`, ...fields } = {}) {
    const release = this.addTo(this.releases, "release", { tag, name: tag, body: "", files: [], ...fields });
    for (const [name, bytes] of Object.entries(files)) this.addFile(release, name, bytes);
    return release;
  }

  /** On GitLab, the file is a generic package that the release links to. */
  addFile(release, name: string, content: string | Buffer) {
    const file = this.addTo(release.files, "file", { name, bytes: Buffer.from(content), downloads: 0 });
    file.packagePath = ["release", release.tag.replace(/[^\w.+-]/g, "-"), name]
      .map(encodeURIComponent)
      .join("/");
    this.packages.push(file);
    return file;
  }

  /** Only GitLab's releases have links. */
  addLink(release, name: string, url: string) {
    return this.addTo(release.files, "file", { name, url });
  }

  /** Stores an attachment, and returns the link to put in a text. */
  attach(name: string, content: string | Buffer) {
    const attachment = this.addTo(this.attachments, "attachment", {
      key: randomUUID(),
      name,
      bytes: Buffer.from(content),
    });
    return this.forge.dialect.linkTo(attachment, this.forge);
  }

  /** `rules` are fields of the forge's own JSON. */
  protect(name = "main", rules = {}) {
    return this.addTo(this.protections, "protection", { name, rules });
  }

  /** Only GitHub has these. */
  addRuleset(name = "Default", rules = {}) {
    return this.addTo(this.rulesets, "ruleset", { name, rules });
  }

  /** With `quietly: "item"`, the time of a comment moves, and that of its item does not. */
  edit(thing, fields, { quietly }: { quietly?: boolean | "item" } = {}) {
    Object.assign(thing, fields);
    const ms = this.changed();
    if (fields.state) thing.closedMs = fields.state === "closed" ? ms : undefined;
    if (quietly !== true) thing.updatedMs = ms;
    if (!quietly && thing.item) thing.item.updatedMs = ms;
    return thing;
  }

  remove(thing, { quietly }: Quietly = {}) {
    const ms = this.changed();
    if (thing.list) thing.list.splice(thing.list.indexOf(thing), 1);
    else (thing.type === "pull" ? this.pulls : this.issues).delete(thing.number);
    if (!quietly && thing.item) thing.item.updatedMs = ms;
    if (thing.type === "label" || thing.type === "milestone") {
      for (const item of this.items) {
        item.labels = item.labels.filter((label) => label !== thing);
        if (item.milestone === thing) item.milestone = undefined;
      }
    }
  }

  /** All issues and pull requests. */
  get items() {
    return [...new Set([...this.issues.values(), ...this.pulls.values()])];
  }

  /** Returns the commit that a ref names, if it exists. */
  tipOf(ref: string) {
    const lines = this.hosted.git.git("for-each-ref", "--format=%(refname) %(objectname)", ref).split("\n");
    return lines.find((line) => line.startsWith(`${ref} `))?.slice(ref.length + 1);
  }

  /** Returns `collect()` in the order of a field. It is kept under `name` until the next change, so pages are cheap. */
  sorted(name: string, field: string, collect: () => object[]) {
    const key = `${name} ${field}`;
    if (!this.sortedLists.has(key))
      this.sortedLists.set(
        key,
        collect().sort((a, b) => a[field] - b[field] || a.id - b.id),
      );
    return this.sortedLists.get(key);
  }

  private changed() {
    this.sortedLists.clear();
    return this.forge.tick();
  }

  private make(type: string, fields) {
    const ms = this.changed();
    const closedMs = fields.state === "closed" ? ms : undefined;
    return {
      type,
      id: this.forge.nextId(),
      author: "alice",
      createdMs: ms,
      updatedMs: ms,
      closedMs,
      ...fields,
    };
  }

  private addTo(list: object[], type: string, fields) {
    // `list` and `item` are not enumerable, which keeps a failed test's output short.
    const thing = Object.defineProperty(this.make(type, fields), "list", { value: list });
    list.push(thing);
    return thing;
  }

  private addItem(type: "issue" | "pull", fields) {
    const counter = this.forge.kind === "github" ? "issue" : type;
    const number = fields.number ?? this.last[counter] + 1;
    this.last[counter] = Math.max(this.last[counter], number);
    const item = this.make(type, {
      ...{ number, title: `Item ${number}`, body: `Text of ${number}`, state: "open", isLocked: false },
      ...{ labels: [], assignees: [], comments: [], reviews: [], reviewComments: [] },
      ...fields,
    });
    (type === "pull" ? this.pulls : this.issues).set(number, item);
    return item;
  }

  private addPart(type: string, item, list: object[], fields, { quietly }: Quietly = {}) {
    const part = this.addTo(list, type, { author: "bob", body: `A ${type} on ${item.number}`, ...fields });
    if (!quietly) item.updatedMs = Math.max(item.updatedMs, part.updatedMs);
    return Object.defineProperty(part, "item", { value: item });
  }
}
