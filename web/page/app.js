// Which view is on the screen. Each has an `element`, an `update` for new state, and perhaps `select` and `leave`.

import { conflicts } from './conflicts.js';
import { deletions } from './deletions.js';
import { fill, h, icon, part, placeholder } from './dom.js';
import { history } from './history.js';
import { needs, overview } from './overview.js';
import { adoptSecret, follow, refresh } from './server.js';
import { link, number, sentence, setHome, title } from './words.js';

const VIEWS = new Map(Object.entries({ conflicts, deletions, history }));
const main = document.getElementById('view');

const banner = part('div', (text) => text && h('p.banner', icon('alert'), text));
const trail = part('div.trail', (pair, current) => {
  const tab = (view, label, badge) =>
    h('a.tab', { href: link(pair, view), 'aria-current': view === current && 'page', 'data-key': view }, label, badge > 0 && h('span.badge', number(badge)));
  return pair && [
    icon('next'),
    h('h1', pair.title),
    h('div.tabs', tab('conflicts', 'Conflicts', pair.conflicts), (pair.isHeld || current === 'deletions') && tab('deletions', 'Deletions'), tab('history', 'History')),
  ];
});
document.getElementById('banner').append(banner);
document.getElementById('trail').append(trail);

let latest = {};
let shown = {};

function route() {
  const [, id, name, path] = location.hash.split('/');
  try {
    return VIEWS.has(name) ? { id, name, path: path && decodeURIComponent(path) } : {};
  } catch {
    return { id, name };
  }
}

const still = (...words) => ({ element: placeholder(...words), update() {} });

function open(key, make) {
  if (shown.key === key) return false;
  shown.view?.leave?.();
  shown = { key, view: make() };
  fill(main, shown.view.element);
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  return true;
}

function render(hasMoved) {
  const { state, failure } = latest;
  if (!state) return failure && open(failure, () => still('The page cannot show your folders', failure));
  setHome(state.home);
  const { id, name, path } = route();
  const pair = state.pairs.find((pair) => pair.id === id);
  const troubled = state.pairs.filter(needs).length;
  document.title = `${troubled ? `(${troubled}) ` : ''}${pair ? `${title(pair)} · ` : ''}tlvsync`;
  banner.show(failure ?? (state.error && sentence(state.error)));
  main.classList.toggle('stale', Boolean(failure));
  trail.show(pair && { id, title: title(pair), conflicts: pair.conflicts, isHeld: pair.guard === 'deletion' }, name);
  const lost = () => still('This pair is not known any more', null, h('a.button', { href: '#/' }, 'Show all pairs'));
  const isNew = open(`${id} ${name} ${Boolean(pair)}`, () => (pair ? VIEWS.get(name)(pair) : id ? lost() : overview()));
  if (isNew || hasMoved) shown.view.select?.(path);
  shown.view.update(pair ?? state);
}

addEventListener('hashchange', () => {
  adoptSecret();
  if (latest.failure) refresh();
  render(true);
});

addEventListener('keydown', (event) => {
  const isTyping = event.target.matches('input, select, textarea');
  if (event.key === '/' && !isTyping) {
    event.preventDefault();
    main.querySelector('input')?.focus();
  } else if (event.key === 'Escape' && !(isTyping && event.target.value) && !event.defaultPrevented) {
    location.hash = '#/';
  }
});

adoptSecret();
follow((news) => {
  latest = news;
  render(false);
});
