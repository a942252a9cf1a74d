// The conflicts of one pair, and settling them one at a time.

import { compare } from './compare.js';
import { button, fill, h, pathName, placeholder, toast } from './dom.js';
import { splitView } from './list.js';
import { act, ask } from './server.js';
import { count, link, number, root, sentence } from './words.js';

/** A text field knows one kind of line end, so a mixture would not survive it. */
const isEditable = (draft) => draft != null && (!draft.includes('\r') || !/[\r\n]/.test(draft.replaceAll('\r\n', '')));

/** Both versions in one text field. */
function editor(path, { draft, merges }, save, cancel) {
  const field = h('textarea.editor', { 'aria-label': `The text of ${path}`, spellcheck: 'false', wrap: 'off' });
  field.value = draft;
  const start = Math.max(0, field.value.indexOf('<<<<<<<'));
  field.setSelectionRange(start, start);
  const text = () => (draft.includes('\r') ? field.value.replaceAll('\n', '\r\n') : field.value);
  const hint = merges ? 'This has the edits of both sides.' : 'Where the sides disagree, keep what you want, and remove the lines with <<<<<<<, ======= and >>>>>>>.';
  return [h('p.faint', hint), field, h('div.actions', button('.primary', 'Save on both sides', () => save(text())), button('', 'Cancel', cancel))];
}

export function conflicts(pair) {
  const view = splitView({ label: 'conflicts', row: pathName, onPick: show, onSearch: list });
  let all, token, chosen;
  let found = [];

  function list() {
    found = (all ?? []).filter(view.matcher());
    view.list.show(found, (path) => path === chosen);
    const unlisted = pair.conflicts > all?.length && !view.search.value && `, of ${number(pair.conflicts)} in all`;
    fill(view.note, all && [view.search.value && `${number(found.length)} of `, count(all.length, 'conflict'), unlisted]);
  }

  function show(path) {
    chosen = path;
    view.element.classList.toggle('empty', path == null && !all.length);
    history.replaceState(null, '', link(pair, 'conflicts', path));
    if (path == null) {
      const done = placeholder('No conflicts', 'Nothing is left to settle here.', h('a.button', { href: '#/' }, 'Show all pairs'));
      return view.detail.show(all.length ? placeholder('Pick a conflict to compare its versions') : done);
    }
    look({ do: 'conflict', pair: pair.id, path });
  }

  /** A conflict that comes of a rename may need a look at the `whole` pair. */
  function look(request) {
    const { path, whole } = request;
    const frame = (content, reason, tool) => [h('header.heading', h('div', h('h2', path), reason && h('p.faint', sentence(reason))), tool), content];
    view.detail.load(request, ({ compared, seen }) => {
      if (!compared && whole) {
        const sync = button('.primary', 'Sync now', async () => (await act(pair, { do: 'sync' })) && (location.hash = '#/'));
        return frame(placeholder('This is no conflict any more', 'It has been settled elsewhere. The next sync takes it off the list.', sync));
      }
      if (!compared) return void queueMicrotask(() => look({ ...request, whole: true }));
      const head = (side, index) => ({
        name: index ? 'Remote' : 'Local',
        place: root(pair[side]),
        action: button('.primary', compared.versions[index] ? `Keep ${side}` : 'Keep it deleted', () => settle({ ...request, keep: side, seen })),
      });
      const both = compared.versions.every(Boolean) && button('', 'Keep both', () => settle({ ...request, keep: 'both', seen }));
      const merge = compared.merges && button('.primary', 'Merge', () => settle({ ...request, keep: 'merged', seen }));
      const edit = isEditable(compared.draft) && button('', 'Edit…', () => {
        const save = (text) => settle({ ...request, keep: 'edited', seen, text });
        view.detail.show(frame(editor(path, compared, save, () => view.detail.show(versions)), compared.reason));
        view.detail.querySelector('textarea').focus();
      });
      const comfort = h('p.faint.comfort',
        compared.merges && 'The edits are in different lines, so they can be merged. ',
        'The version that you do not keep goes to the history.',
        whole && ' Settling this one syncs the rest of the pair too.');
      const versions = frame([compare(compared, ['local', 'remote'].map(head)), comfort], compared.reason, h('div.actions', merge, edit, both));
      return versions;
    }, frame);
  }

  async function settle(request) {
    const { path, keep } = request;
    const buttons = view.detail.querySelectorAll('button:not([aria-busy], .fold)');
    buttons.forEach((other) => (other.disabled = true));
    const answer = await act(pair, request);
    const isSettled = answer && !answer.line.some((line) => ['conflict', 'held'].includes(line.op) && line.path === path);
    if (isSettled) toast(`Kept ${keep === 'both' ? 'both versions' : `the ${keep} version`} of ${path}.`);
    else if (answer) toast(`${path} is not settled: it changed again, or this pair's direction does not allow that choice.`, 'warn');
    if (!view.element.isConnected) return;
    // What the user has typed stays in sight.
    if (!isSettled && keep === 'edited') return buttons.forEach((other) => (other.disabled = false));
    const place = found.indexOf(path);
    if (isSettled) all = all?.filter((other) => other !== path);
    list();
    if (chosen === path) show(isSettled ? found[Math.max(0, Math.min(place, found.length - 1))] : path);
    list();
  }

  async function update(latest) {
    pair = latest;
    if (token === pair.conflicts_token) return;
    const asked = (token = pair.conflicts_token);
    const answer = await ask({ do: 'conflicts', pair: pair.id });
    if (asked !== token || !view.element.isConnected) return;
    if (answer.error) return void (token = null);
    all = answer.conflicts;
    if (chosen == null) show(all[0]);
    list();
  }

  function select(path) {
    if (path == null) return view.close();
    show(path);
    list();
    view.list.focus();
    view.open();
  }

  return { element: view.element, update, select, leave: view.detail.show };
}
