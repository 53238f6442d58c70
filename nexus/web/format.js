// Numbers and times, as people read them.

export const GIB = 2 ** 30;
const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length - 1);
  const number = bytes / 1024 ** power;
  return bytes ? `${Number(number.toFixed(number < 100 ? 1 : 0))} ${UNITS[power]}` : "0";
}

// In the browser's time zone.
export function time(text) {
  const date = new Date(text);
  const two = (number) => String(number).padStart(2, "0");
  const day = [date.getFullYear(), date.getMonth() + 1, date.getDate()].map(two).join("-");
  return `${day} ${[date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(":")}`;
}

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export const words = (name) => name.replaceAll("_", " ");

export const short = (id) => id.slice(0, 8);
