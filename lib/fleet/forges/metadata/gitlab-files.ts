/**
 * Finds the release files and attachments that GitLab's JSON links to. The token goes with each download, so only the
 * project's own files are taken, and from text, which anyone can write, only its uploads.
 */
import { sha256 } from "../../../git/object-id.ts";
import { textAt } from "../json.ts";
import { distinctFiles, fileNameOf, hasDotSegment, linksIn, listAt } from "./common.ts";
import type { ForgeFile, ForgePlace } from "./reader.ts";

/** Returns the rest of a link's path after the first of `prefixes` that it starts with, or "". */
function pathBelow(link: string, { web }: ForgePlace, ...prefixes: string[]): string {
  if (!URL.canParse(link, web)) return "";
  const { origin, pathname } = new URL(link, web);
  const url = origin + pathname;
  const prefix = prefixes.find((each) => url.toLowerCase().startsWith(`${each.toLowerCase()}/`));
  return prefix === undefined || hasDotSegment(pathname) ? "" : url.slice(prefix.length);
}

function uploadUrlOf(link: string, place: ForgePlace): string | undefined {
  const { origin, pathname } = new URL(place.web);
  // Where GitLab is served from a folder, its own path starts the project's.
  const folder = new URL(place.base).pathname.replace(/\/api\/v4$/, "");
  const path = pathBelow(link, place, origin + pathname, `${origin}${folder}/-/project/${place.id}`, origin);
  return /^\/uploads\/[0-9a-f]{10,32}\/[^/]+$/.test(path) ? place.api + path : undefined;
}

/** Returns where to download a release's link to a generic package's file or a job's artifacts. */
function builtUrlOf(link: string, place: ForgePlace): string | undefined {
  const { web, base, api, id } = place;
  const inApi = pathBelow(link, place, api, `${base}/projects/${id}`);
  if (/^\/(packages\/generic\/|jobs\/\d+\/artifacts(\/|$))/.test(inApi)) return api + inApi;
  const onWeb = pathBelow(link, place, web);
  // The API has no path for a package's file by its id alone. In a private project, this becomes a gap.
  if (/^\/-\/package_files\/\d+\/download$/.test(onWeb)) return web + onWeb;
  const [, job, file = ""] =
    /^\/-(\/jobs\/\d+\/artifacts)\/(?:download|(?:raw|file)(\/.+))$/.exec(onWeb) ?? [];
  return job && api + job + file;
}

export function gitlabFiles(json: unknown, place: ForgePlace): ForgeFile[] {
  const fileAt = (url: string | undefined, link: string, name?: string): ForgeFile[] => {
    if (!url) return [];
    // The key leaves the project's name out, so that it outlasts a rename.
    const key = sha256(url.slice((url.startsWith(place.api) ? place.api : place.web).length)).slice(0, 12);
    return [{ key, name: name ?? fileNameOf(url), isListed: name !== undefined, links: [link], url }];
  };
  const listed = listAt(json, "assets.links").flatMap((asset) => {
    const link = textAt(asset, "url") ?? "";
    return fileAt(uploadUrlOf(link, place) ?? builtUrlOf(link, place), link, textAt(asset, "name") ?? "file");
  });
  const texts = [textAt(json, "description"), ...listAt(json, "notes").map((note) => textAt(note, "body"))];
  const linked = texts.flatMap(linksIn).flatMap((link) => fileAt(uploadUrlOf(link, place), link));
  return distinctFiles([...listed, ...linked]);
}
