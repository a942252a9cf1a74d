// Making elements. A string only ever becomes text, never markup.

/** `h('a.quiet', {href}, 'text', child)`. Attributes are optional, and `onclick` and its like take functions. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split('.');
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(' ');
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? '' : value);
  }
  return fill(element, children);
}

/** Replaces what `element` holds. The focus stays on the control that has the same `data-key`. */
export function fill(element, ...children) {
  const key = element.contains(document.activeElement) && document.activeElement.dataset.key;
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  if (key) [...element.querySelectorAll('[data-key]')].find((other) => other.dataset.key === key)?.focus();
  return element;
}

/** An element that is filled anew only when the data that it shows have changed. */
export function part(selector, render) {
  const element = h(selector);
  let shown;
  element.show = (...data) => {
    const now = JSON.stringify(data);
    if (now !== shown) fill(element, render(...data));
    shown = now;
  };
  return element;
}

const ICONS = {
  check: 'M4 8.5l2.7 2.7L12 5.5',
  alert: 'M8 2.3l6.2 11H1.8zM8 6.8v2.9M8 11.6v.1',
  both: 'M3 5.7h10l-2.5-2.5M13 10.3H3l2.5 2.5',
  out: 'M3 8h10M9 4l4 4-4 4',
  in: 'M13 8H3M7 4L3 8l4 4',
  gone: 'M3 4.5h10M6.3 4.5V3h3.4v1.5M4.5 4.5l.5 8.5h6l.5-8.5',
  move: 'M3 4v3a3 3 0 003 3h7M10 7l3 3-3 3',
  undo: 'M5.5 3.5l-3 3 3 3M2.5 6.5h7.2a3.3 3.3 0 010 6.5H7',
  edit: 'M3 13l.6-2.9 7-7 2.3 2.3-7 7z',
  next: 'M6 3.5L10.5 8 6 12.5',
  back: 'M10 3.5L5.5 8l4.5 4.5',
  close: 'M4 4l8 8M12 4l-8 8',
  lock: 'M3.5 7.5h9v6h-9zM5.5 7.5V5a2.5 2.5 0 015 0v2.5',
};

export function icon(name) {
  const [picture, line] = ['svg', 'path'].map((tag) => document.createElementNS('http://www.w3.org/2000/svg', tag));
  picture.setAttribute('viewBox', '0 0 16 16');
  picture.setAttribute('class', 'icon');
  picture.setAttribute('aria-hidden', 'true');
  line.setAttribute('d', ICONS[name]);
  picture.append(line);
  return picture;
}

/** A path on one line. If room is short, its folder gives way before its name. */
export function pathName(path) {
  const cut = path.lastIndexOf('/', path.length - 2) + 1;
  return h('span.path', { title: path }, cut > 0 && h('span.folder', path.slice(0, cut)), h('span.name', path.slice(cut)));
}

/** A message in which commands stand in backquotes. */
export const prose = (text) => text.split(/`([^`]+)`/).map((piece, index) => (index % 2 ? h('code', piece) : piece));

/** A button that takes no second click while its action runs, nor the end of a double click that began on another. */
export function button(selector, label, action, attributes = {}) {
  const onclick = async ({ currentTarget: self, detail: clicks }) => {
    if (self.ariaBusy || clicks > 1) return;
    self.ariaBusy = 'true';
    try {
      await action();
    } finally {
      self.ariaBusy = null;
    }
  };
  return h(`button${selector}`, { type: 'button', 'data-key': label, onclick, ...attributes }, label);
}

/** What stands in the middle of a place that has nothing else to show. */
export function placeholder(title, text, ...more) {
  return h('div.placeholder', h('h2', title), text && h('p', text), more);
}

export const loading = (text) => h('div.placeholder.loading', h('p', text));

/** A warning stays until it is dismissed, and a failure until then or until the next outcome. */
export function toast(text, tone = 'good') {
  const place = document.getElementById('toasts');
  const close = h('button.plain', { 'aria-label': 'Dismiss', onclick: () => note.remove() }, icon('close'));
  const note = h(`div.toast.${tone}`, icon(tone === 'good' ? 'check' : 'alert'), h('p', prose(text)), close);
  if (tone !== 'warn') place.querySelectorAll('.good, .bad').forEach((earlier) => earlier.remove());
  place.append(note);
  if (tone === 'good') setTimeout(() => note.remove(), 6000);
}
