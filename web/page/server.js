// Talking to sync-client --web.

import { toast } from './dom.js';
import { sentence } from './words.js';

const GONE = 'The page has lost touch with sync-client --web. Is it still running?';

let secret;

/** Takes the secret out of the address, or else from an earlier visit. A browser may allow no storage. */
export function adoptSecret() {
  const given = /^#([0-9a-f]{32})$/.exec(location.hash)?.[1];
  if (given) history.replaceState(null, '', '#/');
  secret = given ?? secret;
  try {
    if (given) localStorage.setItem('secret', given);
    secret = localStorage.getItem('secret') ?? secret;
  } catch {}
}

// Another tab has opened the address of a new start.
addEventListener('storage', adoptSecret);

async function call(path, options) {
  const response = await fetch(path, { ...options, headers: { Authorization: `Bearer ${secret}` } }).catch(() => null);
  if (!response?.ok) throw new Error(response ? await response.text() : GONE);
  return response;
}

/** Gives all that the helper has printed. Lines, notices and remarks come as lists, and failure as `error`. */
export async function ask(request, { signal, onProgress } = {}) {
  const answer = { line: [], notice: [], remark: [] };
  try {
    const response = await call('/ask', { method: 'POST', body: JSON.stringify(request), signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = '';
    for (let piece; !(piece = await reader.read().catch(() => ({ done: true }))).done; ) {
      const lines = piece.value.split('\n');
      lines[0] = rest + lines[0];
      rest = lines.pop();
      for (const [what, value] of lines.flatMap((line) => Object.entries(JSON.parse(line)))) {
        if (what === 'progress') onProgress?.(value);
        else if (['line', 'notice', 'remark'].includes(what)) answer[what].push(value);
        else answer[what] = value;
      }
    }
    if (!answer.summary && !answer.conflicts) answer.error ??= 'The answer broke off. Look at the pair before you try again.';
  } catch (error) {
    answer.error = error.message;
  }
  return answer;
}

/** By pair: the last action that was begun, and how far the one that runs has come. */
const queues = new Map();
export const working = new Map();

/** Asks for something to be done, after the pair's earlier actions. Says what went wrong; then it gives null. */
export function act(pair, request) {
  const run = async () => {
    const onProgress = (progress) => (working.set(pair.id, { progress }), notify());
    onProgress(null);
    const answer = await ask({ ...request, pair: pair.id, options: pair.options }, { onProgress });
    working.delete(pair.id);
    refresh();
    const isNews = (notice) => !(request.do === 'merge' && notice.includes('you gave --merge'));
    answer.notice.filter(isNews).forEach((notice) => toast(sentence(notice.replace(/^warning: /, '')), 'warn'));
    const trouble = answer.error ?? answer.summary.last_error ?? (answer.summary.dry_run ? 'this pair is set to dry runs, so nothing was changed' : null);
    if (trouble) toast(sentence(trouble), 'bad');
    return trouble ? null : answer;
  };
  queues.set(pair.id, (queues.get(pair.id) ?? Promise.resolve()).then(run));
  return queues.get(pair.id);
}

const latest = { state: null, revision: '', failure: null };
let listener, timer, quickUntil = 0;

const notify = () => listener(latest);

// The server answers from memory, so asking often wakes no watch. A hidden tab asks rarely.
async function poll() {
  try {
    const response = await call(`/pairs?${latest.revision}`);
    const text = await response.text();
    if (text) latest.state = JSON.parse(text);
    Object.assign(latest, { revision: response.headers.get('Revision'), failure: null });
  } catch (error) {
    Object.assign(latest, { revision: '', failure: error.message });
  }
  const isBusy = Date.now() < quickUntil || latest.state?.pairs.some((pair) => pair.watch?.state === 'syncing');
  clearTimeout(timer);
  timer = setTimeout(poll, document.hidden ? 20000 : isBusy ? 200 : 1000);
  notify();
}

export function refresh() {
  quickUntil = Date.now() + 2000;
  poll();
}

/** Tells `onState` of all pairs, now and whenever they may have changed. */
export function follow(onState) {
  listener = onState;
  document.addEventListener('visibilitychange', () => document.hidden || poll());
  poll();
}
