/** Puts a question about one repository to its forge's API, and finds out which API that is if no setting says. */
import { hasCode, interruptionOf, PackvaultError } from "../../base/errors.ts";
import { hourMs, minuteMs } from "../../base/quantities.ts";
import { sha256 } from "../../git/object-id.ts";
import { eitherSignal, throwIfAborted } from "../../remote/retry.ts";
import type { Settings } from "../config/settings.ts";
import { isCodeCommit, originOf, repositoryPathOf, type SourceSpec, specAt } from "../config/source-spec.ts";
import { loginOf } from "../credentials/login.ts";
import type { Target } from "../credentials/target.ts";
import { ApiClient } from "../forges/api.ts";
import type { Forge, RepositoryPath } from "../forges/forge.ts";
import { forges } from "../forges/registry.ts";

/** An API that may know the repository. */
interface Candidate {
  forge: Forge;
  base: string;
}

/** The parts of `Forge` that answer questions, and what a message calls each. */
const topics = { pushHistory: "push history", lookup: "repository's id" };
type Topic = keyof typeof topics;

type Question<T> = (forge: Forge, api: ApiClient, repository: RepositoryPath) => Promise<T>;

/** For each server whose spec names no forge: the one that answered there, or none. See `serverKey`. */
const detected = new Map<string, { forge?: Forge; untilMs: number }>();
const rememberForgeMs = hourMs;
const rememberNoneMs = 5 * minuteMs;

/** The API of one target's forge. For a wiki, the questions are about its repository. */
export class TargetApi {
  private readonly spec: SourceSpec;
  private readonly repository: RepositoryPath;
  private readonly candidates: Candidate[];
  /** Whether the kind of forge is known without asking. */
  readonly isKnown: boolean;

  /** `forgeName` is the kind of forge, for where the target's spec does not name one. */
  constructor(
    private readonly target: Target,
    private readonly settings: Settings,
    private readonly topic: Topic,
    forgeName?: string,
  ) {
    const { repository } = target;
    // Once there are specs, the default API is that of their server, and may have another repository at this path.
    const spec = (this.spec =
      target.spec ?? specAt(repository, settings.sources.length > 0 ? {} : settings.defaults));
    this.repository = repositoryPathOf(repository);
    const { owner, name } = this.repository;
    const known = spec.forge ?? forgeName;
    const mayBeForge =
      repository.transport === "http" && !isCodeCommit(repository) && owner.segments.length > 0;
    this.isKnown = known !== undefined;
    this.candidates = forges
      .filter((forge) => mayBeForge && name && forge[topic] && forge.name === (known ?? forge.name))
      .flatMap((forge) => {
        const base = spec.api ?? forge.apiBase(owner);
        return base ? [{ forge, base }] : [];
      });
  }

  /** Whether any API could answer. */
  get exists(): boolean {
    return this.candidates.length > 0;
  }

  /** Returns the answer, or throws if the forge gives none. It neither retries nor waits for a rate limit. */
  ask<T>(question: Question<T>, signal?: AbortSignal): Promise<T> {
    const either = eitherSignal(this.target.options.signal, signal);
    const askOne = (candidate: Candidate): Promise<T> => this.askOne(candidate, question, either);
    return this.isKnown ? askOne(this.candidates[0]!) : this.askUnknownServer(askOne);
  }

  /** Tries each API until one answers, unless an earlier call has found out which one does. */
  private async askUnknownServer<T>(ask: (candidate: Candidate) => Promise<T>): Promise<T> {
    const key = this.serverKey();
    const known = (): { forge?: Forge } | undefined => {
      const entry = detected.get(key);
      return entry && Date.now() < entry.untilMs ? entry : undefined;
    };
    const earlier = known();
    if (earlier) {
      const candidate = this.candidates.find(({ forge }) => forge === earlier.forge);
      if (!candidate) throw this.noAnswer();
      return ask(candidate);
    }

    let outage: PackvaultError | undefined;
    for (const candidate of this.candidates) {
      try {
        const answer = await ask(candidate);
        detected.set(key, { forge: candidate.forge, untilMs: Date.now() + rememberForgeMs });
        return answer;
      } catch (error) {
        if (!hasCode(error, "not-found", "auth", "protocol", "server")) throw error;
        if (error.retryable) outage ??= error;
      }
    }
    // A passing failure says nothing about the kind of server.
    if (outage) throw outage;
    // Another repository may have had an answer meanwhile.
    if (!known()) detected.set(key, { untilMs: Date.now() + rememberNoneMs });
    throw this.noAnswer();
  }

  /** Names a server as one token sees it, so that a token without the right costs no other spec its answers. */
  private serverKey(): string {
    const { address, api, token } = this.spec;
    return sha256(JSON.stringify([this.topic, originOf(address), api, token]));
  }

  private noAnswer(): PackvaultError {
    return new PackvaultError(
      "unsupported",
      `${originOf(this.spec.address)} gives no ${topics[this.topic]}`,
      {
        remedy: "If it runs GitHub, GitLab or Gitea, set forge on the source to see its own answer.",
      },
    );
  }

  private async askOne<T>(
    { forge, base }: Candidate,
    question: Question<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    const {
      spec,
      settings,
      target: { options },
    } = this;
    // Other runs may share the renewal of a token, so `signal` ends only this wait for it.
    const authorize = async (refused: boolean): Promise<string> => {
      throwIfAborted(signal);
      return forge.authorization(
        (await untilAborted(loginOf(spec, settings.env, options, refused), signal))!,
      );
    };
    const hasToken = spec.token !== undefined;
    const api = new ApiClient(base, hasToken ? authorize : undefined, {
      ...options,
      signal,
      triesOnce: true,
    });
    try {
      return await question(forge, api, this.repository);
    } finally {
      api.close();
    }
  }
}

/** Waits for `work`, but throws as soon as the signal aborts. The work goes on. */
function untilAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(interruptionOf(signal));
    signal.addEventListener("abort", abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
