/** Restores the rules that protect branches. One that the destination has under the same name is left as it is. */
import type { Protection } from "../../forges/admin/metadata/model.ts";
import type { RestoreContext } from "./context.ts";

const strictestFirst: Protection["pushers"][] = ["nobody", "some", "writers"];

/** With `obstacle`, which says why they must wait, the rules that are absent are only reported. */
export async function restoreProtections(
  context: RestoreContext,
  obstacle: string | undefined,
): Promise<void> {
  const { archived, writer, receiver, tally } = context;
  const stored: Protection[] = [];
  for (const folder of ["protections", "rulesets"] as const)
    for (const { json } of await archived.members(folder))
      stored.push(archived.converter.protection(json, folder));
  const isSameKind = archived.about.forge === receiver.forge;
  for (const protection of isSameKind ? stored : byPattern(stored, receiver.defaultBranch)) {
    const rules = writer.fitProtection(protection);
    if (rules.length === 0)
      tally.gap("omitted", `protection ${protection.name}`, "the forge has no such rule");
    for (const rule of rules) {
      const what = `protection ${rule.name}`;
      await tally.orGap(what, async () => {
        const found = await writer.findProtection(rule);
        if (found === "present" || (found === "default" && receiver.isOriginal))
          return tally.found("protections", rule.name);
        if (obstacle) return tally.gap("withheld", what, obstacle);
        const dropped = await tally.create("protections", rule.name, () => writer.protect(rule));
        const lost = new Set([...rule.lost, ...((!isSameKind && protection.others) || []), ...dropped]);
        if (lost.size > 0) tally.gap("omitted", what, `it lacks ${[...lost].join("; ")}`);
      });
    }
  }
}

/**
 * Returns one protection for each pattern, as strict as all that cover it. GitHub applies every rule that matches a branch,
 * and the other forges only one. Those without a pattern are returned as they are.
 */
function byPattern(protections: Protection[], defaultBranch: string | undefined): Protection[] {
  const merged = new Map<string, Protection>();
  const others = [];
  for (const protection of protections) {
    const patterns = [
      ...protection.patterns,
      ...(protection.coversDefault && defaultBranch ? [defaultBranch] : []),
    ];
    if (patterns.length === 0) others.push(protection);
    for (const pattern of patterns) {
      const both = strictestOf(merged.get(pattern) ?? protection, protection);
      merged.set(pattern, { ...both, name: pattern, patterns: [pattern], coversDefault: false });
    }
  }
  const all = [...merged.values()];
  const withWider = (own: Protection): Protection =>
    all
      .filter(({ name }) => own.source.forge === "github" && covers(name, own.name))
      .reduce(strictestOf, own);
  return [...all.map(withWider), ...others];
}

/** Whether a pattern matches the text of another. `*` matches no slash, and `**` anything. */
function covers(pattern: string, other: string): boolean {
  const source = pattern.replace(/\*+|[\\^$.+?()[\]{}|]/g, (sign) =>
    sign === "*" ? "(?:(?!\\*\\*)[^/])*" : sign.startsWith("*") ? ".*" : `\\${sign}`,
  );
  return new RegExp(`^${source}$`).test(other);
}

function strictestOf(a: Protection, b: Protection): Protection {
  return {
    ...a,
    pushers: strictestFirst.find((each) => each === a.pushers || each === b.pushers)!,
    allowsForcePush: a.allowsForcePush && b.allowsForcePush,
    requiredApprovals: Math.max(a.requiredApprovals, b.requiredApprovals),
    dismissesStaleApprovals: a.dismissesStaleApprovals || b.dismissesStaleApprovals,
    requiredChecks: [...new Set([...a.requiredChecks, ...b.requiredChecks])],
    requiresSignatures: a.requiresSignatures || b.requiresSignatures,
    others: [...new Set([...(a.others ?? []), ...(b.others ?? [])])],
  };
}
