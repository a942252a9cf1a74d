// A deletion that a guard holds back: what would go, and the two ways on.

import { button, h, pathName, placeholder, toast } from './dom.js';
import { longList, pane } from './list.js';
import { act } from './server.js';
import { count, number, objection, root, size } from './words.js';

const COPIES = { export: 'to be sent', import: 'to be received' };

export function deletions(pair) {
  const element = pane('div.page');
  let isHeld;

  async function go(request) {
    const answer = await act(pair, request);
    if (!answer) return load();
    toast(`Done: ${answer.summary.text ?? 'synced'}.`);
    if (element.isConnected) location.hash = '#/';
  }

  function render({ line: lines, summary, seen }) {
    const going = lines.filter((line) => line.op.startsWith('delete-') && line.kind !== 'folder');
    if (!summary.deleted) {
      return placeholder('Nothing would be deleted now', 'The files are back.', button('.primary', 'Sync now', () => go({ do: 'sync' })));
    }
    const sides = ['local', 'remote'].filter((side) => going.some((line) => line.op === `delete-${side}`));
    const copied = lines.filter((line) => line.op in COPIES && line.kind !== 'folder');
    const what = ({ op }) => COPIES[op] ?? (sides.length > 1 && op.slice(7));
    const list = longList('Files that would be deleted or copied', (line) => [pathName(line.path), h('span.faint', what(line) && `${what(line)} · `, size(line.size))]);
    list.show([...going, ...copied]);
    // Nothing is copied against a pair's direction, and a mirror would want to delete them again.
    const isMirror = pair.course?.startsWith('mirror');
    const files = count(summary.deleted, 'file');
    const amount = going.length < summary.deleted ? `The first ${number(going.length)} are listed.` : `${files}, ${size(going.reduce((sum, line) => sum + line.size, 0))}`;
    return [
      h('div.headline',
        h('h1', `${files} would be deleted`),
        h('p', 'They are gone from one side, and would go from ', h('strong', sides.map((side) => root(pair[side])).join(' and ')), ' too.'),
        pair.error && h('p', objection(pair.error)),
        isMirror && h('p', 'This pair is a mirror. To keep them, put them back in the folder that it mirrors.'),
        copied.length > 0 && h('p', `The same run copies ${count(copied.length, 'file')}, which may replace others. They are at the end of the list.`)),
      h('div.actions',
        !isMirror && button('.primary', pair.course === 'both' ? 'Copy them back' : 'Keep them there', () => go({ do: 'merge' })),
        button('.danger', `Delete ${files}`, () => go({ do: 'deletions', seen }))),
      h('div.card.listing', list, h('p.note', amount)),
    ];
  }

  const load = () => element.load({ do: 'deletions', pair: pair.id }, render);

  function update(latest) {
    pair = latest;
    if (isHeld === (pair.guard === 'deletion')) return;
    isHeld = pair.guard === 'deletion';
    if (isHeld) load();
    else element.show(placeholder('No deletion is being held', null, h('a.button', { href: '#/' }, 'Show all pairs')));
  }

  return { element, update, leave: element.show };
}
