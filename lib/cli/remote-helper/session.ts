/** Answers git's commands, from one snapshot of one archive. */
import { type OpenArchive, withOpenArchive } from "../../archive/open/open-archive.ts";
import { warnIfEmpty, withSnapshot } from "../../archive/restore/snapshot.ts";
import { PackvaultError, toPackvaultError } from "../../base/errors.ts";
import type { Report } from "../../base/events.ts";
import { printable } from "../../base/text.ts";
import { ProgressDisplay } from "../progress.ts";
import { suggestIfNotFound } from "../setup.ts";
import type { Terminal } from "../terminal.ts";
import { fetchObjects, type HelperContext } from "./fetch.ts";
import { resolveAddress, recordAddress } from "./address.ts";
import { readGitConfig } from "./git-config.ts";
import { LfsStorage } from "./lfs.ts";
import { readLayout } from "./local-repository.ts";
import { HelperOptions } from "./options.ts";
import { capabilities, encodeListing, type HelperCommand, readCommands } from "./protocol.ts";

const usage = "git starts this program itself. Use: git clone packvault::<repository>[#<snapshot or time>]";

/** Runs the helper with git's two arguments, a remote's name and an address, and returns the exit code. */
export async function runHelper(
  [remote, address]: string[],
  input: AsyncIterable<Buffer>,
  terminal: Terminal,
  signal: AbortSignal,
): Promise<number> {
  const session = new Session(readCommands(input), terminal, signal);
  try {
    if (remote === undefined || address === undefined) throw new PackvaultError("usage", usage);
    await session.run(remote, address);
    return 0;
  } catch (thrown) {
    const error = toPackvaultError(thrown);
    if (!signal.aborted) terminal.stderr.lines([`error: ${printable(forHelper(error.message), 4000)}`]);
    return error.code === "usage" ? 2 : 1;
  } finally {
    await Promise.all([terminal.stdout.flush(), terminal.stderr.flush()]);
  }
}

/** Rewords the library's advice on choosing a snapshot, since git has no `--at`. */
function forHelper(message: string): string {
  return message.replace(
    /--at(?: (\d+))?/g,
    (_, number?: string) => `#${number ?? "<snapshot>"} after the URL`,
  );
}

class Session {
  private readonly options = new HelperOptions();

  constructor(
    private readonly commands: AsyncIterator<HelperCommand, undefined>,
    private readonly terminal: Terminal,
    private readonly signal: AbortSignal,
  ) {}

  async run(remote: string, address: string): Promise<void> {
    const first = await this.nextRead();
    if (!first) return;
    const config = await readGitConfig(remote);
    const found = await resolveAddress(address, config);
    const display = new ProgressDisplay(this.terminal.stderr, this.options);
    const report: Report = (event) =>
      display.report(event.kind === "warning" ? { ...event, message: forHelper(event.message) } : event);

    // The snapshot is opened once, so that a fetch gets what the listing showed.
    const serve = async (archive: OpenArchive): Promise<void> => {
      const snapshot = await withSnapshot(archive, found.options.at, async (opened) => opened);
      const location = printable(archive.store.location);
      report({
        kind: "detail",
        message: `Reading snapshot ${snapshot.number} (${snapshot.time}) of ${location}`,
      });
      if (snapshot.view.refs.size === 0) await warnIfEmpty(archive, snapshot);
      await recordAddress(remote, address, config, found);
      const context = { archive, snapshot, options: this.options, config };
      for (let command: HelperCommand | undefined = first; command; command = await this.nextRead()) {
        const answer =
          command.kind === "fetch" ? await fetchObjects(context, command.wants) : await list(context);
        await this.terminal.stderr.flush();
        this.terminal.stdout.write(answer);
      }
    };
    const options = { ...found.options, report, signal: this.signal };
    await suggestIfNotFound(found.name, options.store, withOpenArchive(found.name, options, serve));
  }

  /** Answers the commands that need no archive, and returns the next `list` or `fetch`, or undefined at the end. */
  private async nextRead(): Promise<HelperCommand | undefined> {
    const { stdout } = this.terminal;
    for (;;) {
      const { value: command } = await this.commands.next();
      if (command?.kind === "capabilities") stdout.write(capabilities);
      else if (command?.kind === "option") stdout.lines([this.options.set(command.name, command.value)]);
      else if (command?.kind !== "push") return command;
      else {
        throw new PackvaultError("unsupported", "an archive is read-only, so git cannot push to it", {
          remedy: "Push to the repository itself, and packvault archive will back that up.",
        });
      }
    }
  }
}

/** Answers `list`. It is the only command of a fetch with nothing new, so it also catches up on LFS objects. */
async function list({ archive, snapshot, options, config }: HelperContext): Promise<Buffer> {
  if (process.env.GIT_DIR && archive.state.lfs.size > 0)
    await new LfsStorage(archive, config, (await readLayout()).commonDir).catchUp();
  return encodeListing(snapshot.view, archive.format, options.isSet("object-format"));
}
