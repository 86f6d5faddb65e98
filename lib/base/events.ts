/** The events that an operation reports to its caller: warnings, notices and progress. */
import { printable } from "./text.ts";

/** The kind of work that a progress event measures. */
export type Phase = "receiving" | "resolving" | "uploading" | "downloading" | "lfs" | "verifying" | "packing";

/** What an operation tells its caller as it works. All text is already safe to print. */
export type RunEvent =
  | { kind: "warning"; message: string }
  /** Something worth a line of normal output, such as a finished step. */
  | { kind: "notice"; message: string }
  /** Detail for verbose output. */
  | { kind: "detail"; message: string }
  /** One line of the server's own progress. */
  | { kind: "remote"; message: string }
  /** `done` and `total` are in `unit`; `bytes` accompanies a count of objects being transferred. */
  | {
      kind: "progress";
      phase: Phase;
      unit: "objects" | "bytes";
      done: number;
      total?: number;
      bytes?: number;
    };

/** The function that receives an operation's events. */
export type Report = (event: RunEvent) => void;

/** Returns the report for one of several runs. Each line names the repository, and progress would be noise. */
export function reportAbout(repository: string, report: Report | undefined): Report {
  return (event) => {
    if (event.kind === "progress" || event.kind === "remote") return;
    report?.({ kind: event.kind, message: `${printable(repository)}: ${event.message}` });
  };
}
