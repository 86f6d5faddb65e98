/** Finds the release files and attachments that GitHub's JSON lists or links to. */
import { sha256 } from "../../../git/object-id.ts";
import { textAt, valueAt } from "../json.ts";
import { distinctFiles, fileNameOf, hasDotSegment, linksIn, listAt, numberAt } from "./common.ts";
import type { ForgeFile, ForgePlace, RepositoryApi } from "./reader.ts";

const uuid = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}";
const attachmentPath = new RegExp(
  `^/(user-attachments/(assets/${uuid}|files/\\d+/[^/]+)|storage/user/\\d+/files/${uuid})$`,
);
/** Older links start with a repository's name. */
const olderPath = new RegExp(`^(/[\\w.-]+/[\\w.-]+)/(assets/\\d+/${uuid}|files/\\d+/[^/]+)$`);
const signedImage = new RegExp(
  `^https://private-user-images\\.githubusercontent\\.com/\\d+/\\d+-(${uuid})\\.\\w+$`,
);
const publicImage =
  /^https:\/\/(user-images\.githubusercontent\.com|cloud\.githubusercontent\.com\/assets)\/\d+\//;

/**
 * Returns where to download what a link names, if that is an attachment. Anyone can write a link, and the token goes to
 * the forge's origin, so only these paths are taken there.
 */
function downloadUrlOf(link: string, { web }: ForgePlace): string | undefined {
  if (!URL.canParse(link)) return undefined;
  const [{ origin, pathname }, own] = [new URL(link), new URL(web)];
  const [url, isDotCom] = [origin + pathname, own.origin === "https://github.com"];
  if (hasDotSegment(pathname)) return undefined;
  if (origin === own.origin) {
    // On Enterprise Server, the API and raw files have paths that look like another repository's.
    const repository = olderPath.exec(pathname)?.[1]?.toLowerCase();
    const isOlder = repository && (isDotCom || repository === own.pathname.toLowerCase());
    return isOlder || attachmentPath.test(pathname) ? url : undefined;
  }
  if (!isDotCom)
    return origin === `${own.protocol}//media.${own.host}` && attachmentPath.test(`/storage${pathname}`)
      ? url
      : undefined;
  const id = signedImage.exec(url)?.[1];
  return id ? `${own.origin}/user-attachments/assets/${id}` : publicImage.test(url) ? url : undefined;
}

/** Returns what is the same in every form of link to one attachment. */
function identityOf(url: string): string {
  return new RegExp(`/(${uuid})$`).exec(url)?.[1] ?? /\/files\/(\d+)\/[^/]+$/.exec(url)?.[1] ?? url;
}

/**
 * In a private repository, GitHub refuses an attachment to a fine-grained token or an app. The text as HTML then still
 * has a signed link to each image and video.
 */
async function signedUrlOf(
  api: RepositoryApi,
  textPath: string,
  url: string,
  place: ForgePlace,
): Promise<string | undefined> {
  const rendered = await api.get(textPath, { accept: "application/vnd.github.html+json" });
  return linksIn(textAt(rendered, "body_html"))
    .find(
      (link) =>
        /\?(jwt|token)=/.test(link) && identityOf(downloadUrlOf(link, place) ?? "") === identityOf(url),
    )
    ?.replaceAll("&amp;", "&");
}

/** Returns the path at which the API has an issue, a comment, a review or a release. */
function textPathOf(json: unknown): string | undefined {
  const url = textAt(json, "url") ?? `${textAt(json, "pull_request_url")}/reviews/${numberAt(json, "id")}`;
  return /\/(issues|issues\/comments|pulls\/comments|pulls\/\d+\/reviews|releases)\/\d+$/.exec(url)?.[0];
}

export function githubFiles(json: unknown, place: ForgePlace): ForgeFile[] {
  // A pull request repeats the text of its issue, which has the files.
  if (valueAt(json, "head") !== undefined) return [];
  const listed = listAt(json, "assets")
    .filter((asset) => (textAt(asset, "state") ?? "uploaded") === "uploaded")
    .map((asset) => ({
      key: String(numberAt(asset, "id")),
      name: textAt(asset, "name") ?? "file",
      size: numberAt(asset, "size"),
      sha256: /^sha256:(.+)$/.exec(textAt(asset, "digest") ?? "")?.[1],
      isListed: true,
      links: [],
      url: `${place.api}/releases/assets/${numberAt(asset, "id")}`,
    }));
  const textPath = textPathOf(json);
  const linked = linksIn(textAt(json, "body") ?? textAt(json, "description")).flatMap((link): ForgeFile[] => {
    const url = downloadUrlOf(link, place);
    if (!url) return [];
    const key = sha256(identityOf(url)).slice(0, 12);
    const signedUrl: ForgeFile["signedUrl"] =
      textPath === undefined ? undefined : (api) => signedUrlOf(api, textPath, url, place);
    return [{ key, name: fileNameOf(url), isListed: false, links: [link], url, signedUrl }];
  });
  return distinctFiles([...listed, ...linked]);
}
