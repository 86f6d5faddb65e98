/** Draws the benchmark's bar chart, as SVG. */

const bars = [
  ["git", "git clone --mirror", "#8c959f"],
  ["gix", "gix clone --bare", "#c8ced4"],
  ["archive", "packvault archive", "#0969da"],
  ["restore", "packvault restore", "#80b8f5"],
];
const barsOf = (repository) => bars.filter(([key]) => repository[key]);
const [width, left, gitWidth, rowHeight] = [720, 150, 340, 24];

/** Wall time beside git's, which has the same length for every repository. */
export function chartOf(repositories) {
  const escape = (text) => text.replace(/[<&]/g, (character) => `&#${character.charCodeAt(0)};`);
  const longest = Math.max(
    ...repositories.flatMap((each) => barsOf(each).map(([key]) => each[key].seconds / each.git.seconds)),
  );
  const scale = gitWidth * Math.min(1, 1.3 / longest);
  const shapes = [
    `<text x="16" y="28" font-size="16" font-weight="600">Wall time against git (shorter is better)</text>`,
  ];
  let y = 36;
  for (const repository of repositories) {
    shapes.push(`<text x="16" y="${(y += rowHeight)}" font-weight="600">${escape(repository.name)}</text>`);
    for (const [key, label, colour] of barsOf(repository)) {
      const { seconds } = repository[key];
      const ratio = seconds / repository.git.seconds;
      const length = Math.round(ratio * scale);
      const figure = `${seconds.toFixed(seconds < 10 ? 2 : 1)} s${key === "git" ? "" : ` (${ratio.toFixed(2)}×)`}`;
      shapes.push(
        `<text x="${left - 8}" y="${(y += rowHeight)}" text-anchor="end">${label}</text>`,
        `<rect x="${left}" y="${y - 14}" width="${length}" height="18" rx="2" fill="${colour}"/>`,
        `<text x="${left + length + 8}" y="${y}">${figure}</text>`,
      );
    }
    y += 10;
  }
  const style = `font-family="system-ui, sans-serif" font-size="13" fill="#1f2328"`;
  const open = `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${y + 10}" ${style}>`;
  return [open, `<rect width="100%" height="100%" fill="#fff"/>`, ...shapes, "</svg>\n"].join("\n");
}
