// Two versions side by side, and how their lines differ.

import { h } from './dom.js';
import { count, moment, size } from './words.js';

/** Lines that are the same are shown this far around a difference. */
const CONTEXT = 3;
/** How many rows are made at a time, and how much of a line. */
const BATCH = 400;
const LONGEST = 4000;

function facts(version, other) {
  if (!version) return 'Not there';
  const mode = version.mode != null && other?.mode != null && version.mode !== other.mode && `mode ${version.mode.toString(8)}`;
  const what = { file: size(version.size), link: `Link to ${version.target}`, folder: `Folder with ${count(version.files, 'file')}, ${size(version.size)}` };
  return [what[version.kind] ?? 'Not synced', version.time != null && `saved ${moment(version.time, true)}`, mode].filter(Boolean).join(' · ');
}

/** Control characters, and those that reorder text, are shown and have no effect. */
function visible(text) {
  const name = (letter) => (letter < ' ' ? String.fromCharCode(0x2400 + letter.charCodeAt(0)) : `<U+${letter.charCodeAt(0).toString(16).toUpperCase()}>`);
  return text.replace(/[\0-\x08\x0b-\x1f\x7f\u202a-\u202e\u2066-\u2069\ufeff]/g, name);
}

/** A line, with the part marked in which it differs from `other`. Its end shows only if that differs too. */
function marked(line, other) {
  const ending = (text) => /\r?\n$/.exec(text.slice(-2))?.[0] ?? '';
  const letters = (text) => [...text.slice(0, Math.min(LONGEST, text.length - ending(text).length))];
  const [own, theirs] = [letters(line), letters(other ?? line)];
  let [start, end] = [0, 0];
  while (start < own.length && own[start] === theirs[start]) start++;
  while (end < Math.min(own.length, theirs.length) - start && own.at(-1 - end) === theirs.at(-1 - end)) end++;
  // A mark that cuts a word in two is hard to read.
  const isLetter = (letter = '') => /[\p{L}\p{N}]/u.test(letter);
  while (start > 0 && start + end < own.length && isLetter(own[start - 1])) start--;
  while (end > 0 && start + end < own.length && isLetter(own.at(-end))) end--;
  const [before, middle, after] = [[0, start], [start, own.length - end], [own.length - end]].map((range) => visible(own.slice(...range).join('')));
  const endName = { '': 'no line end', '\n': 'LF', '\r\n': 'CR LF' }[ending(line)];
  return [
    before, middle && (start + end > 0 ? h('mark', middle) : middle), after,
    line.length > LONGEST + 2 && h('span.aside', 'and more'),
    other != null && ending(line) !== ending(other) && h('span.aside', endName),
  ];
}

function table(texts, stretches) {
  const row = ({ at, isSame }) => {
    const cell = (side) => {
      const tone = at[side] == null ? 'none' : isSame ? 'same' : 'differs';
      const content = at[side] != null && [h('span.number', String(at[side] + 1)), h('span.text', marked(texts[side][at[side]], texts[1 - side]?.[at[1 - side]]))];
      return texts[side] && h(`div.cell.${tone}.side-${side}`, content);
    };
    return h('div.line', cell(0), cell(1));
  };
  const unfold = (items) => [...items.slice(0, BATCH).map((item) => (item.fold ? fold(item.fold, 'unchanged line') : row(item))), items.length > BATCH && fold(items.slice(BATCH), 'more line')];
  const fold = (items, noun) => {
    const onclick = ({ currentTarget: self }) => {
      self.replaceWith(...unfold(items).filter(Boolean));
      element.focus({ preventScroll: true });
    };
    return h('button.fold', { onclick }, `Show ${count(items.reduce((sum, item) => sum + (item.fold?.length ?? 1), 0), noun)}`);
  };
  const next = [0, 0];
  const items = stretches.flatMap(([isSame, ...lengths], index) => {
    const at = (step) => lengths.map((length, side) => (step < length ? next[side] + step : null));
    const rows = Array.from({ length: Math.max(...lengths) }, (_, step) => ({ at: at(step), isSame }));
    lengths.forEach((length, side) => (next[side] += length));
    const [head, tail] = [index > 0 ? CONTEXT : 0, rows.length - (index < stretches.length - 1 ? CONTEXT : 0)];
    return isSame && stretches.length > 1 && tail - head > 2 ? [...rows.slice(0, head), { fold: rows.slice(head, tail) }, ...rows.slice(tail)] : rows;
  });
  const element = h(`div.diff${texts.every(Boolean) ? '' : '.single'}`, { tabindex: -1 }, unfold(items));
  return element;
}

function whyNoText(versions) {
  const files = versions.filter((version) => version?.kind === 'file' && !version.lines);
  if (files.some((file) => file.error)) return `A version cannot be read: ${files.find((file) => file.error).error}`;
  if (files.some((file) => !file.is_read)) return 'A file of more than 1 MiB is not shown.';
  return files.length > 0 && 'A file that is not text is not shown.';
}

/** `heads` has for each version a `name`, and perhaps a `place` and an `action`. */
export function compare({ versions, stretches }, heads) {
  const head = ({ name, place, action }, side) => {
    const isNewer = versions[side]?.time > versions[1 - side]?.time && versions[1 - side].time != null;
    return h(`div.version.side-${side}`,
      h('h3', name, place && isNewer && h('span.tag', 'newer')),
      place && h('p.place', place),
      h('p.faint', facts(versions[side], versions[1 - side])),
      action);
  };
  const texts = versions.map((version) => version?.lines);
  const isSame = stretches?.every(([same]) => same);
  const remark = whyNoText(versions) || (isSame && 'Their contents are the same.') || (texts.some((lines) => lines?.length === 0) && !stretches && 'The file is empty.');
  const lines = texts.some((lines) => lines?.length) && table(texts, stretches ?? [[true, ...texts.map((lines) => lines?.length ?? 0)]]);
  const only = lines && !stretches && h('p.caption', heads[texts.findIndex(Boolean)].name);
  return h('div.compare', h('div.versions', heads.map(head)), only, lines, remark && h('p.remark', remark));
}
