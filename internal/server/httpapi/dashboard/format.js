const whole = new Intl.NumberFormat('en');
const short = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });

export const number = (n) => whole.format(n);
export const rate = (n) => short.format(n);
export const plural = (n, noun) => `${number(n)} ${noun}${n === 1 ? '' : 's'}`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

const hex = (character, digits) => character.charCodeAt(0).toString(16).padStart(digits, '0');

// visible spells out control characters and marks that reorder text, as the commands do.
export const visible = (text) => String(text).replace(/(?![\n\t]|\r\n)[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu,
  (character) => (character < '\x80' ? `\\x${hex(character, 2)}` : `\\u${hex(character, 4)}`));

// plain drops a terminal's colour codes from what a worker printed.
export const plain = (text = '') => text.replace(/\x1b\[[0-9;:]*[mK]/g, '');

// errorLine keeps the first and the last line, since a traceback ends with its cause.
export function errorLine(text) {
  const lines = plain(text).trim().split('\n');
  return lines.length > 2 ? `${lines[0].slice(0, 80)} … ${lines.at(-1).slice(0, 300)}` : lines.join(' ').slice(0, 400);
}

export function bytes(n) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), units.length - 1);
  return `${power ? short.format(n / 1024 ** power) : n} ${units[power]}`;
}

export function duration(seconds) {
  const s = Math.floor(seconds);
  if (s < 1) return '<1s';
  if (s < 60) return `${s}s`;
  if (s < 3600) return `${Math.floor(s / 60)}m ${s % 60}s`;
  if (s < 86400) return `${Math.floor(s / 3600)}h ${Math.floor(s / 60) % 60}m`;
  return `${Math.floor(s / 86400)}d ${Math.floor(s / 3600) % 24}h`;
}

// relative takes the server's now, as the browser's clock may differ.
export function relative(time, now) {
  const seconds = (Date.parse(now) - Date.parse(time)) / 1000;
  if (Math.abs(seconds) < 1) return 'just now';
  return seconds > 0 ? `${duration(seconds)} ago` : `in ${duration(-seconds)}`;
}

// serviceName falls back on the encoded name if the real one is not text.
export const serviceName = (item) => (item.service.includes('\ufffd') ? item.service_ref : item.service);

export const frameBytes = (frame) => (frame.base64 === undefined
  ? new TextEncoder().encode(frame.text)
  : Uint8Array.from(atob(frame.base64), (c) => c.charCodeAt(0)));

export function hexDump(data) {
  const lines = [];
  for (let offset = 0; offset < data.length; offset += 16) {
    const row = [...data.subarray(offset, offset + 16)];
    const digits = row.map((b) => b.toString(16).padStart(2, '0')).join(' ');
    const letters = row.map((b) => (b >= 32 && b < 127 ? String.fromCharCode(b) : '.')).join('');
    lines.push(`${offset.toString(16).padStart(4, '0')}  ${digits.padEnd(47)}  ${letters}`);
  }
  return lines.join('\n');
}
