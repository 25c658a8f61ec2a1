// What an operator can do to jobs and services, and how the page reports it.
import { post, remove } from './api.js';
import { h, sync } from './dom.js';
import { capital, plural, serviceName } from './format.js';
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
function confirmed(title, text, verb, kind) {
  return new Promise((resolve) => {
    const dialog = modal(title, text,
      button('Go back', () => dialog.close()),
      button(verb, () => dialog.close('yes'), { id: 'confirm', class: kind }));
    dialog.addEventListener('close', () => resolve(dialog.returnValue === 'yes'));
  });
}

const closeWarning = 'Closing deletes the request and the reply for good, and work that has not started never will.';

const cancelWarning = 'A cancelled job fails, and its worker is told to stop. It runs again only if you retry it.';

export const setPaused = (service, paused) => act(async () => {
  await post(paused ? 'services/pause' : 'services/resume', { service: service.service_ref });
  return `${paused ? 'Paused' : 'Resumed'} ${serviceName(service)}.`;
});

export const retryJob = (uuid) => act(async () => {
  await post(`jobs/${uuid}/retry`);
  return 'The job is pending again.';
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

export const retrySelected = (selected) => act(async () => {
  const { count } = await post('bulk/retry', {}, { uuids: [...selected] });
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

// runBulk follows a bulk action's cursors to the end, or until it is stopped.
async function runBulk(path, filter, past) {
  const dialog = modal('Working…', `${past} 0 jobs so far.`, button('Stop', () => dialog.close()));
  let done = 0;
  let cursor = '';
  try {
    do {
      const { count, next } = await post(path, { ...filter, cursor });
      [done, cursor] = [done + count, next];
      dialog.querySelector('p').textContent = `${past} ${plural(done, 'job')} so far.`;
    } while (cursor && dialog.open);
  } catch (error) {
    throw new Error(`${past} ${plural(done, 'job')}, and then: ${error.message}`);
  } finally {
    dialog.close();
  }
  return `${past} ${plural(done, 'job')}${cursor ? ', and stopped' : ''}.`;
}

// what describes the filter's jobs, as in '12 failed jobs of mail'.
export const retryAll = (filter, what) => act(async () =>
  await confirmed(`Retry ${what}?`, 'They become pending now, and workers will run them.', 'Retry all', 'primary')
    && runBulk('bulk/retry', filter, 'Retried'));

export const cancelAll = (filter, what) => act(async () =>
  await confirmed(`Cancel ${what}?`, cancelWarning, 'Cancel all', 'danger') && runBulk('bulk/cancel', filter, 'Cancelled'));

export const closeAll = (filter, what) => act(async () =>
  await confirmed(`Close ${what}?`, closeWarning, 'Close all', 'danger') && runBulk('bulk/close', filter, 'Closed'));

export const pauseButton = (service, attributes) =>
  button(service.paused ? 'Resume' : 'Pause', () => setPaused(service, !service.paused), {
    'aria-label': `${service.paused ? 'Resume' : 'Pause'} ${serviceName(service)}`, ...attributes,
  });
