/** `packvault status`: reports which repositories have a current archive, as a table or an HTML page. */
import { writeFile } from "node:fs/promises";
import { messageOf } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { duration, namedSources, time } from "../arguments.ts";
import type { Subcommand } from "../command.ts";
import { usageError } from "../usage-errors.ts";

interface StatusFlags {
  html?: string | true;
  live: boolean;
  staleAfter?: number;
  since?: Date;
}

const defaultPage = "packvault-status.html";

export const statusCommand: Subcommand<StatusFlags> = {
  name: "status",
  summary: "say which repositories are current, and why any is not",
  examples: [
    ["status --config packvault.yaml", "compare every archive with its source"],
    ["status --no-live --stale-after 2d", "trust each archive's record of its last run"],
    ["status --html report.html", "one page for an audit"],
  ],

  declare(command) {
    command
      .description(
        "Compare the store with the configured sources. With none, every archive in the store is expected. " +
          "Exits 1 when an expected repository is behind, an archive is damaged, a serious loss has not been undone, " +
          "the replica has fallen behind, or archived issues and releases are stale or have a gap.",
      )
      .addArgument(namedSources())
      .option(
        "--html [file]",
        `write a self-contained page (default: standard output, or ${defaultPage} on a terminal)`,
      )
      .option("--no-live", "do not list each repository's refs; judge by the last run's record")
      .option("--stale-after <duration>", "how old that record may be (default: 26h)", duration)
      .option("--since <time>", "how far back to look for losses (default: 7 days ago)", time);
  },

  async run(context) {
    const { flags, progress, terminal } = context;
    const page = flags.html === true ? (terminal.stdout.isTerminal ? defaultPage : "-") : flags.html;
    if (page === "-" && flags.json) {
      throw usageError("--html and --json cannot both use standard output", "Name a file after --html.");
    }
    if (page?.includes("://"))
      throw usageError("--html takes a file, not a URL", "Put sources before --html.");
    const [{ fleetStatus }, { describeStatus, failureOf }, { setUp }] = await Promise.all([
      import("../../fleet/health/status.ts"),
      import("../report/text.ts"),
      import("../setup.ts"),
    ]);
    const { settings, options } = await setUp(context, context.args);
    const result = await fleetStatus(settings, {
      ...options,
      live: flags.live,
      staleAfterMs: flags.staleAfter,
      since: flags.since,
      isNarrowed: context.args.length > 0,
      onProgress: (done, total) =>
        progress.advance("Checking repositories", { unit: "repositories", done, total }),
    });
    const html = page === undefined ? undefined : (await import("../report/page.ts")).renderPage(result);
    const file = page === "-" ? undefined : page;
    if (file !== undefined) await writePage(file, html!);
    return {
      result,
      describe: (paint) => [
        ...describeStatus(result, flags.verbose, paint),
        ...(file ? [`Wrote ${printable(file)}`] : []),
      ],
      raw: page === "-" ? html : undefined,
      failure: result.ok ? undefined : failureOf(result),
    };
  },
};

async function writePage(file: string, html: string): Promise<void> {
  await writeFile(file, html).catch((error: unknown) => {
    throw usageError(`cannot write the page: ${messageOf(error)}`, "Name another file after --html.");
  });
}
