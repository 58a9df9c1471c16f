// Numbers as people read them.

export const number = (value, digits = 3) => String(Number(value.toPrecision(digits)));

export const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** What to call a node that keeps a copy: a replica is a terminal of a fleet. */
export const terminalNoun = (state) => (state.is_fleet ? "replica" : "terminal");

export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

export function bytes(count, digits = 3) {
  for (const unit of ["B", "kB", "MB", "GB"]) {
    if (Number(count.toPrecision(digits)) < 1000) return `${number(count, digits)} ${unit}`;
    count /= 1000;
  }
  return `${number(count, digits)} TB`;
}

export function percent(share) {
  if (share >= 9.995) return `${number(share, 2)}×`;
  if (share > 0 && share < 0.001) return "<0.1%";
  return `${(100 * share).toFixed(share < 0.0995 ? 1 : 0)}%`;
}

/** A rate against its capacity. The planner leaves dust on idle links, which shows as 0. */
export function load({ rate, capacity }) {
  const planned = rate === null ? "–" : rate < capacity / 1e4 ? "0" : number(rate);
  return `${planned} of ${number(capacity)}`;
}

export const wayName = (way) => (way === "sketch" ? "sketched" : way);

/** What `sent` bytes saved of `whole`. It never rounds up to all of them. */
export function saving(sent, whole) {
  if (!(sent < whole * 0.995)) return "nothing saved";
  const saved = 100 * (1 - sent / whole);
  const digits = saved < 99 ? 0 : saved < 99.9 ? 1 : 2;
  return `${(Math.floor(saved * 10 ** digits + 1e-9) / 10 ** digits).toFixed(digits)}% saved`;
}

export function duration(seconds) {
  for (const [unit, length] of [["d", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${Math.floor(seconds / length)} ${unit}`;
  }
  return `${Math.max(0, Math.floor(seconds))} s`;
}

/** A folder's name ends with a slash, as in a listing. */
export const shownName = ({ name, kind }) => (kind === "folder" ? `${name}/` : name);
