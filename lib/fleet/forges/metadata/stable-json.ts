/** Turns a forge's JSON into the text that is stored: the same for the same facts, and free of secrets. No I/O. */

/** The fields that are kept of what JSON only refers to. The rest belongs to that other thing, and changes with it. */
const accountFields = ["id", "login", "username", "type"];
const referenceFields = new Map([
  ["repo", ["id", "full_name"]],
  ["repository", ["id", "full_name"]],
  ["milestone", ["id", "iid", "number", "title"]],
  ["milestones", ["id", "iid", "title"]],
  ["epic", ["id", "iid", "title"]],
  ["iteration", ["id", "iid", "title"]],
  ["commit", ["id", "sha"]],
  ["performed_via_github_app", ["id", "slug"]],
  ["apps", ["id", "slug"]],
  ["teams", ["id", "slug"]],
  ["requested_teams", ["id", "slug"]],
]);

const secretField = /(^|_)(token|secret|password)$/;
const textField = /^(body|description|title|name|diff_hunk)$/;
/** The query parameters that sign a link. Outside of what people write, so do `token` and the like. */
const signature = /^(jwt|sig|signature|x-(amz|goog)-(signature|credential|security-token))=/i;
const tokenParameter = /^(\w+_)?token=/i;
/** Lists of names whose order means nothing. */
const unorderedField = /^labels$|_(usernames?|teams)$/;

/**
 * Returns JSON with sorted fields and lists. `kind` starts the paths that `volatile` is tested on, and `hide` masks the
 * token in a text.
 */
export function stableJson(
  json: unknown,
  kind: string,
  volatile: RegExp,
  hide: (text: string) => string,
): unknown {
  const convert = (value: unknown, path: string, field: string): unknown => {
    if (typeof value === "string") return withoutSignatures(hide(value), textField.test(field));
    if (typeof value !== "object" || value === null) return value;
    if (Array.isArray(value)) {
      const members = value.map((member) => convert(member, path, field));
      return sorted(members, field);
    }
    const isAccount = "avatar_url" in value && ("login" in value || "username" in value);
    const kept = referenceFields.get(field) ?? (isAccount ? accountFields : undefined);
    const entries = Object.entries(value)
      .filter(
        ([name, child]) =>
          (kept?.includes(name) ?? true) && !(typeof child === "string" && secretField.test(name)),
      )
      .filter(([name]) => !volatile.test(`${path}.${name}`))
      .sort(([a], [b]) => (a < b ? -1 : 1));
    return Object.fromEntries(
      entries.map(([name, child]) => [name, convert(child, `${path}.${name}`, name)]),
    );
  };
  return convert(json, kind, "");
}

export function encodeJson(json: unknown): Buffer {
  return Buffer.from(`${JSON.stringify(json, null, 2)}\n`);
}

function sorted(members: unknown[], field: string): unknown[] {
  if (unorderedField.test(field) && members.every((member) => typeof member === "string"))
    return members.sort();
  const idOf = (member: unknown): unknown => (member as { id?: unknown } | null)?.id;
  if (!members.every((member) => typeof idOf(member) === "number")) return members;
  return members.sort((a, b) => Number(idOf(a)) - Number(idOf(b)));
}

/** Removes the whole query from each signed link, and the password from a field that is a link. */
function withoutSignatures(given: string, isWritten: boolean): string {
  const text = isWritten ? given : given.replace(/^(\w+:\/\/)[^/?#\s]*@/, "$1");
  if (!text.includes("=")) return text;
  return text.replace(/https?:\/\/[^\s"'<>()[\]`]+/g, (link) => {
    const [, address, query] = /^([^?]*)\?([^#]*)/.exec(link) ?? [];
    if (!address || !query) return link;
    const hasTokens = !isWritten || /^https:\/\/[\w.-]+\.githubusercontent\.com\//.test(address);
    const isSigned = query
      .split(/&(?:amp;)?/)
      .some((parameter) => signature.test(parameter) || (hasTokens && tokenParameter.test(parameter)));
    return isSigned ? address + link.slice(address.length + 1 + query.length) : link;
  });
}
