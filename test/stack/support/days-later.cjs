/** Preloaded into a function, moves its clock ahead by PACKVAULT_TEST_DAYS, so that a grace period is over. */
const aheadMs = Number(process.env.PACKVAULT_TEST_DAYS) * 86_400_000;
const realNow = Date.now;

Date.now = () => realNow() + aheadMs;
globalThis.Date = new Proxy(Date, {
  construct: (RealDate, args, newTarget) =>
    Reflect.construct(RealDate, args.length > 0 ? args : [Date.now()], newTarget),
});
