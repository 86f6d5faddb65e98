/** All that the model of the fleet neither measures nor reads from the stack. */

export type Assumptions = typeof assumptions;

export const assumptions = {
  fleet: {
    repositories: 10_000,
    /** Sizes are log-normal, and unrelated to how often a repository is pushed to. */
    medianBytes: 5e6,
    meanBytes: 40e6,
    maxBytes: 5e9,
    /** Every repository has its wiki turned on. This share was ever created. */
    wikiShare: 0.1,
    wikiBytes: 100e3,
    /** How long pushes have been adding to the archives, at the middle of the month that is billed. */
    ageDays: 15,
  },

  /** Every day is a working day. */
  workload: {
    /** Bursts included. */
    pushesPerDay: 20_000,
    /** The weight of each hour, from midnight. */
    hours: [1, 1, 1, 1, 1, 1, 2, 3, 6, 9, 10, 10, 7, 8, 10, 10, 10, 8, 5, 3, 2, 2, 1, 1],
    /** The nth busiest repository is pushed to in proportion to 1 / n ** skew. */
    skew: 0.8,
    /** Many pushes to one repository. */
    bursts: { perDay: 40, pushes: 20, seconds: 20 },
    /** One push to each of many repositories. */
    bots: { perDay: 12, pushes: 50, seconds: 10 },
    pushBytes: 20e3,
    forcedShare: 0.1,
    /** Force-pushes to a default branch, which send an alert. */
    rewriteShare: 0.001,
    /** Log-uniform in size. A bot makes none. */
    large: { share: 0.005, minBytes: 1e6, maxBytes: 100e6 },
  },

  upkeep: {
    /** Whether the maintain function's timer runs. Without it, the model shows what upkeep costs the pushes. */
    isOn: true,
    /** Whether the archives start with no verification, as after an import, so that all are due at once. */
    isAllDue: false,
    /** What a verification reads again after each deadline: the part of a pack that it had not finished. */
    rereadBytes: 2e9,
    /** How many of an archive's packs are large enough for the storage class. */
    largePacks: 4,
  },

  /** What loopback lacks. */
  network: {
    storeReadSeconds: 0.025,
    /** Also a listing. */
    storeWriteSeconds: 0.05,
    gitSeconds: 0.2,
    apiSeconds: 0.7,
    forgeConnectSeconds: 0.1,
    /** SQS, SNS and Secrets Manager. */
    awsSeconds: 0.025,
    forgeBytesPerSecond: 20e6,
    storeBytesPerSecond: 80e6,
    /** Each job's waiting is multiplied by a log-normal factor with a mean of 1 and this deviation. */
    sigma: 0.4,
  },

  lambda: {
    // AWS documents these.
    quota: 10,
    memoryMBPerCpu: 1769,
    firstPollers: 5,
    pollersPerSecond: 5,
    longPollSeconds: 20,

    // These are guesses.
    /** How much longer Lambda's CPU takes than that of the machine that measures. */
    cpuFactor: 1.5,
    /** Lambda's own part of a cold start. */
    sandboxSeconds: 0.25,
    keepWarmSeconds: 300,
    /** From a poller's receipt of a batch to the start of the handler. */
    pollSeconds: 0.1,
    /** When a throttled batch comes back, if that is before its visibility timeout. */
    throttledBatchSeconds: Infinity,
    /** Lambda's START, END and REPORT lines. */
    logBytesPerInvocation: 400,

    /** The lifetime of a cached secret in lib/fleet/credentials/secrets.ts. */
    secretCacheSeconds: 300,
  },
};

/** Returns the assumptions with some of their values replaced. */
export function assuming(changes: { [Part in keyof Assumptions]?: Partial<Assumptions[Part]> }) {
  const parts = Object.entries(assumptions).map(([name, part]) => [name, { ...part, ...changes[name] }]);
  return Object.fromEntries(parts) as Assumptions;
}
