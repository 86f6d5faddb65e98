/** Restores the rules that protect branches. One that the destination has under the same name is left as it is. */
import type { RestoreContext } from "./context.ts";

const folders = ["protections", "rulesets"] as const;

/** With `obstacle`, which says why they must wait, the rules that are absent are only reported. */
export async function restoreProtections(
  context: RestoreContext,
  obstacle: string | undefined,
): Promise<void> {
  const { archived, writer, receiver, ledger } = context;
  for (const folder of folders) {
    for (const { json } of await archived.members(folder)) {
      const protection = archived.converter.protection(json, folder);
      const rules = writer.fitProtection(protection);
      if (rules.length === 0)
        ledger.gap("omitted", `protection ${protection.name}`, "the forge has no such rule");
      for (const rule of rules) {
        const what = `protection ${rule.name}`;
        await ledger.orGap(what, async () => {
          const found = await writer.findProtection(rule);
          if (found === "present" || (found === "default" && receiver.isOriginal))
            return ledger.found("protections", rule.name);
          if (obstacle) return ledger.gap("withheld", what, obstacle);
          const lost = [
            ...rule.lost,
            ...(await ledger.create("protections", rule.name, () => writer.protect(rule))),
          ];
          if (lost.length > 0) ledger.gap("omitted", what, `it is set without ${lost.join("; ")}`);
        });
      }
    }
  }
}
