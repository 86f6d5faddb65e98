/** `packvault compact`: merges an archive's small packs, and stores its files' versions as deltas. */
import { shownName } from "../../archive/log/metadata-name.ts";
import type { CompactResult } from "../../archive/open/results.ts";
import { count, formatBytes, printable } from "../../base/text.ts";
import { archivedRepository, timeLimitOption } from "../arguments.ts";
import type { Subcommand } from "../command.ts";
import { describeStop } from "../describe.ts";
import type { Paint } from "../terminal.ts";

export const compactCommand: Subcommand<{ timeLimit?: number }> = {
  name: "compact",
  summary: "merge small packs, and shrink large ones",
  examples: [["compact https://github.com/acme/api", "merge now, without waiting for archive to do it"]],

  declare(command) {
    command
      .description("Merge small packs, and store the versions of each file as deltas. No snapshot is lost.")
      .addArgument(archivedRepository())
      .addOption(timeLimitOption());
  },

  async run(context) {
    const [{ compact }, { withArchive }, { withMetadataBeside }] = await Promise.all([
      import("../../archive/compact.ts"),
      import("../setup.ts"),
      import("../beside-metadata.ts"),
    ]);
    return withArchive(context, (named, common) => {
      const options = { ...common, deadlineMs: context.flags.timeLimit };
      return withMetadataBeside(named, options, "compacted", async (name) => {
        const result = await compact(name, options);
        return {
          result,
          describe: (paint) => [describeCompaction(result, paint)],
          partial: result.status === "partial",
        };
      });
    });
  },
};

function describeCompaction(result: CompactResult, paint: Paint): string {
  const before = `${count(result.packsBefore, "pack")} (${formatBytes(result.bytesBefore)})`;
  const after = `${count(result.packsAfter, "pack")} (${formatBytes(result.bytesAfter)})`;
  const repository = printable(shownName(result));
  return {
    compacted: `${paint("green", "Compacted")} ${repository} from ${before} to ${after}.`,
    unchanged: `${paint("green", "Nothing to compact:")} ${repository} has ${before}.`,
    partial: describeStop(paint, ` with ${after}`),
  }[result.status];
}
