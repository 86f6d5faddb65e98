/** GitHub's JSON for what a tracker holds. */
import { createHash } from "node:crypto";
import { accountId } from "./routes.ts";

const time = (ms?: number) => (ms === undefined ? null : new Date(ms).toISOString().replace(/\.\d+Z/, "Z"));
const times = ({ createdMs, updatedMs }) => ({ created_at: time(createdMs), updated_at: time(updatedMs) });

export function githubJson({ forge, hosted, tracker }) {
  const [web, api] = [`${forge.origin}/${hosted.path}`, `${forge.origin}/api/v3/repos/${hosted.path}`];
  const user = (login: string) => ({
    ...{ login, id: accountId(login), type: "User", site_admin: false },
    avatar_url: `${forge.origin}/avatars/u/${accountId(login)}?v=4`,
  });
  const written = (thing) => ({
    id: thing.id,
    user: user(thing.author),
    body: thing.body,
    author_association: "MEMBER",
  });
  const label = ({ id, name, color, description }) => ({ id, name, color, description, default: false });
  const milestone = (each) => ({
    ...{
      id: each.id,
      number: each.number,
      title: each.title,
      description: each.description,
      state: each.state,
    },
    ...{ creator: user(each.author), ...times(each), closed_at: time(each.closedMs) },
    due_on: each.dueOn && `${each.dueOn}T08:00:00Z`,
    // It stands for a count that changes by itself.
    open_issues: tracker.last.issue,
  });
  const item = (each) => ({
    ...{ ...written(each), ...times(each), closed_at: time(each.closedMs) },
    ...{ number: each.number, title: each.title, state: each.state, locked: each.isLocked },
    ...{
      labels: each.labels.map(label),
      assignees: each.assignees.map(user),
      comments: each.comments.length,
    },
    milestone: each.milestone ? milestone(each.milestone) : null,
    html_url: `${web}/${each.type === "pull" ? "pull" : "issues"}/${each.number}`,
  });
  const mergedAt = (each) => (each.isMerged ? time(each.closedMs ?? each.updatedMs) : null);
  const branch = (ref: string, sha: string, path = hosted.path) => ({
    ...{ ref, sha, label: `${path.split("/")[0]}:${ref}` },
    repo: {
      id: path === hosted.path ? hosted.id : accountId(path),
      full_name: path,
      size: forge.changes,
    },
  });
  const asset = (release, file) => ({
    ...{
      id: file.id,
      name: file.name,
      label: file.label ?? null,
      state: file.state ?? "uploaded",
      ...times(file),
    },
    ...{ size: file.bytes.length, download_count: file.downloads, content_type: "application/octet-stream" },
    digest: `sha256:${createHash("sha256").update(file.bytes).digest("hex")}`,
    url: `${api}/releases/assets/${file.id}`,
    browser_download_url: `${web}/releases/download/${release.tag}/${encodeURIComponent(file.name)}`,
  });
  const json = {
    ...{ label, milestone, asset },
    issue: (each) => ({
      ...item(each),
      url: `${api}/issues/${each.number}`,
      state_reason: each.state === "closed" && each.type === "issue" ? (each.reason ?? "completed") : null,
      ...(each.type === "pull" && {
        draft: each.isDraft ?? false,
        pull_request: { url: `${api}/pulls/${each.number}`, merged_at: mergedAt(each) },
      }),
    }),
    pull: (each) => ({
      ...item(each),
      ...{
        url: `${api}/pulls/${each.number}`,
        draft: each.isDraft ?? false,
        review_comments: each.reviewComments.length,
      },
      ...{ head: branch(each.head, each.headSha, each.fork), base: branch(each.base, each.baseSha) },
      ...{
        merged: each.isMerged ?? false,
        merged_at: mergedAt(each),
        merged_by: each.isMerged ? user("carol") : null,
      },
      merge_commit_sha: each.isMerged
        ? each.headSha
        : createHash("sha1").update(`${forge.changes}`).digest("hex"),
      mergeable_state: forge.changes % 2 ? "clean" : "unknown",
    }),
    listedPull(each) {
      const { comments, review_comments, mergeable_state, merged, merged_by, ...rest } = json.pull(each);
      return rest;
    },
    comment: (each) => ({
      ...{ ...written(each), ...times(each), issue_url: `${api}/issues/${each.item.number}` },
      url: `${api}/issues/comments/${each.id}`,
      html_url: `${web}/issues/${each.item.number}#issuecomment-${each.id}`,
    }),
    review: (each) => ({
      ...{ ...written(each), state: each.state, commit_id: each.item.headSha },
      ...(each.state !== "PENDING" && { submitted_at: time(each.createdMs) }),
      pull_request_url: `${api}/pulls/${each.item.number}`,
    }),
    reviewComment: (each) => ({
      ...{
        ...written(each),
        ...times(each),
        path: each.path,
        line: each.line,
        original_line: each.line,
        side: "RIGHT",
      },
      ...{
        commit_id: each.item.headSha,
        original_commit_id: each.item.headSha,
        diff_hunk: "@@ -0,0 +1 @@\n+A line",
      },
      ...{ pull_request_review_id: each.review?.id ?? null, in_reply_to_id: each.replyTo?.id },
      pull_request_url: `${api}/pulls/${each.item.number}`,
    }),
    release: (each) => ({
      ...{
        id: each.id,
        tag_name: each.tag,
        target_commitish: each.target ?? "main",
        name: each.name,
        body: each.body,
      },
      ...{ draft: each.isDraft ?? false, prerelease: each.isPrerelease ?? false, author: user(each.author) },
      ...{ created_at: time(each.createdMs), published_at: each.isDraft ? null : time(each.createdMs) },
      upload_url: `${forge.origin}/api/uploads/repos/${hosted.path}/releases/${each.id}/assets{?name,label}`,
      assets: each.files.map((file) => asset(each, file)),
    }),
    protection: ({ name, rules }) => ({
      url: `${api}/branches/${name}/protection`,
      ...{
        enforce_admins: { enabled: false },
        allow_force_pushes: { enabled: false },
        allow_deletions: { enabled: false },
      },
      ...rules,
    }),
    ruleset: (each) => ({
      ...{ id: each.id, name: each.name, target: "branch", source_type: "Repository", source: hosted.path },
      ...{ enforcement: "active", bypass_actors: [], current_user_can_bypass: "never", ...times(each) },
      conditions: { ref_name: { include: ["~DEFAULT_BRANCH"], exclude: [] } },
      rules: [{ type: "deletion" }, { type: "non_fast_forward" }],
      ...each.rules,
    }),
  };
  return json;
}
