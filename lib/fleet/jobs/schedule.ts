/**
 * One pass of the schedule function: lists every repository, queues or plans a check of those that need one, and then
 * reports the fleet's health. The checks catch up on any push that a webhook missed.
 */
import { messageOf, PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { minuteMs } from "../../base/quantities.ts";
import { count } from "../../base/text.ts";
import type { Store } from "../../store/store.ts";
import type { Queue } from "../aws/queue.ts";
import { isMetadataSet } from "../config/metadata-setting.ts";
import type { Settings } from "../config/settings.ts";
import { type Discovery, discoverSpec, parallelListings, requireSpecs } from "../discovery/discover.ts";
import { type Inventory, takeInventory } from "../discovery/inventory.ts";
import { StoredStatuses } from "../discovery/stored-statuses.ts";
import { type Monitor, reportTo } from "../health/monitor.ts";
import { sendHeartbeat } from "../health/notify/heartbeat.ts";
import { rebuildIndex } from "../identity/id-index.ts";
import { withoutMoved } from "../identity/missing.ts";
import { failureOf, type SourceReport } from "../messages/results.ts";
import type { Pass } from "./check-times.ts";
import { allChecks, chooseChecks, type ChosenChecks } from "./choose-checks.ts";
import { withMetadataWarnings } from "./metadata-warnings.ts";
import { type PlannedCheck, queueDueChecks, savePlan } from "./planned-checks.ts";
import { reportHealth } from "./report-health.ts";

export interface PassRequest {
  /** The timer's period, over which routine checks are spread. Without it they are queued at once. */
  periodMinutes?: number;
  /** Queues every repository at once. */
  all?: boolean;
}

export interface ScheduleResult {
  /** How many jobs were queued. */
  queued: number;
  /** How many wait in `_checks.json` for later in the period. */
  planned: number;
  /** How many repositories and wikis need no check in this period. */
  skipped: number;
  sources: SourceReport[];
}

export interface ScheduleContext {
  settings: Settings;
  queue: Queue;
  /** Without a store, every repository is queued and no health is reported. */
  store?: Store;
  monitor: Monitor;
  deadlineMs?: number;
}

/** The most that ScheduleMinutes can be. A pass that is not told the period assumes that the next is this far off. */
export const maxPeriodMinutes = 720;

/** One pass. */
export class Scheduler {
  private readonly pass: Pass;
  private readonly statuses: StoredStatuses | undefined;
  /** Specs may overlap, and each repository is considered only once. */
  private readonly seenKeys = new Set<string>();
  private later: PlannedCheck[] = [];
  private queued = 0;
  private skipped = 0;

  constructor(
    private readonly context: ScheduleContext,
    private readonly request: PassRequest,
  ) {
    const { periodMinutes, all } = request;
    this.statuses = context.store && new StoredStatuses(context.store);
    this.pass = {
      startedMs: Date.now(),
      periodMs: (periodMinutes ?? maxPeriodMinutes) * minuteMs,
      spreads: periodMinutes !== undefined && !all,
      staleAfterMs: context.settings.staleAfterMs,
    };
  }

  /** Runs the pass. It throws if any source spec failed, and otherwise sends the heartbeat. */
  async run(): Promise<ScheduleResult> {
    const { settings, store, monitor } = this.context;
    requireSpecs(settings);
    const discoveries = await withMetadataWarnings(await this.discoverAndQueue(), settings);
    let reports = discoveries.map(({ report }) => report);
    try {
      await this.queueMetadataChecks(discoveries);
      if (store) {
        if (this.pass.spreads) await this.replacePlan(store);
        const inventory = await takeInventory(store, discoveries, settings.staleAfterMs, this.statuses);
        reports = inventory.reports;
        await this.queueMissing(inventory);
        await reportHealth(
          await withoutMoved(inventory, settings, {}),
          { ...this.context, store },
          this.pass.startedMs,
        );
      }
    } finally {
      for (const { source, error, warnings = [], repositories } of reports) {
        for (const warning of warnings) monitor.log("warn", warning, { source });
        if (error) monitor.log("error", error.message, { source, code: error.code, repositories });
      }
    }

    const failed = reports.filter(({ error }) => error);
    const [first] = failed;
    if (first?.error) {
      const problem = `${count(failed.length, "source")} of ${reports.length} failed. ${first.source}: ${first.error.message}`;
      throw new PackvaultError(first.error.code, problem);
    }
    const { queued, skipped } = this;
    const planned = this.later.length;
    monitor.log("info", "queued", { jobs: queued, planned, skipped, sources: reports.length });
    await sendHeartbeat(this.context);
    return { queued, planned, skipped, sources: reports };
  }

  /** Lists the source specs, and queues each spec's jobs as soon as its listing ends, so that a slow one delays no other. */
  private discoverAndQueue(): Promise<Discovery[]> {
    const { settings, queue, monitor, deadlineMs } = this.context;
    const timeUp = new AbortController();
    const late = new PackvaultError("aborted", "the time ran out before the listing ended", {
      retryable: true,
    });
    const timer = deadlineMs && setTimeout(() => timeUp.abort(late), deadlineMs - Date.now());
    const options = { report: reportTo(monitor), signal: timeUp.signal, deadlineMs };

    return mapParallel(settings.sources, parallelListings, async (spec) => {
      const discovery = await discoverSpec(spec, settings, options);
      const { now, later, skipped } = await this.choose(discovery);
      this.later = this.later.concat(later);
      this.queued += now.length;
      this.skipped += skipped;
      try {
        await queue.sendAll(now);
        return discovery;
      } catch (error) {
        return { ...discovery, report: { ...discovery.report, error: failureOf(error) } };
      }
    }).finally(() => clearTimeout(timer));
  }

  /** Chooses among the jobs that no other spec has listed. If the store cannot be read, all are for now. */
  private async choose({ jobs, marks, report }: Discovery): Promise<ChosenChecks> {
    const fresh = { jobs: new Map([...jobs].filter(([key]) => !this.seenKeys.has(key))), marks };
    // The metadata has checks of its own.
    if (isMetadataSet(this.context.settings))
      for (const [key, job] of fresh.jobs) fresh.jobs.set(key, { ...job, metadata: false });
    for (const key of fresh.jobs.keys()) this.seenKeys.add(key);
    if (!this.statuses) return allChecks(fresh);
    try {
      await rebuildIndex(this.context.store!, fresh.jobs.values(), this.statuses);
      return this.request.all ? allChecks(fresh) : await chooseChecks(fresh, this.statuses, this.pass);
    } catch (error) {
      this.context.monitor.log("warn", `queueing every repository: ${messageOf(error)}`, {
        source: report.source,
      });
      return allChecks(fresh);
    }
  }

  /** Queues or plans the checks of metadata. A failure is only logged: the next pass chooses the same repositories. */
  private async queueMetadataChecks(discoveries: Discovery[]): Promise<void> {
    const { settings, queue, monitor } = this.context;
    if (!isMetadataSet(settings)) return;
    try {
      const { chooseMetadataChecks } = await import("./choose-metadata-checks.ts");
      const pass = { ...this.pass, all: this.request.all };
      const { now, later } = await chooseMetadataChecks(discoveries, this.statuses, settings, pass);
      this.later = this.later.concat(later);
      await queue.sendAll(now);
      this.queued += now.length;
      monitor.log("info", "queued checks of metadata", { jobs: now.length, planned: later.length });
    } catch (error) {
      monitor.measure({ MetadataFailures: 1 });
      monitor.log("warn", `the checks of metadata are not queued: ${messageOf(error)}`);
    }
  }

  /** Queues a job for each archive whose repository is no longer listed. If that fails, the next pass does it. */
  private async queueMissing({ items }: Inventory): Promise<void> {
    const { queue, monitor } = this.context;
    const jobs = items.flatMap(({ key, status, isUnexplained }) =>
      isUnexplained && status?.repository ? [{ repository: status.repository, missing: key }] : [],
    );
    await queue.sendAll(jobs).catch((error: unknown) => monitor.log("warn", messageOf(error)));
  }

  /** Queues what is left of the last plan, and stores this pass's. Checks that cannot be stored are queued at once. */
  private async replacePlan(store: Store): Promise<void> {
    const { queue, monitor } = this.context;
    // Without this, a stopped second timer would let each pass put off the same checks again.
    await queueDueChecks(store, queue).then(
      ({ queued }) => (this.queued += queued),
      (error: unknown) => monitor.log("warn", `the last plan's checks are not queued: ${messageOf(error)}`),
    );
    try {
      await savePlan(store, this.later);
    } catch (error) {
      monitor.log("warn", `queueing the planned checks now: ${messageOf(error)}`);
      await queue.sendAll(this.later.map(({ job }) => job));
      this.queued += this.later.length;
      this.later = [];
    }
  }
}
