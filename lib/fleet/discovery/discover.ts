/**
 * Turns source specs into jobs: lists each spec's repositories, applies its filters, and checks that the listing
 * looks complete.
 */
import { archiveKey } from "../../archive/log/location.ts";
import { PackvaultError } from "../../base/errors.ts";
import { mapParallel } from "../../base/parallel.ts";
import { count, printable } from "../../base/text.ts";
import { parseRepository } from "../../remote/repository.ts";
import { fitsPattern, isSelected, matchesOf, urlToArchive } from "../config/match.ts";
import type { Settings } from "../config/settings.ts";
import type { SourceSpec } from "../config/source-spec.ts";
import { type ListedRepository, profileOf, wikiUrl } from "../forges/forge.ts";
import type { Job } from "../messages/job.ts";
import { type Failure, failureOf, type SourceReport } from "../messages/results.ts";
import { type ListOptions, listRepositories } from "./list-repositories.ts";

/** What was found under one source spec. */
export interface Discovery {
  spec: SourceSpec;
  report: SourceReport;
  startedAt: Date;
  /** What to archive, by archive key. */
  jobs: Map<string, Job>;
  /** The activity marks of the repositories whose listing shows one, by archive key. */
  marks: Map<string, string>;
  /** The archive keys of the repositories that the forge lists and the filters leave out. */
  filtered: Set<string>;
}

/** How many source specs are listed at once. */
export const parallelListings = 8;

/** Lists every source spec. A spec that fails does not stop the others. */
export function discover(settings: Settings, options: ListOptions = {}): Promise<Discovery[]> {
  return mapParallel(settings.sources, parallelListings, (spec) => discoverSpec(spec, settings, options));
}

/** Lists one source spec. It never throws: a failure goes in the report, and the jobs found before it are kept. */
export async function discoverSpec(
  spec: SourceSpec,
  settings: Settings,
  options: ListOptions,
): Promise<Discovery> {
  const startedAt = new Date();
  const collector = new JobCollector(spec, settings.sources, startedAt);
  const warn = (message: string): void => collector.warn(message);
  let problems: ListingProblems;
  try {
    for await (const listed of listRepositories(spec, settings, { ...options, warn })) collector.add(listed);
    problems = collector.problems();
  } catch (error) {
    problems = { error: failureOf(error) };
  }
  const { jobs, marks, filtered, repositories } = collector;
  return {
    spec,
    report: { source: spec.address.url, repositories, ...problems },
    startedAt,
    jobs,
    marks,
    filtered,
  };
}

/** Throws if no source spec is configured. */
export function requireSpecs({ sources }: Settings): void {
  if (sources.length > 0) return;
  throw new PackvaultError("usage", "no sources are configured", {
    remedy: "Set PACKVAULT_SOURCES, or list them in a configuration file.",
  });
}

type ListingProblems = Pick<SourceReport, "error" | "warnings">;

/** Takes one spec's listing item by item, and keeps the jobs and whatever suggests a problem. */
class JobCollector {
  readonly jobs = new Map<string, Job>();
  readonly marks = new Map<string, string>();
  readonly filtered = new Set<string>();
  /** How many repositories have a job, not counting wikis. */
  repositories = 0;

  private listedCount = 0;
  private isOwner = false;
  private isAllPublic = true;
  /** The failure of the first listed URL that could not be used. */
  private urlError: Failure | undefined;
  private readonly urlsOutsideSpec: string[] = [];
  private readonly closedUrls: string[] = [];
  private readonly forgeWarnings = new Set<string>();
  private readonly unusedPatterns: Set<string>;

  constructor(
    private readonly spec: SourceSpec,
    private readonly allSpecs: readonly SourceSpec[],
    private readonly startedAt: Date,
  ) {
    this.unusedPatterns = new Set(spec.include);
  }

  add(listed: ListedRepository): void {
    this.listedCount++;
    if (!listed.isPublic) this.isAllPublic = false;
    try {
      const url = urlUnder(this.spec, listed);
      this.addUrl(url, listed, false);
      if (listed.wiki) this.addUrl(wikiUrl(url), listed, true);
    } catch (error) {
      // The listing goes on, so that one unusable URL does not lose the repositories after it.
      this.urlError ??= failureOf(error);
    }
  }

