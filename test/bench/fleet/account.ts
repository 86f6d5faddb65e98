/** Lambda in one AWS account: the quota that all functions share, their cold starts, and what they use. */
import type { Random } from "../../support/random.ts";
import type { Assumptions } from "./assumptions.ts";
import { type Clock, hour } from "./clock.ts";
import type { FunctionName, Stack } from "./stack.ts";
import { type Effort, effortOf, type Recipe, type Steps } from "./steps.ts";
import { logNormal } from "./workload.ts";

export interface Invocation {
  /** What passes before the first job can begin: a cold start, and the reading of a secret. */
  setupSeconds: number;
  /** Counts a job's steps as used, and returns its effort at this function's speed. */
  perform(recipe: Recipe): { whole: Effort; toCommit: Effort };
  /** Returns how many seconds a job's steps take on average, and counts nothing. */
  estimate(recipe: Recipe): number;
  /** Ends the invocation this long from now. */
  endAfter(seconds: number, then?: () => void): void;
}

export interface FunctionUsage {
  invocations: number;
  coldStarts: number;
  throttles: number;
  seconds: number;
  steps: Recipe;
}

export class Account {
  usage: Record<FunctionName, FunctionUsage>;
  /** For each step, the hours in which it ran. CloudWatch bills a metric by the hour. */
  hoursOf: Record<string, Set<number>>;
  private running = 0;
  private readonly idle: Record<FunctionName, { idleAt: number; secretAt: number }[]>;
  private readonly efforts: Record<string, { whole: Effort; toCommit: Effort }>;

  constructor(
    private readonly clock: Clock,
    private readonly stack: Stack,
    steps: Steps,
    private readonly assumptions: Assumptions,
    private readonly random: Random,
  ) {
    this.idle = mapValues(stack.functions, () => []);
    this.efforts = mapValues(steps, ({ whole, toCommit }) => ({
      whole: effortOf(whole, assumptions),
      toCommit: effortOf(toCommit, assumptions),
    }));
    this.resetUsage();
  }

  resetUsage() {
    this.usage = mapValues(this.idle, () => ({
      invocations: 0,
      coldStarts: 0,
      throttles: 0,
      seconds: 0,
      steps: {},
    }));
    this.hoursOf = mapValues(this.efforts, () => new Set());
  }

  /** Starts an invocation, or returns undefined if the quota is used up. */
  invoke(name: FunctionName, readsSecret = true): Invocation | undefined {
    const { clock } = this;
    const { quota, keepWarmSeconds, secretCacheSeconds, sandboxSeconds } = this.assumptions.lambda;
    const usage = this.usage[name];
    if (this.running >= quota) return void usage.throttles++;
    this.running++;
    usage.invocations++;

    // The environment that was used last is used next, so the others grow cold.
    const last = this.idle[name].pop();
    const isCold = !last || clock.now - last.idleAt > keepWarmSeconds;
    const environment = isCold ? { idleAt: 0, secretAt: -Infinity } : last;
    const needsSecret = readsSecret && clock.now - environment.secretAt > secretCacheSeconds;
    if (needsSecret) environment.secretAt = clock.now;
    if (isCold) usage.coldStarts++;
    const setup = (isCold || needsSecret) && {
      [`${name}Start`]: Number(isCold),
      secret: Number(needsSecret),
    };
    return {
      setupSeconds: (isCold ? sandboxSeconds : 0) + (setup ? secondsOf(this.perform(name, setup).whole) : 0),
      perform: (recipe) => this.perform(name, recipe),
      estimate: (recipe) => this.estimate(name, recipe),
      endAfter: (seconds, then) => {
        usage.seconds += seconds;
        clock.after(seconds, () => {
          this.running--;
          environment.idleAt = clock.now;
          this.idle[name].push(environment);
          then?.();
        });
      },
    };
  }

  /** Invokes as a timer does: Lambda keeps a throttled event, and tries again after 1 second to 5 minutes. */
  invokeAsync(name: FunctionName, readsSecret: boolean, run: (invocation: Invocation) => void, backoff = 1) {
    const invocation = this.invoke(name, readsSecret);
    if (invocation) return run(invocation);
    this.clock.after(backoff, () => this.invokeAsync(name, readsSecret, run, Math.min(2 * backoff, 300)));
  }

  private slowdownOf(name: FunctionName) {
    return Math.max(1, this.assumptions.lambda.memoryMBPerCpu / this.stack.functions[name].memoryMB);
  }

  private estimate(name: FunctionName, recipe: Recipe) {
    const secondsFor = ({ cpu, wait }: Effort) => cpu * this.slowdownOf(name) + wait;
    return Object.entries(recipe).reduce(
      (sum, [step, count]) => sum + count * secondsFor(this.efforts[step].whole),
      0,
    );
  }

  private perform(name: FunctionName, recipe: Recipe) {
    const { network } = this.assumptions;
    const slowdown = this.slowdownOf(name);
    const luck = logNormal(this.random, network.sigma) / Math.exp(network.sigma ** 2 / 2);
    const { steps } = this.usage[name];
    const [whole, toCommit] = [
      { cpu: 0, wait: 0 },
      { cpu: 0, wait: 0 },
    ];
    for (const step in recipe) {
      const [count, effort] = [recipe[step], this.efforts[step]];
      if (!count) continue;
      steps[step] = (steps[step] ?? 0) + count;
      this.hoursOf[step].add(Math.floor(this.clock.now / hour));
      whole.cpu += count * effort.whole.cpu * slowdown;
      whole.wait += count * effort.whole.wait * luck;
      toCommit.cpu += count * effort.toCommit.cpu * slowdown;
      toCommit.wait += count * effort.toCommit.wait * luck;
    }
    return { whole, toCommit };
  }
}

/** How long a job takes that has the CPU to itself. */
export const secondsOf = ({ cpu, wait }: Effort) => cpu + wait;

function mapValues(object: object, map) {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(value)]));
}
