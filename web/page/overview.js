// The first screen: each pair's state, what needs attention, and what has changed.

import { button, fill, h, icon, part, pathName, placeholder, prose, toast } from './dom.js';
import { act, ask, refresh, working } from './server.js';
import { ago, count, extent, link, moment, number, objection, root, sentence, size, title } from './words.js';

const RECENT = 5;
const PAUSES = [['For 15 minutes', 900], ['For an hour', 3600], ['For a day', 86400], ['Until I resume', null]];

const COURSES = { push: ['out', 'sends only'], pull: ['in', 'receives only'], 'mirror-push': ['out', 'mirrors the first'], 'mirror-pull': ['in', 'mirrors the second'] };
/** The value of such a flag is a command, which is long and may hold a password. */
const COMMAND = /^(--(?:rsh|server-command|before|after|on-conflict|merge-tool)=)[^]+/;

const isAiling = (store) => Boolean(store.damage || store.away);

/** Whether a person should look at it. */
export function needs(pair) {
  const isStuck = ['held', 'offline', 'silent'].includes(pair.watch?.state);
  return pair.conflicts > 0 || Boolean(pair.error) || isStuck || pair.stores.some(isAiling);
}

/** A tone, a word, and a line of detail. */
function condition(pair) {
  const { watch } = pair;
  const last = pair.last_sync ? `last synced ${ago(pair.last_sync)}` : 'never synced';
  if (working.has(pair.id) && !['syncing', 'offline'].includes(watch?.state)) return ['busy', 'Syncing', 'Working on what you asked for'];
  const since = watch?.since && `since ${moment(watch.since)}`;
  switch (watch?.state) {
    case 'syncing': return ['busy', 'Syncing', watch.reason ? sentence(watch.reason).slice(0, -1) : `Syncing ${since}`];
    case 'paused': return ['still', 'Paused', `Paused ${since}${watch.until ? `, until ${moment(watch.until)}` : ''}`];
    case 'offline': return ['warn', 'Offline', `Offline ${since} · ${last}`];
    case 'held': return ['warn', 'Held', `Held ${since} · ${last}`];
    case 'silent': return ['bad', 'Not answering', `The watch does not answer · ${last}`];
  }
  const detail = watch ? `Watching · idle ${since}` : `Not watched · ${last}`;
  if (pair.guard) return ['warn', 'Held', detail];
  if (pair.error) return ['bad', 'Failed', detail];
  if (pair.conflicts) return ['warn', count(pair.conflicts, 'conflict'), detail];
  return watch ? ['good', 'In sync', detail] : ['still', 'Not watched', last[0].toUpperCase() + last.slice(1)];
}

function head(name, local, remote, course, isVault, [tone, word]) {
  const [arrow, way] = COURSES[course] ?? ['both'];
  return [
    h('div.names', h('h2', name), h('p.roots', h('span', local), icon(arrow), h('span', remote), way && h('span.tag', way), isVault && h('span.tag', icon('lock'), 'vault'))),
    h(`span.pill.${tone}`, word),
  ];
}

function meter(progress) {
  if (!progress) return null;
  const [done, all] = progress.total_bytes ? [progress.bytes, progress.total_bytes] : [progress.files, progress.total_files];
  return [h('progress', { 'aria-label': 'Progress', ...(all && { value: done, max: all }) }), h('p', extent(progress))];
}

function conflictList(pair, total, paths) {
  if (!total) return null;
  const named = total <= paths.length && total <= 12 ? paths : paths.slice(0, 6);
  const row = (path) => h('li', h('a', { href: link(pair, 'conflicts', path), 'data-key': path }, pathName(path), h('span.go', 'Compare', icon('next'))));
  return h('section.notice.warn',
    h('h3', icon('alert'), `${count(total, 'conflict')} to settle`),
    h('ul.links', named.map(row)),
    total > named.length && h('a.more', { href: link(pair, 'conflicts'), 'data-key': 'all' }, `Show all ${number(total)}`));
}

