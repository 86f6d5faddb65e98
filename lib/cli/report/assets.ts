/** The style sheet and script that page.ts puts inline in the status page. */

export const style = `
:root {
  color-scheme: light dark;
  --page: #fff; --panel: #f5f6f8; --line: #dde1e6; --text: #1b1f24; --quiet: #59636e; --accent: #0b5fcc;
  --problem: #b3261e; --problem-back: #fde8e6; --note: #7a5200; --note-back: #fff2cc;
  --fine: #15692f; --fine-back: #e0f5e5;
}
@media screen and (prefers-color-scheme: dark) {
  :root {
    --page: #111418; --panel: #1b2027; --line: #303740; --text: #e8ecf1; --quiet: #9ba5b1; --accent: #6cb0ff;
    --problem: #ff9b93; --problem-back: #44191a; --note: #f2cc60; --note-back: #3a2e0b;
    --fine: #7ee29a; --fine-back: #12321d;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body {
  max-width: 78rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere;
  font: 15px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums;
  color: var(--text); background: var(--page);
}
h1 { display: flex; flex-wrap: wrap; align-items: center; gap: 0.75rem; margin: 0; font-size: 1.5rem; }
p { margin: 0.25rem 0; }
.lead { margin-top: 0.5rem; font-size: 1.1rem; }
.quiet, small, dt, summary, footer { color: var(--quiet); }
.problem { color: var(--problem); background: var(--problem-back); }
.note { color: var(--note); background: var(--note-back); }
.fine { color: var(--fine); background: var(--fine-back); }
.badge { padding: 0.1rem 0.55rem; border-radius: 1rem; font-size: 0.85rem; font-weight: 600; white-space: nowrap; }
.alert { margin: 0.5rem 0; padding: 0.6rem 0.9rem; border-radius: 6px; }
.incidents h2 { margin: 1.25rem 0 0.5rem; font-size: 1.1rem; }
.incidents ul { margin: 0; padding: 0; list-style: none; }
.incidents li { margin: 0.6rem 0; }
.incidents code { display: block; margin-top: 0.3rem; padding: 0.4rem 0.7rem; border-radius: 6px; background: var(--panel); font-size: 0.85rem; user-select: all; }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(10rem, 1fr)); gap: 0.75rem; margin: 1.25rem 0; }
.figures div { padding: 0.75rem 0.9rem; border-radius: 6px; background: var(--panel); font-size: 0.85rem; }
.figures dd { margin: 0; }
.figures b { display: block; font-size: 1.5rem; }
.figures small { font-size: 0.9rem; font-weight: 400; }
form { display: flex; flex-wrap: wrap; align-items: center; gap: 0.4rem; margin: 1.25rem 0 0.5rem; }
form > input, label {
  padding: 0.35rem 0.7rem; border: 1px solid var(--line); border-radius: 6px;
  font: inherit; font-size: 0.9rem; color: inherit; background: none;
}
form > input { flex: 1 1 15rem; }
label, summary, button { cursor: pointer; }
label input { position: absolute; opacity: 0; }
label:has(:checked) { border-color: var(--accent); color: var(--accent); }
label:has(:focus-visible) { outline: 2px solid var(--accent); }
output { min-width: 6.5rem; text-align: right; font-size: 0.9rem; }
table { width: 100%; min-width: 60rem; table-layout: fixed; border-collapse: collapse; }
th, td { padding: 0.45rem 0.5rem; border-bottom: 1px solid var(--line); text-align: left; vertical-align: top; }
thead th { position: sticky; top: 0; width: 11.5rem; background: var(--panel); }
thead th:nth-child(1) { width: 7.5rem; }
thead th:nth-child(2) { width: auto; }
thead th:nth-child(n + 5) { width: 6.75rem; }
tr > :nth-child(n + 5) { text-align: right; }
tbody th { font-weight: 500; }
tbody small { display: block; font-size: 0.8rem; font-weight: 400; }
.gap { color: var(--note); }
button { padding: 0; border: 0; font: inherit; color: inherit; background: none; }
[aria-sort="ascending"] button::after { content: " \\2191"; }
[aria-sort="descending"] button::after { content: " \\2193"; }
#empty { padding: 2rem; text-align: center; }
footer dl { display: grid; grid-template-columns: 7rem 1fr; margin-top: 2rem; font-size: 0.85rem; }
footer dt { font-weight: 600; }
footer dd { margin: 0; }
@media screen and (max-width: 63rem) { .scroll { overflow-x: auto; } }
@media print {
  body { max-width: none; padding: 0; zoom: 0.7; }
  tr { break-inside: avoid; }
}
`;

/** Filters and sorts the table in the browser. */
export const script = `
const form = document.getElementById("filter");
const body = document.querySelector("tbody");
const rows = [...body.rows].map((row) => ({
  row,
  text: [row.dataset.state, ...[...row.cells[1].childNodes].map((node) => node.textContent)].join(" ").toLowerCase(),
}));

function filter() {
  const words = form.elements.words.value.toLowerCase().split(/\\s+/);
  const state = form.elements.state.value;
  let shown = 0;
  for (const { row, text } of rows) {
    row.hidden = (state && row.dataset.state !== state) || !words.every((word) => text.includes(word));
    if (!row.hidden) shown++;
  }
  form.elements.shown.value = shown.toLocaleString("en") + " of " + rows.length.toLocaleString("en");
  document.getElementById("empty").hidden = shown > 0;
}

function sort(heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const compare = new Intl.Collator("en", { numeric: true }).compare;
  const keyed = rows.map(({ row }) => {
    const cell = row.cells[heading.cellIndex];
    return { row, key: cell.dataset.sort ?? cell.firstChild?.textContent ?? "" };
  });
  keyed.sort((a, b) => sign * compare(a.key, b.key));
  body.replaceChildren();
  for (const { row } of keyed) body.append(row);
}

form.hidden = false;
form.addEventListener("input", filter);
form.addEventListener("submit", (event) => event.preventDefault());
for (const heading of document.querySelectorAll("thead th")) heading.addEventListener("click", () => sort(heading));
filter();
`;
