// Numbers, times and names as people say them.

export const number = (value) => value.toLocaleString('en');
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? '' : 's'}`;

export function size(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
  const step = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${step ? (bytes / 1024 ** step).toFixed(1) : bytes} ${units[step]}`;
}

/** The time of day, with as much of the date as is needed. */
export function moment(seconds, withSeconds = false) {
  const [then, now] = [new Date(seconds * 1000), new Date()];
  return then.toLocaleString(undefined, {
    year: then.getFullYear() === now.getFullYear() ? undefined : 'numeric',
    ...(then.toDateString() !== now.toDateString() && { month: 'short', day: 'numeric' }),
    hour: 'numeric',
    minute: '2-digit',
    second: withSeconds ? '2-digit' : undefined,
  }).replace(/ (?=[AP]M)/, '\u00a0');
}

export function ago(seconds) {
  const minutes = Math.floor((Date.now() / 1000 - seconds) / 60);
  if (minutes < 1) return 'just now';
  if (minutes < 60) return `${minutes} min ago`;
  return minutes < 24 * 60 ? `${Math.floor(minutes / 60)} h ago` : `${count(Math.floor(minutes / (24 * 60)), 'day')} ago`;
}

let home = null;
export const setHome = (path) => (home = path);
export const root = (path) => (home && path.startsWith(`${home}/`) ? `~${path.slice(home.length)}` : path);
export const title = (pair) => pair.profile ?? (pair.local.split('/').pop() || pair.local);

/** A message of the program, which is written to follow its name. It may start with a path, whose case matters. */
export function sentence(text) {
  const isProse = /^(the|this|that|a|it|no|nothing|cannot|what|there|files|one|both|undoing|timed|process|changed|deleted|renamed) /.test(text);
  const start = isProse ? text[0].toUpperCase() + text.slice(1) : text;
  return (home?.length > 1 ? start.replaceAll(` ${home}/`, ' ~/') : start) + (/[.?!]$/.test(text) ? '' : '.');
}

/** Why a deletion is held, without the advice for the command line. */
export const objection = (text) => sentence(text.replace(/\. (If you meant that,|Otherwise) run with .*/, ''));

export function extent({ phase, files, bytes, total_files: allFiles, total_bytes: allBytes }) {
  const verb = phase[0].toUpperCase() + phase.slice(1);
  if (!allFiles && !allBytes) return `${verb}: ${number(files)} so far`;
  const amount = `${size(bytes)} of ${size(allBytes)}`;
  return allFiles ? `${verb}: ${number(files)} of ${count(allFiles, 'file')}, ${amount}` : `${verb}: ${amount}`;
}

export const link = (pair, view, path) => `#/${pair.id}/${view}${path ? `/${encodeURIComponent(path)}` : ''}`;
