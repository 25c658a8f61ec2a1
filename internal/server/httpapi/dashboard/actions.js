// What an operator can do to jobs and services, and how the page reports it.
import { post, remove } from './api.js';
import { h, sync } from './dom.js';
import { capital, number, plural, serviceName } from './format.js';
import { button } from './parts.js';

let toastTimer;

export function toast(message, failed = false) {
  const box = document.getElementById('toast');
  sync(box, h('p', { class: failed && 'failed' }, message));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => sync(box, []), failed ? 12_000 : 5000);
}

// act runs an action, which may return a message, and has the page refreshed.
export async function act(action) {
  try {
    const message = await action();
    if (message) toast(message);
  } catch (error) {
    toast(capital(error.message), true);
  }
  dispatchEvent(new Event('titanic-changed'));
}

function modal(title, text, ...buttons) {
  const dialog = h('dialog', { 'aria-labelledby': 'dialog-title' },
    h('h2', { id: 'dialog-title' }, title), h('p', {}, text), h('div.actions', {}, buttons));
  dialog.addEventListener('close', () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

// The way out comes first, so that it has the focus and a stray Enter does no harm.
// The result is the id of the choice, or empty.
function choose(title, text, ...choices) {
  return new Promise((resolve) => {
    const dialog = modal(title, text,
      button('Go back', () => dialog.close()),
      choices.filter(Boolean).map(([id, label, kind]) => button(label, () => dialog.close(id), { id, class: kind })));
    dialog.addEventListener('close', () => resolve(dialog.returnValue));
  });
}

const confirmed = (title, text, verb, kind) => choose(title, text, ['confirm', verb, kind]);

const closeWarning = 'Closing deletes the request and the reply for good, and work that has not started never will.';

const cancelWarning = 'A cancelled job fails, and its worker is told to stop. It runs again only if you retry it.';

export const setPaused = (service, paused) => act(async () => {
  await post(paused ? 'services/pause' : 'services/resume', { service: service.service_ref });
  return `${paused ? 'Paused' : 'Resumed'} ${serviceName(service)}.`;
});

export const retryJob = (uuid) => act(async () => {
  await post(`jobs/${uuid}/retry`);
  return 'The job is pending now.';
});

export const closeJob = (uuid, then) => act(async () => {
  if (!await confirmed('Close this job?', closeWarning, 'Close job', 'danger')) return '';
  await remove(`jobs/${uuid}`);
  then();
  return 'Closed the job.';
});

export const cancelJob = (uuid) => act(async () => {
  if (!await confirmed('Cancel this job?', cancelWarning, 'Cancel job', 'danger')) return '';
  const job = await post(`jobs/${uuid}/cancel`);
  return job.state === 'failed' && job.last_error.startsWith('cancelled') ? 'Cancelled the job.' : 'The job had ended already.';
});

export const cancelSelected = (selected, uuids) => act(async () => {
  if (!await confirmed(`Cancel ${plural(uuids.length, 'job')}?`, cancelWarning, 'Cancel jobs', 'danger')) return '';
  const { count } = await post('bulk/cancel', {}, { uuids });
  selected.clear();
  return `Cancelled ${plural(count, 'job')}.`;
});

const neverTriedWarning = (n) => `This starts ${plural(n, 'job')} that ${n === 1 ? 'has' : 'have'} never been tried, however far ahead ${n === 1 ? 'it is' : 'they are'} due.`;

export const retrySelected = (selected, neverTried) => act(async () => {
  const uuids = [...selected];
  if (neverTried && !await confirmed('Start jobs early?', neverTriedWarning(neverTried), 'Retry selected', 'danger')) return '';
  const { count } = await post('bulk/retry', {}, { uuids });
  selected.clear();
  return `Retried ${plural(count, 'job')}.`;
});

export const closeSelected = (selected) => act(async () => {
  const uuids = [...selected];
  if (!await confirmed(`Close ${plural(uuids.length, 'job')}?`, closeWarning, 'Close jobs', 'danger')) return '';
  const { count } = await post('bulk/close', {}, { uuids });
  selected.clear();
  return `Closed ${plural(count, 'job')}.`;
});

// follow takes a bulk action's cursors to the end, or until it is stopped.
async function follow(verb, parameters, past) {
  const dialog = modal('Working…', `${past} 0 jobs so far.`, button('Stop', () => dialog.close()));
  const sum = { count: 0, neverTried: 0, cursor: '' };
  try {
    do {
      const step = await post(`bulk/${verb}`, { ...parameters, cursor: sum.cursor });
      Object.assign(sum, { count: sum.count + step.count, neverTried: sum.neverTried + (step.never_tried ?? 0), cursor: step.next });
      dialog.querySelector('p').textContent = `${past} ${plural(sum.count, 'job')} so far.`;
    } while (sum.cursor && dialog.open);
  } catch (error) {
    throw new Error(`${past} ${plural(sum.count, 'job')}, and then: ${error.message}`);
  } finally {
    dialog.close();
  }
  return sum;
}

const bulkActions = {
  retry: { past: 'Retried', warning: 'They become pending now, and workers will run them.', kind: 'primary' },
  cancel: { past: 'Cancelled', warning: cancelWarning, kind: 'danger' },
  close: { past: 'Closed', warning: closeWarning, kind: 'danger' },
};

// actOnAll asks, and then retries, cancels or closes all that a filter selects. It counts
// them first unless known is given. describe(n) gives words such as '12 failed jobs of mail'.
export const actOnAll = (verb, filter, describe, known) => act(async () => {
  const { past, warning, kind } = bulkActions[verb];
  const { count, neverTried, cursor } = known ? { count: known } : await follow(verb, { ...filter, dry_run: 'true', limit: 10_000 }, 'Counted');
  if (cursor) return '';
  if (!count) return `There is no job to ${verb}.`;
  const [title, all] = [`${capital(verb)} ${describe(count)}?`, `${capital(verb)} all`];
  const choice = await (verb === 'retry' && neverTried
    ? choose(title, neverTriedWarning(neverTried), ['confirm', all, 'risky'], count > neverTried
      && ['only-retrying', `Only the ${number(count - neverTried)} retrying`, 'primary'])
    : confirmed(title, warning, all, kind));
  if (!choice) return '';
  const done = await follow(verb, choice === 'only-retrying' ? { ...filter, retrying: 'true' } : filter, past);
  return `${past} ${plural(done.count, 'job')}${done.cursor ? ', and stopped' : ''}.`;
});

export const runPeriodic = (name) => act(async () => {
  if (!await confirmed(`Run ${name} now?`, 'It gets a job now, even if its last has not ended. Its next tick stays as it is.', 'Run now', 'primary')) return '';
  await post('periodic/run', { name });
  return `Submitted a job for ${name}.`;
});

export const pauseButton = (service, attributes) =>
  button(service.paused ? 'Resume' : 'Pause', () => setPaused(service, !service.paused), {
    'aria-label': `${service.paused ? 'Resume' : 'Pause'} ${serviceName(service)}`, ...attributes,
  });
