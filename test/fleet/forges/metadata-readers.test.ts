import { archivedOn } from "../support/issues/archived.ts";

describe.each(["github", "gitlab"] as const)("reading %s", (kind) => {
  test("stores everything once, and nothing that changes by itself", async () => {
    const { forge, tracker, archive, stored } = await archivedOn(kind);
    const body = `See ![it](${tracker.attach("shot.png", "an image")}).`;
    const issue = tracker.addIssue({ body, labels: [tracker.addLabel()], milestone: tracker.addMilestone() });
    tracker.addComment(issue, { body: `[log](${tracker.attach("run 1.log", "a log")})` });
    const pull = tracker.addPull();
    tracker.addReviewComment(pull, { review: tracker.addReview(pull) });
    tracker.addRelease({ files: { "app.zip": "an app" } });
    tracker.protect();
    tracker.addRuleset();
    tracker.protectTag();

    const first = await archive();
    const { paths } = await stored();
    forge.tick();
    const second = await archive({ isFull: true });

    expect(first).toMatchObject({ openGaps: 0 });
    expect(paths.filter((path) => path.includes(".files/"))).toHaveLength(3);
    expect(second.snapshot).toBe(first.snapshot);
  });
});
