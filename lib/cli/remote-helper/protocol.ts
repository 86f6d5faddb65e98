/** The messages of git's remote helper protocol. See gitremote-helpers(7). */
import type { View } from "../../archive/log/state.ts";
import { PackvaultError } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import type { ObjectFormat, Oid } from "../../git/object-id.ts";
import { compareRefNames, encodeRefName } from "../../git/ref-name.ts";
import { resolveHead } from "../../git/refs.ts";

/** `push` is offered so that git asks, and the helper can say why it refuses. */
export const capabilities = "fetch\npush\noption\ncheck-connectivity\nobject-format\n\n";

export type HelperCommand =
  | { kind: "capabilities" | "list" | "push" }
  | { kind: "option"; name: string; value: string }
  | { kind: "fetch"; wants: Oid[] };

/** Yields git's commands, until it sends an empty line or closes the stream. A batch of fetches is one command. */
export async function* readCommands(input: AsyncIterable<Buffer>): AsyncGenerator<HelperCommand, undefined> {
  const wants = new Set<Oid>();
  let rest = "";
  for await (const chunk of input) {
    // Ref names need not be UTF-8, and only the ids are used.
    const lines = (rest + chunk.toString("latin1")).split("\n");
    rest = lines.pop()!;
    for (const line of lines) {
      const want = /^fetch ([0-9a-f]{40}|[0-9a-f]{64}) /.exec(line)?.[1];
      if (want) {
        wants.add(want);
        continue;
      }
      const [word, name = "", ...value] = line.split(" ");
      if (line === "capabilities" || line === "list") yield { kind: line };
      else if (word === "option") yield { kind: word, name, value: value.join(" ") };
      else if (word === "push" || line === "list for-push") yield { kind: "push" };
      else if (line !== "") throw unknownCommand(line);
      else if (wants.size === 0) return;
      else {
        yield { kind: "fetch", wants: [...wants] };
        wants.clear();
      }
    }
  }
}

function unknownCommand(line: string): PackvaultError {
  return new PackvaultError("protocol", `git sent the unknown command "${printable(line, 100)}"`, {
    remedy: "Use git clone, git fetch or git ls-remote.",
  });
}

/** Encodes the answer to `list`. Peeled tags are listed too, since git follows tags by them. */
export function encodeListing({ refs, head }: View, format: ObjectFormat, namesFormat: boolean): Buffer {
  const lines = namesFormat ? [`:object-format ${format}\n`] : [];
  // The protocol cannot name an unborn branch: git would try to fetch it.
  if (head && resolveHead(head, refs))
    lines.push("id" in head ? `${head.id} HEAD\n` : `@${head.target} HEAD\n`);
  for (const name of [...refs.keys()].sort(compareRefNames)) {
    const { id, peeled } = refs.get(name)!;
    lines.push(peeled ? `${id} ${name}\n${peeled} ${name}^{}\n` : `${id} ${name}\n`);
  }
  return encodeRefName(`${lines.join("")}\n`);
}