function trouble(pair, text, guard, state) {
  if (!text) return null;
  if (guard === 'deletion') {
    return h('section.notice.warn',
      h('h3', icon('alert'), 'A large deletion is waiting for you'),
      h('p', objection(text)),
      h('a.button', { href: link(pair, 'deletions'), 'data-key': 'held' }, 'See what would go'));
  }
  const heading = { offline: 'The other side cannot be reached', silent: 'The watch does not answer' }[state];
  const isHeld = guard || state === 'held';
  return h(`section.notice.${isHeld || state === 'offline' ? 'warn' : 'bad'}`,
    h('h3', icon('alert'), heading ?? (isHeld ? 'Syncing is held back' : 'The last sync had trouble')),
    h('p', prose(sentence(text))));
}

function copies(stores) {
  const row = (store, index) => {
    const lag = store.lag ? `${count(store.lag, 'commit')} behind` : 'Up to date';
    const [tone, word] = store.damage ? ['bad', 'Damaged'] : store.away ? ['warn', 'Away'] : !store.reached ? ['still', 'Never reached'] : [store.lag ? 'warn' : 'good', lag];
    const checks = `${count(store.checks_passed, 'check')} passed${store.checks_failed ? `, ${number(store.checks_failed)} failed` : ''}`;
    const facts = [index ? 'Copy' : 'Vault', store.reached && size(store.bytes), store.reached && checks, store.lag > 0 && word !== lag && lag];
    return h('li',
      h('div', h('p.place', root(store.place)), h('p.faint', facts.filter(Boolean).join(' · ')), [store.damage, store.away].map((why) => why && h('p.faint', sentence(why)))),
      h(`span.pill.${tone}`, word));
  };
  return stores.length > 0 && h('section', h('h3.label', 'Copies'), h('ul.copies', stores.map(row)));
}

/** An icon and a word for a change, as seen from `local`. */
function deed(change, local) {
  const [op, side] = change.op.split('-');
  const isSwapped = change.local !== local;
  if (op === 'export' || op === 'import') return (op === 'export') !== isSwapped ? ['out', 'Sent'] : ['in', 'Received'];
  const where = (side === 'local') !== isSwapped ? 'here' : 'there';
  const known = { delete: ['gone', `Deleted ${where}`], move: ['move', `Moved ${where}`], restore: ['undo', 'Restored'], merged: ['both', 'Merged'] };
  return known[op] ?? ['edit', 'Adjusted'];
}

function changes(rows) {
  const row = ([[picture, word], path, files, when]) =>
    h('li', h('span.deed', icon(picture), h('span', word)), h('span.what', pathName(path), files > 1 && h('span.faint', count(files, 'file'))), h('span.faint', when));
  return rows.length > 0 && h('section', h('h3.label', 'Recent changes'), h('ul.changes', rows.map(row)));
}

async function steer(pair, request) {
  const { error } = await ask({ ...request, pair: pair.id });
  if (error) toast(sentence(error), 'bad');
  refresh();
}

async function syncNow(pair) {
  const summary = (await act(pair, { do: 'sync' }))?.summary;
  if (summary) toast(summary.conflicts ? `Synced, but for ${count(summary.conflicts, 'conflict')}.` : `Synced${summary.text ? `: ${summary.text}` : ''}.`);
}

function pauseMenu(pair) {
  const choice = ([label, seconds]) => button('.plain', label, () => ((menu.open = false), opener.focus(), steer(pair, { do: 'pause', seconds })));
  const opener = h('summary.button', { 'data-key': 'pause' }, 'Pause');
  const menu = h('details.menu', {
    onfocusout: (event) => menu.contains(event.relatedTarget) || (menu.open = false),
    onkeydown: (event) => event.key === 'Escape' && (event.preventDefault(), (menu.open = false), opener.focus()),
  }, opener, h('div', PAUSES.map(choice)));
  return menu;
}

