/** A writer that reads from the forge and only pretends to write, so that a dry run takes the decisions of a real one. */
import { hasCode } from "../../../base/errors.ts";
import type { Item } from "../../forges/admin/metadata/model.ts";
import type {
  Feature,
  LiveFile,
  LiveItem,
  NewItem,
  RepositoryWriter,
} from "../../forges/admin/metadata/writer.ts";
import type { UploadSource } from "../../forges/upload.ts";
import type { ItemFolder } from "../../forges/metadata/layout.ts";
import { referenceTo } from "./wording.ts";

/** `isAbsent` says that the repository does not exist yet, so that there is nothing to read. */
export function dryWriter(
  real: RepositoryWriter,
  pullFolder: ItemFolder,
  isAbsent: boolean,
): RepositoryWriter {
  const turnedOn = new Set<Feature>();
  const highest = { issues: 0, "merge-requests": 0 };
  /** The items that were created and are not finished. */
  const begun = new Map<string, LiveItem>();
  const create = (
    folder: ItemFolder,
    { milestone, ...item }: NewItem,
    pull?: Item["pull"],
    chosen?: number,
  ): LiveItem => {
    const number = chosen ?? highest[folder] + 1;
    highest[folder] = Math.max(highest[folder], number);
    const live = {
      ...item,
      id: "",
      folder,
      number,
      pull,
      milestone: milestone?.title,
      isOpen: true,
      assignees: [],
      files: [],
    };
    begun.set(referenceTo(live), live);
    return live;
  };
  const upload = ({ name, size }: UploadSource): Promise<LiveFile> =>
    Promise.resolve({ name, size, url: name });
  async function* read<T>(list: () => AsyncIterable<T>, isHidden = false): AsyncIterable<T> {
    if (!isAbsent && !isHidden) yield* list();
  }
  /** A forge may refuse to list what belongs to a feature that is really still off. */
  async function* readIfShown<T>(list: () => AsyncIterable<T>): AsyncIterable<T> {
    try {
      yield* read(list);
    } catch (error) {
      if (turnedOn.size === 0 || !hasCode(error, "not-found", "auth")) throw error;
    }
  }

  return {
    async describe() {
      const all = { features: { issues: true, pulls: true, releases: true }, choosesNumbers: false };
      const { features, choosesNumbers } = isAbsent ? all : await real.describe();
      for (const feature of turnedOn) features[feature] = true;
      return { features, choosesNumbers };
    },
    setFeature: async (feature) => void turnedOn.add(feature),
    isTrusted: (login) => real.isTrusted(login),
    labels: () => readIfShown(() => real.labels()),
    fitLabel: (label) => real.fitLabel(label),
    createLabel: async (label) => ({ ...label, id: "" }),
    milestones: () => readIfShown(() => real.milestones()),
    createMilestone: async (milestone) => ({ ...milestone, id: "" }),
    async *items(folder) {
      for await (const item of readIfShown(() => real.items(folder))) {
        highest[folder] = Math.max(highest[folder], item.number);
        yield item;
      }
    },
    item: async (name) => begun.get(referenceTo(name)) ?? real.item(name),
    createIssue: async ({ number, ...issue }) => create("issues", issue, undefined, number),
    createPull: async (pull) =>
      create(pullFolder, pull, { ...pull, isHeadOwn: true, isMerged: false, reviewers: [] }),
    async finishItem(item, { body, closes, locks, labels = item.labels, milestone }) {
      begun.delete(referenceTo(item));
      const isOpen = item.isOpen && !closes;
      return {
        ...item,
        body,
        labels,
        isOpen,
        isLocked: locks,
        milestone: milestone?.title ?? item.milestone,
      };
    },
    comments: (item) => read(() => real.comments(item), begun.has(referenceTo(item))),
    createComment: async (_item, body) => ({ id: "", body, files: [] }),
    editComment: async () => {},
    attach: real.attach && ((_item, _comment, file) => upload(file)),
    releases: () => readIfShown(() => real.releases()),
    createRelease: async (release) => ({ ...release, id: "", links: [], files: [] }),
    fitFileName: real.fitFileName?.bind(real),
    addReleaseFile: (_release, file) => upload(file),
    finishRelease: async (release, wanted) => ({ ...release, ...wanted }),
    fitProtection: (protection) => real.fitProtection(protection),
    findProtection: async (rule) => (isAbsent ? "absent" : real.findProtection(rule)),
    protect: async () => [],
  };
}
