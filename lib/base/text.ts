/** Formats text for people: outside text made safe to print, counts and sizes. */

// Control characters, lone surrogates, line separators and the marks that reorder text.
const unprintable = /[\p{Cc}\p{Cs}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/** Makes outside text safe for a terminal or a log line: escapes control characters and truncates long text. */
export function printable(text: string, maxLength = 1000): string {
  const shown = text.slice(0, maxLength).replace(unprintable, (char) => {
    const code = char.charCodeAt(0);
    const isByte = code < 0x100 || (code >= 0xdc80 && code <= 0xdcff);
    return isByte ? `\\x${hex(code & 0xff, 2)}` : `\\u${hex(code, 4)}`;
  });
  return text.length > maxLength ? `${shown}…` : shown;
}

function hex(value: number, digits: number): string {
  return value.toString(16).padStart(digits, "0");
}

/** Formats an amount with its noun: `count(2000, "ref")` is "2,000 refs". */
export function count(amount: number, noun: string, plural = `${noun}s`): string {
  // The commas are inserted by hand, because Intl would load its locale data on every start.
  return `${String(amount).replace(/\B(?=(\d{3})+$)/g, ",")} ${amount === 1 ? noun : plural}`;
}

export function formatBytes(bytes: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${units[power]}`;
}

/** Quotes an argument if it needs quotes, since people paste commands into a shell. */
export function shellQuoted(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${printable(text).replaceAll("'", "'\\''")}'`;
}