function actions(pair, isKnown, watch) {
  return [
    isKnown && h('a.button', { href: link(pair, 'history'), 'data-key': 'history' }, 'History'),
    watch === 'paused' ? button('.primary', 'Resume', () => steer(pair, { do: 'resume' }), { 'data-key': 'pause' }) : watch && pauseMenu(pair),
    (isKnown || watch) && button('', 'Sync now', () => syncNow(pair)),
  ];
}

function options(flags, obstacle) {
  if (!flags) return obstacle && h('p.faint', sentence(obstacle));
  return flags.length > 0 && h('p.faint', 'Syncs with ', flags.map((flag) => [h('code', { title: flag }, flag.replace(COMMAND, '$1…')), ' ']));
}

function card() {
  const parts = {
    head: part('header', head),
    meter: part('div.meter', meter),
    trouble: part('div', trouble),
    conflicts: part('div', conflictList),
    copies: part('div', copies),
    changes: part('div', changes),
    options: part('div.options', options),
    detail: part('p.faint', (text) => text),
    actions: part('div.actions', actions),
  };
  const { detail, actions: controls, ...body } = parts;
  const element = h('article.card', Object.values(body), h('footer', detail, controls));
  element.show = (pair) => {
    const [id, state, now] = [{ id: pair.id }, pair.watch?.state, condition(pair)];
    const isStuck = ['held', 'offline', 'silent'].includes(state);
    parts.head.show(title(pair), root(pair.local), root(pair.remote), pair.course, pair.stores.length > 0, now);
    parts.meter.show(working.get(pair.id)?.progress ?? pair.watch?.progress);
    parts.trouble.show(id, isStuck ? pair.watch.reason : pair.error, pair.guard, isStuck && state);
    parts.conflicts.show(id, pair.conflicts, pair.conflict_paths);
    parts.copies.show(pair.stores);
    parts.changes.show(pair.recent.slice(0, RECENT).map((change) => [deed(change, pair.local), change.path + (change.kind === 'folder' ? '/' : ''), change.files, ago(change.time)]));
    parts.options.show(pair.flags, !state && pair.obstacle);
    detail.show(now[2]);
    controls.show({ ...id, options: pair.options }, Boolean(pair.flags), state === 'paused' ? state : state && state !== 'silent');
  };
  return element;
}

function headline(pairs) {
  const troubled = pairs.filter(needs);
  const having = (state) => pairs.filter((pair) => pair.watch?.state === state).length;
  const watched = pairs.filter((pair) => pair.watch).length;
  const tally = `${count(pairs.length, 'pair')} of folders, ${watched ? number(watched) : 'none'} watched${having('paused') ? `, ${having('paused')} paused` : ''}`;
  if (troubled.length === 1) return [`“${title(troubled[0])}” needs your attention`, tally];
  if (troubled.length) return [`${troubled.length} pairs need your attention`, tally];
  if (having('syncing') || working.size) return ['Syncing', tally];
  return [having('idle') === pairs.length ? 'Everything is in sync' : 'Nothing needs your attention', tally];
}

export function overview() {
  const top = part('div.headline', (words) => words
    ? [h('h1', words[0]), h('p', words[1])]
    : placeholder('No folders have been synced yet', 'Sync two in a terminal, and they appear here.', h('code', 'sync-client --watch ~/notes /media/stick/notes')));
  const [list, cards] = [h('div.cards'), new Map()];
  let order;
  const update = ({ pairs }) => {
    top.show(pairs.length > 0 && headline(pairs));
    // Trouble comes first, but no card moves while the user may be about to click in it.
    const ids = pairs.map((pair) => pair.id).sort().join();
    if (order !== ids) {
      const sorted = [...pairs].sort((one, other) => needs(other) - needs(one));
      fill(list, sorted.map((pair) => cards.get(pair.id) ?? cards.set(pair.id, card()).get(pair.id)));
    }
    order = ids;
    pairs.forEach((pair) => cards.get(pair.id).show(pair));
  };
  return { element: h('div.overview', top, list), update };
}
