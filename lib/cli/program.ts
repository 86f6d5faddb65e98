/**
 * Declares the `packvault` command line, and runs the command that it names.
 *
 * To add a command:
 * 1. Write `commands/<name>.ts`, which exports a `Subcommand` (see command.ts; commands/compact.ts is a short
 *    example). Its `run` loads the library and setup.ts with `import()`, and returns a `CommandOutcome`, which
 *    print.ts prints.
 * 2. Add it to `groups` below, which also puts it in the help.
 * 3. Describe it and all its options in docs/cli.md, and add its name to `commands` in test/cli/usage.test.ts,
 *    which checks the help against the manual.
 */
import { Command, CommanderError, Help, type HelpConfiguration } from "commander";
import packageJson from "../../package.json" with { type: "json" };
import { interruptionOf, type PackvaultError, toPackvaultError } from "../base/errors.ts";
import type { GlobalFlags, Subcommand } from "./command.ts";
import { acknowledgeCommand } from "./commands/acknowledge.ts";
import { archiveCommand } from "./commands/archive.ts";
import { compactCommand } from "./commands/compact.ts";
import { copyCommand } from "./commands/copy.ts";
import { doctorCommand } from "./commands/doctor.ts";
import { forgetCommand } from "./commands/forget.ts";
import { logCommand } from "./commands/log.ts";
import { maintainCommand } from "./commands/maintain.ts";
import { pruneCommand } from "./commands/prune.ts";
import { purgeCommand } from "./commands/purge.ts";
import { repairCommand } from "./commands/repair.ts";
import { restoreCommand } from "./commands/restore.ts";
import { statusCommand } from "./commands/status.ts";
import { syncCommand } from "./commands/sync.ts";
import { verifyCommand } from "./commands/verify.ts";
import { exitCodes, printError, printFailure, printOutcome } from "./print.ts";
import { ProgressDisplay } from "./progress.ts";
import type { Terminal } from "./terminal.ts";
import { fromCommanderError } from "./usage-errors.ts";

/** Every command, under its heading in the help. */
const groups: Record<string, Subcommand[]> = {
  "One repository:": [archiveCommand, restoreCommand, logCommand],
  "Its archive's upkeep:": [
    verifyCommand,
    repairCommand,
    compactCommand,
    pruneCommand,
    purgeCommand,
    forgetCommand,
    acknowledgeCommand,
  ],
  "Every configured source:": [syncCommand, maintainCommand, copyCommand, statusCommand, doctorCommand],
};

const programExamples: Subcommand["examples"] = [
  ["archive https://github.com/acme/api", "back up a repository"],
  ["restore https://github.com/acme/api api.git", "get it back"],
  ["help archive", "see a command's options"],
];

const maxTermWidth = 24;

const helpLayout: HelpConfiguration = {
  showGlobalOptions: true,
  subcommandTerm: (command) => command.name(),
  // One long option gets a line of its own, instead of squeezing every description.
  padWidth: (command, helper) =>
    Math.min(Help.prototype.padWidth.call(helper, command, helper), maxTermWidth),
  formatItem(term, width, description, helper) {
    const format = (shown: string): string =>
      Help.prototype.formatItem.call(helper, shown, width, description, helper);
    return term.length > width ? `  ${term}\n${format("")}` : format(term);
  },
};

/** Runs one command line, and returns the exit code. */
export async function runProgram(argv: string[], terminal: Terminal, signal: AbortSignal): Promise<number> {
  let exitCode = exitCodes.done;
  const program = declareProgram(terminal, async (subcommand, command) => {
    const flags = command.optsWithGlobals<GlobalFlags>();
    const progress = new ProgressDisplay(terminal.stderr, flags);
    await (await import("../fleet/credentials/network.ts")).setUpNetwork();
    const outcome = await subcommand.run({ args: command.args, flags, terminal, progress, signal });
    exitCode = printOutcome(outcome, flags, terminal);
  });
  try {
    await program.parseAsync(argv, { from: "user" });
  } catch (error) {
    const isHelp = error instanceof CommanderError && error.exitCode === 0;
    // Parsing may have failed before it reached --json, so look for the flag directly.
    const flags = { ...program.opts<GlobalFlags>(), json: argv.includes("--json") };
    if (!isHelp) exitCode = printError(errorToReport(error, signal), flags, terminal);
  }
  await terminal.stdout.flush();
  if (terminal.stdout.failure) {
    printFailure(`cannot write the output: ${terminal.stdout.failure.message}`, terminal.stderr);
    exitCode = exitCodes.failed;
  }
  await terminal.stderr.flush();
  return exitCode;
}

/** Declares the global options and every command. Parsing a command line then calls `run` with the chosen command. */
function declareProgram(
  { stdout, stderr }: Terminal,
  run: (subcommand: Subcommand, command: Command) => Promise<void>,
): Command {
  const program = new Command("packvault")
    .description(`${packageJson.description}.`)
    .option(
      "--store <location>",
      "a directory or s3://bucket/prefix (PACKVAULT_STORE; default ./packvault-store)",
    )
    .option("--config <location>", "a YAML file or its S3 URL (PACKVAULT_CONFIG)")
    .option("--json", "print the result as one JSON object")
    .option("-q, --quiet", "print only warnings and failures")
    .option("-v, --verbose", "print details, and stack traces")
    .option("--no-progress", "show no progress")
    .version(packageJson.version, "--version", "print the version")
    .helpOption("-h, --help", "show this help")
    .helpCommand(false)
    .addHelpText("after", examplesText(programExamples))
    .addHelpText(
      "after",
      "\nExit codes: 0 done, 1 failed, 2 wrong usage, 75 stopped at a time limit with progress saved",
    )
    .configureHelp(helpLayout)
    .configureOutput({
      writeOut: (text) => stdout.write(text),
      writeErr: (text) => stderr.write(text),
      outputError: () => {},
    })
    .exitOverride();
  for (const [heading, subcommands] of Object.entries(groups)) {
    for (const subcommand of subcommands) {
      const command = program.command(subcommand.name).summary(subcommand.summary).helpGroup(heading);
      command.addHelpText("after", examplesText(subcommand.examples)).action(() => run(subcommand, command));
      subcommand.declare(command);
    }
  }
  // This replaces commander's help command, which makes no suggestion for a mistyped name.
  program
    .command("help [command]")
    .summary("show a command's options and examples")
    .helpGroup("Help:")
    .action(async (name?: string) => {
      if (name === undefined) program.help();
      const isKnown = program.commands.some((command) => command.name() === name);
      await program.parseAsync(isKnown ? [name!, "--help"] : [name!], { from: "user" });
    });
  return program;
}

function examplesText(examples: Subcommand["examples"]): string {
  const shown = examples.map(([args, purpose]) => `  # ${purpose}\n  packvault ${args}`);
  return `\nExamples:\n${shown.join("\n")}`;
}

/** Returns the error to print for whatever was thrown. After a signal, that is always the interruption. */
function errorToReport(error: unknown, signal: AbortSignal): PackvaultError {
  if (signal.aborted) return interruptionOf(signal);
  return error instanceof CommanderError ? fromCommanderError(error) : toPackvaultError(error);
}