  warn(message: string): void {
    this.forgeWarnings.add(message);
  }

  /** Returns the error and the warnings for a listing that has reached its end. */
  problems(): ListingProblems {
    const unusable = this.listingError();
    if (unusable) return { error: failureOf(unusable) };
    const warnings = this.isOwner ? this.warnings() : [];
    const error = this.urlError ?? (this.jobs.size === 0 ? failureOf(this.noJobsError()) : undefined);
    return { ...(warnings.length > 0 && { warnings }), ...(error && { error }) };
  }

  private addUrl(url: string, listed: ListedRepository, isWiki: boolean): void {
    const { spec, jobs, unusedPatterns } = this;
    const repository = parseRepository(url);
    const matches = matchesOf(this.allSpecs, repository);
    const own = matches.find((match) => match.spec === spec);
    if (!own) return void this.urlsOutsideSpec.push(repository.url);
    if (own.path !== "") this.isOwner = true;
    for (const pattern of unusedPatterns) if (fitsPattern(own, pattern)) unusedPatterns.delete(pattern);
    if (!isSelected(own, listed)) return void this.filtered.add(archiveKey(repository));
    if (listed.isClosed && !isWiki) return void this.closedUrls.push(repository.url);

    const narrowest = matches.find((match) => isSelected(match, listed))!;
    const jobUrl = urlToArchive(repository, narrowest);
    const key = archiveKey(jobUrl);
    if (!isWiki && !jobs.has(key)) this.repositories++;
    const profile = profileOf(listed, jobUrl);
    const sighting = profile && { profile, atMs: this.startedAt.getTime() };
    jobs.set(key, { repository: jobUrl, ...(isWiki && { optional: true }), ...(sighting && { sighting }) });
    if (!isWiki && listed.activity) this.marks.set(key, listed.activity.mark);
  }

  /** Returns an error if the listing is empty, or has repositories that are not under the spec. */
  private listingError(): PackvaultError | undefined {
    const outside = this.urlsOutsideSpec;
    if (outside.length > 0) {
      const problem = `the forge lists ${count(outside.length, "repository", "repositories")} outside this source, such as ${printable(outside[0]!, 200)}`;
      return new PackvaultError("usage", problem, {
        remedy: "Write the source as the forge's clone URLs begin; the owner may have been renamed.",
      });
    }
    if (this.listedCount > 0) return undefined;
    // A token that has lost its rights often gets an empty list, not an error.
    return new PackvaultError("not-found", "the forge lists no repositories here", {
      remedy: this.spec.token
        ? "Check that the token is current and can see them."
        : "Private ones need a token.",
    });
  }

  private noJobsError(): PackvaultError {
    const all = count(this.listedCount, "repository", "repositories");
    if (this.closedUrls.length > 0)
      return new PackvaultError("not-found", `none of its ${all} can be fetched`);
    return new PackvaultError("usage", `the filters leave out all of its ${all}`, {
      remedy: "Check include, exclude, forks and archived.",
    });
  }

  /** Returns the signs that an owner's repositories are being missed. Each may be intended, so none is an error. */
  private warnings(): string[] {
    const { token } = this.spec;
    return [
      ...this.forgeWarnings,
      ...(token ? [] : ["without a token, private repositories are not listed"]),
      ...(token && this.isAllPublic
        ? ["all that it lists is public: if there are private repositories, the token cannot see them"]
        : []),
      ...this.closedUrls.map(
        (url) => `${printable(url, 200)} is passed over, as it is disabled or its code is turned off`,
      ),
      ...[...this.unusedPatterns].map(
        (pattern) => `include has "${printable(pattern, 100)}", which matches no repository`,
      ),
    ];
  }
}

/** Returns a listed repository's URL, or its alias if the URL is not under the spec. */
function urlUnder(spec: SourceSpec, { url = "", alias }: ListedRepository): string {
  return alias && matchesOf([spec], parseRepository(url)).length === 0 ? alias : url;
}
