/** The usual setup for a test of a push: an archived source, and a second repository on the same server. */
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { restoreToRemote } from "../../../../lib/archive/restore/push.ts";
import { fsck, refsOf, TestRepository } from "../../../support/git.ts";
import { Random } from "../../../support/random.ts";
import { ArchiveSetup } from "../../support/archive-setup.ts";

export const isPush = ({ method, path }) => method === "POST" && path.endsWith("/git-receive-pack");

/** Each ref's status, by its name without `refs/`. */
export const statusesOf = ({ updates }) =>
  Object.fromEntries(updates.map(({ ref, status }) => [ref.slice("refs/".length), status]));

export const updateOf = ({ updates }, name) => updates.find(({ ref }) => ref === `refs/${name}`);

const random = new Random(1);

/** Commits that each add a file which does not compress. */
export const largeCommits = (amount, bytes, commit = {}) =>
  Array.from({ length: amount }, () => ({
    ...commit,
    files: { [`f${random.int(1e9)}`]: random.bytes(bytes) },
  }));

/** Adds refs to a repository's `packed-refs`, whose names are given as Latin-1. */
export function addRefs(repository, id, names) {
  const text = names.map((name) => `${id} ${name}\n`).join("");
  writeFileSync(join(repository.dir, "packed-refs"), text, { encoding: "latin1", flag: "a" });
}

export async function pushSetup(objectFormat = "sha1") {
  const setup = await ArchiveSetup.start({}, objectFormat);
  const { server, source } = setup;
  const target = new TestRepository(undefined, objectFormat);
  target.git("config", "receive.autogc", "false");
  const url = server.serve(target.dir, "new/demo.git");
  return {
    ...{ setup, server, source, target, url },
    push(options = {}, to = url) {
      server.clearLog();
      return restoreToRemote(setup.url, to, { ...setup.options, ...options });
    },
    pushes: () => server.requests.filter(isPush),
    /** Stands in for archiving the target. */
    preserve: jest.fn(async () => new Map(refsOf(target.dir).refs.map((line) => line.split(" ").reverse()))),
    hook(name, script) {
      mkdirSync(join(target.dir, "hooks"), { recursive: true });
      writeFileSync(join(target.dir, "hooks", name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
    },
    /** Has git check the target, and compare its refs with those of the source that `except` does not match. */
    expectRestored(except = /^$/) {
      fsck(target.dir);
      expect(refsOf(target.dir).refs).toEqual(refsOf(source.dir).refs.filter((line) => !except.test(line)));
    },
  };
}
