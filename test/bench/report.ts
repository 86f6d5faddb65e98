/** Formats the benchmark's results as Markdown tables. */
import { fleetTables } from "./fleet/report.ts";
import { metadataTable } from "./metadata.ts";
import { pushPathTables } from "./push-path.ts";
import { storageTables } from "./storage.ts";
import { size, table, time, whole } from "./table.ts";

const usage = ({ seconds, cpuSeconds, peakBytes }) => [time(seconds), time(cpuSeconds), size(peakBytes)];
const describe = ({ name, objects, refs, packBytes }) =>
  `${name}: ${whole(objects)} objects, ${whole(refs)} refs, ${size(packBytes)}`;

/** A row for each of the labelled figures that was measured. */
const rowsOf = (result, labels, cells) =>
  Object.entries(labels).flatMap(([key, label]) => (result[key] ? [[label, ...cells(result[key])]] : []));

function commandsTable(result) {
  const labels = {
    git: "git clone --mirror",
    gix: "gix clone --bare",
    archive: "packvault archive",
    restore: "packvault restore",
    unchanged: "packvault archive, unchanged",
    isomorphic: "isomorphic-git",
    floor: `floor: inflate, hash ${size(result.floor?.hashedBytes)}`,
  };
  const peers = ["git", "gix"].filter((peer) => result[peer]);
  const cells = (sample) => [
    ...usage(sample),
    ...peers.map((peer) => (sample.seconds / result[peer].seconds).toFixed(2)),
  ];
  return table(
    describe(result),
    ["", "Wall", "CPU", "Peak memory", ...peers.map((peer) => `Against ${peer}`)],
    ...rowsOf(result, labels, cells),
  );
}

function syncTable({ count, jobs, packBytes, ...result }) {
  const labels = {
    git: `git clone --mirror, ${jobs} at a time`,
    sync: `packvault sync -j ${jobs}`,
    unchanged: `packvault sync -j ${jobs}, unchanged`,
  };
  return table(
    `${count} small repositories, ${size(packBytes)} in all`,
    ["", "Wall", "CPU", "Peak memory", "Against git"],
    ...rowsOf(result, labels, (sample) => [
      ...usage(sample),
      (sample.seconds / result.git.seconds).toFixed(2),
    ]),
  );
}

function helperTables({ times, fetches, ...repository }) {
  const timeRows = Object.entries(times).map(([label, sample]) => {
    const restore = times[label.includes("earlier") ? "restore, earlier snapshot" : "restore"];
    return [label, ...usage(sample), (sample.seconds / restore.seconds).toFixed(2)];
  });
  const fetchRows = Object.entries(fetches).map(
    ([label, { reads, writes, readBytes, packBytes, archiveBytes }]) => [
      label,
      whole(reads + writes),
      size(readBytes),
      size(packBytes),
      `${((100 * readBytes) / archiveBytes).toFixed(1)}%`,
    ],
  );
  return [
    table(
      `${describe(repository)}, by the remote helper`,
      ["", "Wall", "CPU", "Peak memory", "Against restore"],
      ...timeRows,
    ),
    table(
      "A fetch of one commit",
      ["", "Requests", "Read", "Of that, packs and indexes", "Share of the first pack"],
      ...fetchRows,
    ),
  ];
}

function functionsTable(result) {
  const labels = {
    first: "first archive",
    firstOnTwo: "first archive, 2 CPUs",
    increment: "one new commit",
    unchanged: "unchanged",
  };
  const cells = (sample) => [
    ...usage(sample),
    whole(sample.reads + sample.writes),
    size(sample.readBytes),
    size(sample.writtenBytes),
  ];
  const share = (100 * result.increment.readBytes) / result.first.writtenBytes;
  const header = ["", "Wall", "CPU", "Peak memory", "Requests", "Read", "Written"];
  return `${table(`${result.name}, by the archive function on one CPU, cold`, header, ...rowsOf(result, labels, cells))}

One new commit reads ${share.toFixed(1)}% of the archive. Unchanged and warm: ${time(result.warm.callSeconds)}.`;
}

function scaleTable([small, large]) {
  const rows = [small, large].map((each) => [describe(each), ...usage(each.archive)]);
  const perObject = (large.archive.peakBytes - small.archive.peakBytes) / (large.objects - small.objects);
  const growth = large.archive.seconds / small.archive.seconds;
  return `${table("packvault archive, at scale", ["", "Wall", "CPU", "Peak memory"], ...rows)}

Ten times the objects take ${growth.toFixed(1)} times as long, and ${whole(perObject)} more bytes of memory each.`;
}

function coldStartsTable(coldStarts) {
  const rows = Object.entries(coldStarts).map(([name, sample]) => [
    name,
    time(sample.loadSeconds),
    time(sample.seconds),
    size(sample.peakBytes),
  ]);
  return table("Cold starts", ["", "Loading the bundle", "Whole process", "Peak memory"], ...rows);
}

export function reportOf({
  machine,
  runs,
  commands = [],
  sync,
  storage,
  pushPath,
  helper = [],
  functions = [],
  coldStarts,
  fleet,
  metadata,
  scale,
  large,
}) {
  const sections = [
    `${machine}; medians of ${runs}`,
    ...commands.map(commandsTable),
    sync && syncTable(sync),
    ...(storage ? storageTables(storage) : []),
    ...(pushPath ? pushPathTables(pushPath) : []),
    ...helper.flatMap(helperTables),
    ...functions.map(functionsTable),
    coldStarts && coldStartsTable(coldStarts),
    ...(fleet ? fleetTables(fleet) : []),
    metadata && metadataTable(metadata),
    scale?.length === 2 && scaleTable(scale),
    large && commandsTable(large),
  ];
  return sections.filter(Boolean).join("\n\n");
}
