/** What a forge does with a text that is written to it: it notifies who is mentioned, and GitLab runs quick actions. */

const code = /^(`{3,}|~{3,})[^\n`]*\n[^]*?^\1$|(?<![`\\])(`+)(?!`)(?:(?!\n\n)[^])*?[^`]\2(?!`)/gm;
const actions = /^\/(close|reopen|lock|assign|label|title|move|merge|approve|confidential|shrug)\b.*\n?/gim;

export function notifyMentioned({ notified }, ...texts: (string | undefined)[]) {
  for (const text of texts)
    for (const [, name] of (text ?? "").replace(code, "").matchAll(/(?<![a-z\d`/])@([a-z\d][\w-]*)/gi))
      notified.push(name);
}

/** Runs the quick actions outside of code, and returns the text without them. Of them, only `/close` has an effect. */
export function runQuickActions({ forge, tracker }, item, text?: string) {
  let rest = text;
  for (const [line] of (text ?? "").replace(code, "code").matchAll(actions)) {
    forge.quickActions.push(line.trim());
    if (line.trim() === "/close") tracker.edit(item, { state: "closed" });
    rest = rest.replace(line, "");
  }
  return rest;
}
