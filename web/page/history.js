// What syncs have replaced or deleted: looking through it, restoring, and undoing the last run.

import { compare } from './compare.js';
import { button, fill, h, loading, pathName, placeholder, toast } from './dom.js';
import { longList, splitView } from './list.js';
import { act, ask } from './server.js';
import { ago, count, moment, number, sentence, size } from './words.js';

const kindOf = (run) => (run.id.startsWith('undo') ? 'Undo' : run.id.startsWith('restore') ? 'Restore' : 'Sync');
const nameOf = (run) => `${kindOf(run)} of ${moment(run.time, true)}`;

/** An item is a run, or one version that it took. */
function row({ run, version }) {
  if (!version) return h('span.run', h('span', nameOf(run)), h('span.faint', ago(run.time)));
  return [pathName(version.path + (version.kind === 'folder' ? '/' : '')), h('span.faint', version.why)];
}

const keyOf = ({ run, version }) => `${run.id}/${version?.path ?? ''}`;
const heading = (name, remark, tool) => h('header.heading', h('div', h('h2', name), remark && h('p.faint', remark)), tool);

/** The lines of a dry run. */
function plan(lines) {
  const word = ({ op, message }) => (op === 'restore' ? (message ? 'replaces the current file' : 'comes back') : op === 'spared' ? 'changed since, so it stays' : op.startsWith('move') ? 'moves back' : message);
  const list = longList('What would change', (line) => [pathName(line.path), h('span.faint', word(line))]);
  const shown = lines.filter((line) => line.kind !== 'folder' || line.op !== 'restore');
  list.show(shown.length ? shown : lines);
  return lines.length > 0 && h('div.card.listing', list, h('p.note', count(shown.length || lines.length, 'path')));
}

const isChange = (line) => !['spared', 'error'].includes(line.op);

export function history(pair) {
  const undo = h('button', { onclick: () => (showUndo(), view.open()) }, 'Undo…');
  const view = splitView({ label: 'versions', row, onPick: show, onSearch, tools: undo });
  let past, token, chosen, question, timer;
  /** Set if the history is too long to be here whole, so that the helper has to search it. */
  let isLong = false;

  function list() {
    const matches = view.matcher();
    let versions = 0;
    const items = past.runs.flatMap((run) => {
      // Both sides may have kept a path.
      const found = new Map(run.versions.filter(({ path, to }) => matches(path) || (to && matches(to))).map((version) => [version.path, { run, version }]));
      versions += found.size;
      return found.size ? [{ run }, ...found.values()] : [];
    });
    view.list.show(items, (item) => keyOf(item) === chosen);
    const listed = past.runs.reduce((sum, run) => sum + run.versions.length, 0);
    const more = past.total > listed ? `, the newest of ${number(past.total)}` : ` · ${size(past.bytes[0] + past.bytes[1])} kept`;
    fill(view.note, count(versions, 'version'), more);
    isLong ||= past.total > listed;
  }

  async function load() {
    question?.abort();
    const { signal } = (question = new AbortController());
    const wanted = isLong && view.search.value.trim().replace(/[*?[\]\\]/g, '?');
    const answer = await ask({ do: 'history', pair: pair.id, path: wanted ? `**/*${wanted}*` : '.' }, { signal });
    if (signal.aborted) return;
    if (answer.error) {
      view.element.classList.toggle('empty', !past);
      return view.detail.show(placeholder('The history cannot be read', sentence(answer.error), button('', 'Try again', load)));
    }
    past = answer.history;
    view.element.classList.toggle('empty', !past.total && !isLong);
    list();
    if (chosen) return;
    view.detail.show(past.total || isLong
      ? placeholder('Pick a version to look at it', 'Whatever a sync has replaced or deleted is kept here, and can be brought back.')
      : placeholder('The history is empty', 'Whatever a sync replaces or deletes will be kept here.'));
  }

  function onSearch() {
    if (past) list();
    clearTimeout(timer);
    if (isLong) timer = setTimeout(load, 400);
  }

  async function carryOut(request, done, showAgain) {
    const [was, answer] = [chosen, await act(pair, request)];
    if (answer) toast(done);
    if (!view.element.isConnected || chosen !== was) return;
    if (answer) view.detail.show(placeholder('Done', sentence(answer.summary.text), h('a.button', { href: '#/' }, 'Show all pairs')));
    else showAgain();
  }

  function show(item) {
    const { run, version } = item;
    chosen = keyOf(item);
    const name = version?.path ?? nameOf(run);
    const remark = version ? `${version.why[0].toUpperCase()}${version.why.slice(1)} on the ${version.side} side by the ${nameOf(run).replace(/^./, (first) => first.toLowerCase())}.` : `Run ${run.id}`;
    if (version?.to) return view.detail.show(heading(name, remark), h('p.remark', `Its new name is ${version.to}.`));
    const request = { do: 'restore', pair: pair.id, run: run.id, path: version?.path ?? '.' };
    const toUndo = () => !version && run === past.runs[0] && kindOf(run) !== 'Undo' && h('button', { onclick: showUndo }, 'Undo…');
    view.detail.load(request, ({ compared, line: lines, notice, seen }) => {
      const restore = lines.some(isChange) && button('.primary', version ? 'Restore this version' : 'Restore all of these', () => carryOut({ ...request, seen }, `Restored ${version?.path ?? 'what that run took'}.`, () => show(item)));
      const comfort = h('p.faint.comfort', restore ? 'It comes back on both sides. Whatever it replaces goes to the history.' : lines[0]?.message ?? 'It is in place already.');
      const content = compared ? compare(compared, [{ name: 'Now' }, { name: 'This version' }]) : plan(lines);
      return [heading(name, remark, h('div.actions', toUndo(), restore)), notice.map((text) => h('p.notice.warn', sentence(text))), content, comfort];
    }, (content) => [heading(name, remark, toUndo()), content]);
  }

  function showUndo() {
    chosen = 'undo';
    if (past) list();
    const request = { do: 'undo', pair: pair.id };
    view.detail.load(request, ({ line: lines, remark, seen }) => {
      const go = lines.some(isChange) && button('.primary', 'Undo this run', () => carryOut({ ...request, seen }, 'The run was undone.', showUndo));
      const what = remark.at(-1)?.replace(/^undoing/, 'this takes back').replace(/ --history lists.*/, '').replace('--undo', 'an undo');
      return [heading('Undo the last run', what && sentence(what), go), plan(lines), go && h('p.faint.comfort', 'Files that the run added stay, and so does whatever you have changed since.')];
    }, (content) => [heading('Undo the last run'), content]);
  }

  // Reading a long history takes a while, so a busy watch does not get it read again and again.
  let isLoading = false;
  async function update(latest) {
    pair = latest;
    const now = JSON.stringify(pair.recent);
    if (token === now || isLoading) return;
    [token, isLoading] = [now, true];
    const began = Date.now();
    await load();
    setTimeout(() => (isLoading = false), 3 * (Date.now() - began));
  }

  view.detail.show(loading('Reading the history…'));
  const leave = () => (question?.abort(), clearTimeout(timer), view.detail.show());
  return { element: view.element, update, leave, select: view.close };
}
