/** The lint rule that makes imports point down: between the layers of lib, and between the folders of a layer. */
import { dirname, join, relative, sep } from "node:path";

/**
 * For each directory, its parts in rows from the top down. "." stands for the files directly in it. A part imports
 * only from the rows below its own.
 */
const rowsOf = {
  "": [["test"], ["infra"], ["functions"], ["lib"]],
  lib: [["."], ["cli"], ["fleet"], ["archive"], ["remote", "pack", "store"], ["git"], ["base"]],
  "lib/fleet": [
    ["restore"],
    ["jobs"],
    ["upkeep"],
    ["health"],
    ["metadata"],
    ["identity"],
    ["discovery"],
    ["credentials"],
    ["config"],
    ["forges", "aws"],
    ["messages"],
  ],
  "lib/archive": [
    ["."],
    ["serve"],
    ["fetch", "restore", "repair", "prune", "copy"],
    ["metadata"],
    ["verify", "sweep", "lfs"],
    ["snapshots"],
    ["packs"],
    ["open"],
    ["log"],
  ],
  "lib/archive/fetch": [["pushes"], ["steps"], ["."]],
  "lib/pack": [["index", "repack", "graph"], ["read"], ["fsck"], ["format"]],
};

const root = join(import.meta.dirname, "..");

/** Says why one file may not import another, or nothing if it may. Both are paths from the root. */
function faultOf(from, to) {
  const [importer, imported] = [from, to].map((path) => [...dirname(path).split(sep), "."]);
  const depth = importer.findIndex((name, nth) => name !== imported[nth]);
  const dir = importer.slice(0, depth).join("/");
  const rows = rowsOf[dir];
  if (depth < 0 || !rows) return undefined;
  const [upper, lower] = [importer[depth], imported[depth]];
  const rowOf = (part) => rows.findIndex((row) => row.includes(part));
  const unlisted = [upper, lower].find((part) => rowOf(part) < 0);
  if (unlisted) return `Give ${join(dir, unlisted)} a row in infra/import-rule.mjs.`;
  if (rowOf(upper) < rowOf(lower)) return undefined;
  return `${join(dir, upper)} may not import from ${join(dir, lower)}: imports point down only.`;
}

export const importsPointDown = {
  create(context) {
    const check = ({ source }) => {
      if (!/^\..*\.ts$/.test(source?.value)) return;
      const imported = join(dirname(context.filename), source.value);
      const message = faultOf(relative(root, context.filename), relative(root, imported));
      if (message) context.report({ node: source, message });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      TSImportType: check,
      ExportAllDeclaration: check,
      ExportNamedDeclaration: check,
    };
  },
};
