/** The interface that turns one kind of forge's JSON into the shared model. It takes stored and live JSON alike. No I/O. */
import type { ItemFolder, ListFolder, PartKind } from "../../metadata/layout.ts";
import type { ItemParts } from "../../metadata/reader.ts";
import type { Comment, Item, Label, Milestone, Protection, Release } from "./model.ts";

/** Files are not its job: the reader's `filesOf` finds them. No method throws for a field that is missing. */
export interface MetadataConverter {
  /** `parts` has the item's `pull`, if that is stored. */
  item(json: unknown, folder: ItemFolder, parts: ItemParts): Item;
  /** Returns what people wrote in one of an item's parts, in order. Events and requests for a review give nothing. */
  comments(json: unknown, kind: PartKind): Comment[];
  label(json: unknown): Label;
  milestone(json: unknown): Milestone;
  release(json: unknown): Release;
  /** `folder` is `protections` or `rulesets`. */
  protection(json: unknown, folder: ListFolder): Protection;
}
