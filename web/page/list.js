// A list of any length, of which only the rows in sight exist; and such a list with a search and a detail beside it.

import { fill, h, icon, loading, placeholder } from './dom.js';
import { ask } from './server.js';
import { extent, sentence } from './words.js';

/** The height of a row in pixels, as in the style sheet. */
const ROW = 40;
const SPARE = 8;

/** `row` makes the content for an item. With `onPick`, one can be chosen by mouse or keys. */
export function longList(label, row, onPick) {
  const sheet = h('div.sheet');
  const element = h('div.list', { tabindex: 0, role: onPick ? 'listbox' : 'list', 'aria-label': label, onscroll: draw, onkeydown }, sheet);
  let items = [];
  let chosen = -1;
  let rows = new Map();
  new ResizeObserver(draw).observe(element);

  function make(index) {
    const place = { 'aria-posinset': index + 1, 'aria-setsize': items.length };
    const kind = onPick ? { role: 'option', id: `row-${index}`, onclick: () => pick(index, true) } : { role: 'listitem' };
    const made = h('div.row', { ...kind, ...place }, row(items[index]));
    made.style.top = `${index * ROW}px`;
    return made;
  }

  function draw() {
    const first = Math.max(0, Math.floor(element.scrollTop / ROW) - SPARE);
    const length = Math.min(items.length - first, Math.ceil(element.clientHeight / ROW) + 2 * SPARE);
    rows = new Map(Array.from({ length }, (_, step) => [first + step, rows.get(first + step) ?? make(first + step)]));
    fill(sheet, [...rows.values()]);
    if (!onPick) return;
    rows.forEach((made, index) => (made.ariaSelected = index === chosen));
    element.setAttribute('aria-activedescendant', rows.has(chosen) ? `row-${chosen}` : '');
  }

  function mark(index) {
    chosen = index;
    if (index >= 0) element.scrollTop = Math.min(index * ROW, Math.max(element.scrollTop, (index + 1) * ROW - element.clientHeight));
    draw();
  }

  function pick(index, isMeant) {
    mark(index);
    onPick(items[index], isMeant);
  }

  function onkeydown(event) {
    const page = Math.floor(element.clientHeight / ROW);
    const steps = { ArrowDown: 1, j: 1, ArrowUp: -1, k: -1, PageDown: page, PageUp: -page, End: Infinity, Home: -Infinity, Enter: 0 };
    if (!onPick || !items.length || !(event.key in steps) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    pick(Math.max(0, Math.min(items.length - 1, chosen + steps[event.key])), event.key === 'Enter');
  }

  /** Shows `all`, with the one marked for which `isChosen` holds. */
  element.show = (all, isChosen = () => false) => {
    const index = all.findIndex(isChosen);
    [items, rows] = [all, new Map()];
    sheet.style.height = `${items.length * ROW}px`;
    if (index === chosen) draw();
    else mark(index);
  };
  return element;
}

/** A place that shows the answer to one question at a time. */
export function pane(selector) {
  const element = h(selector, { tabindex: -1 });
  let question;
  element.show = (...children) => {
    question?.abort();
    const hadFocus = element.contains(document.activeElement);
    fill(element, children);
    if (hadFocus && !element.contains(document.activeElement)) element.focus();
  };
  element.load = async (request, render, frame = (content) => content) => {
    const waiting = loading('Looking…');
    element.show(frame(waiting));
    const { signal } = (question = new AbortController());
    // Someone who holds down an arrow key wants none of the rows on the way.
    await new Promise((resolve) => setTimeout(resolve, 80));
    const answer = await ask(request, { signal, onProgress: (progress) => fill(waiting, h('p', extent(progress))) });
    if (signal.aborted) return;
    const again = h('button', { onclick: () => element.load(request, render, frame) }, 'Try again');
    element.show(answer.error ? frame(placeholder('This cannot be shown', sentence(answer.error), again)) : render(answer));
  };
  return element;
}

/** On a narrow screen, only one of the list and the detail is in sight. */
export function splitView({ label, row, onPick, onSearch, tools }) {
  const list = longList(label, row, (item, isMeant) => {
    onPick(item);
    if (isMeant) open();
  });
  const toList = (event) => event.key === 'ArrowDown' && (event.preventDefault(), list.focus());
  const search = h('input', { type: 'search', placeholder: `Search ${label}`, 'aria-label': `Search ${label}`, oninput: onSearch, onkeydown: toList });
  const [note, detail] = [h('p.note', { role: 'status' }), pane('div.content')];
  const back = h('button.plain.back', { onclick: close }, icon('back'), `All ${label}`);
  const element = h('div.split', h('div.side', h('div.tools', search, tools), list, note), h('section.detail', back, detail));

  function open() {
    element.classList.add('open');
    if (!list.offsetParent) detail.focus();
  }

  function close() {
    element.classList.remove('open');
    list.focus();
  }

  const matcher = () => {
    const wanted = search.value.trim().normalize().toLowerCase();
    return (path) => !wanted || path.normalize().toLowerCase().includes(wanted);
  };
  return { element, list, search, note, detail, open, close, matcher };
}
