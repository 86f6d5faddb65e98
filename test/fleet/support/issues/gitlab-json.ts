/** GitLab's JSON for what a tracker holds. */
import { createHash } from "node:crypto";
import { accountId } from "./routes.ts";

const time = (ms?: number) => (ms === undefined ? null : new Date(ms).toISOString());
const times = ({ createdMs, updatedMs }) => ({ created_at: time(createdMs), updated_at: time(updatedMs) });
const maintainers = [{ id: 1, access_level: 40, access_level_description: "Maintainers" }];

/** Returns an item's notes, oldest first. The text of a review is a note too. */
export function notesOf({ comments, reviews, reviewComments }) {
  const said = reviews.filter(({ body, state }) => body && state !== "PENDING");
  return [...comments, ...said, ...reviewComments].sort((a, b) => a.id - b.id);
}

export function threadsOf(item) {
  const notes = notesOf(item);
  return notes
    .filter(({ replyTo }) => !replyTo)
    .map((first) => ({
      id: createHash("sha1").update(`${first.id}`).digest("hex"),
      notes: [first, ...notes.filter(({ replyTo }) => replyTo === first)],
    }));
}

export function gitlabJson({ forge, hosted, url }) {
  const [web, api] = [`${forge.origin}/${hosted.path}`, `${forge.origin}/api/v4/projects/${hosted.id}`];
  const user = (username: string) => ({
    ...{ id: accountId(username), username, name: username.toUpperCase(), state: "active" },
    ...{ avatar_url: `${forge.origin}/avatar/${username}.png`, web_url: `${forge.origin}/${username}` },
  });
  const label = ({ id, name, color, description }) => ({ id, name, color: `#${color}`, description });
  const milestone = (each) => ({
    ...{
      id: each.id,
      iid: each.number,
      project_id: hosted.id,
      title: each.title,
      description: each.description,
    },
    ...{
      state: each.state === "open" ? "active" : "closed",
      due_date: each.dueOn,
      expired: false,
      ...times(each),
    },
  });
  const item = (each) => ({
    ...{ id: each.id, iid: each.number, project_id: hosted.id, title: each.title, description: each.body },
    ...{ state: each.state === "open" ? "opened" : "closed", closed_at: time(each.closedMs), ...times(each) },
    ...{
      author: user(each.author),
      assignees: each.assignees.map(user),
      discussion_locked: each.isLocked || null,
    },
    labels: each.labels.map(({ name }) => name),
    milestone: each.milestone ? milestone(each.milestone) : null,
    user_notes_count: notesOf(each).filter(({ isSystem }) => !isSystem).length,
    web_url: `${web}/-/${each.type === "pull" ? "merge_requests" : "issues"}/${each.number}`,
  });
  const note = (each) => ({
    ...{
      id: each.id,
      type: each.path ? "DiffNote" : null,
      body: each.body,
      author: user(each.author),
      ...times(each),
    },
    ...{ system: each.isSystem ?? false, internal: each.isInternal ?? false, noteable_iid: each.item.number },
    ...(each.path && {
      position: {
        position_type: "text",
        head_sha: each.item.headSha,
        old_path: each.path,
        new_path: each.path,
        old_line: null,
        new_line: each.line,
      },
    }),
  });
  const link = (file) => ({
    id: file.id,
    name: file.name,
    url: file.url ?? `${api}/packages/generic/${file.packagePath}`,
    link_type: "package",
  });
  const isAlone = !url.pathname.endsWith("s");
  return {
    ...{ milestone, note, link },
    label: (each) => ({ ...label(each), subscribed: false, is_project_label: true }),
    issue: (each) => ({
      ...item(each),
      confidential: each.isConfidential ?? false,
      ...(isAlone && { subscribed: false }),
    }),
    pull: (each) => ({
      ...item(each),
      ...(each.isMerged && { state: "merged", closed_at: null }),
      ...(each.isDraft && { title: `Draft: ${each.title}` }),
      ...{
        source_branch: each.head,
        target_branch: each.base,
        sha: each.headSha,
        draft: each.isDraft ?? false,
      },
      ...{ source_project_id: each.fork ? accountId(each.fork) : hosted.id, target_project_id: hosted.id },
      merged_at: each.isMerged ? time(each.closedMs ?? each.updatedMs) : null,
      ...{
        merge_user: each.isMerged ? user("carol") : null,
        merge_commit_sha: each.isMerged ? each.headSha : null,
      },
      detailed_merge_status: forge.changes % 2 ? "mergeable" : "checking",
      ...(isAlone && {
        subscribed: false,
        changes_count: "1",
        head_pipeline: { id: forge.changes },
        user: { can_merge: true },
      }),
    }),
    thread: ({ id, notes }) => ({
      id,
      individual_note: notes.length === 1 && !notes[0].path,
      notes: notes.map(note),
    }),
    approvals: ({ reviews }) => ({
      user_has_approved: false,
      approved_by: reviews
        .filter(({ state }) => state === "APPROVED")
        .map(({ author, createdMs }) => ({ user: user(author), approved_at: time(createdMs) })),
    }),
    release: (each) => ({
      ...{ tag_name: each.tag, name: each.name, description: each.body, author: user(each.author) },
      ...{
        created_at: time(each.createdMs),
        released_at: time(each.releasedMs ?? each.createdMs),
        upcoming_release: false,
      },
      assets: { count: each.files.length, sources: [], links: each.files.map(link) },
    }),
    protection: ({ id, name, rules }) => ({
      ...{
        id,
        name,
        push_access_levels: maintainers,
        merge_access_levels: maintainers,
        allow_force_push: false,
      },
      ...rules,
    }),
  };
}
