/** `packvault repair`: rebuilds or refetches the damaged parts of an archive. */
import { shownName } from "../../archive/log/metadata-name.ts";
import type { RepairResult } from "../../archive/open/results.ts";
import { printable } from "../../base/text.ts";
import { archivedRepository } from "../arguments.ts";
import type { Subcommand } from "../command.ts";
import { describeProblems, describeSnapshotNumbers } from "../describe.ts";
import type { Paint } from "../terminal.ts";

export const repairCommand: Subcommand = {
  name: "repair",
  summary: "rebuild or refetch what is damaged",
  examples: [["repair https://github.com/acme/api", "mend what verify found"]],

  declare(command) {
    command
      .description(
        "Rebuild a lost manifest, derived file or index, and refetch what a damaged pack held if the " +
          "source still has it. Snapshots that cannot be saved are named, and exit 1.",
      )
      .addArgument(archivedRepository());
  },

  async run(context) {
    const [
      { repair },
      { archiveKey, isGivenByKey, isMetadataName, parentOfMetadata },
      { readStatus },
      { resolveTarget },
      { withArchive },
      { withMetadataBeside },
    ] = await Promise.all([
      import("../../archive/repair.ts"),
      import("../../archive/log/location.ts"),
      import("../../archive/log/status-file.ts"),
      import("../../fleet/credentials/target.ts"),
      import("../setup.ts"),
      import("../beside-metadata.ts"),
    ]);
    return withArchive(context, (named, options, settings) =>
      withMetadataBeside(named, options, "repaired", async (name) => {
        const isMetadata = parentOfMetadata(archiveKey(name)) !== undefined;
        // Refetching needs the source's credentials, even when the archive was named by its location.
        const source = isGivenByKey(name) ? (await readStatus(options.store, name))?.repository : name;
        const hasRemote = source && !isMetadata && !isMetadataName(source);
        const result = await repair(name, {
          ...options,
          ...(hasRemote && resolveTarget(settings, source, options).options),
        });
        const damage = isMetadata ? "damage to the metadata archive" : "damage";
        return {
          result,
          describe: (paint) => describeRepair(result, paint),
          failure: result.status === "damaged" ? `some of the ${damage} could not be repaired` : undefined,
        };
      }),
    );
  },
};

function describeRepair(result: RepairResult, paint: Paint): string[] {
  const repository = printable(shownName(result) || result.location);
  const headlines = {
    ok: `${paint("green", "Nothing to repair:")} ${repository} is whole.`,
    repaired: `${paint("green", "Repaired")} ${repository}.`,
    damaged: `${paint("red", "Not fully repaired:")} ${repository}.`,
  };
  return [
    ...result.actions.map((action) => `  ${printable(action)}`),
    headlines[result.status],
    ...describeProblems(result.problems, paint),
    ...describeSnapshotNumbers("Snapshots that cannot be saved", result.lostSnapshots),
  ];
}
