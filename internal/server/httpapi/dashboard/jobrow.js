// The cells that tell one job of a list from another.
import { retryJob } from './actions.js';
import { h } from './dom.js';
import { errorLine, frameBytes, plain, plural } from './format.js';
import { button, canRetryJob, jobLink, searchLink, serviceLink, stateBadge, when } from './parts.js';

// The moment that matters most in each state.
const moments = {
  scheduled: ['Runs', 'run_at'],
  pending: ['Due', 'run_at'],
  running: ['Started', 'started_at'],
  done: ['Ended', 'finished_at'],
  failed: ['Ended', 'finished_at'],
};

export const neverTried = (job) => job.state === 'scheduled' && job.attempts === 0;

// usersKey leaves out a key of the form that clients make for their own retries: a version 7 UUID with no dashes.
export const usersKey = ({ key }) => !/^[0-9a-f]{12}7[0-9a-f]{19}$/.test(key) && key;

function frameStart(frame) {
  if (!frame.size) return h('span.muted', {}, 'empty');
  if (frame.text !== undefined) return h('span', {}, frame.text);
  const data = frameBytes(frame);
  const text = plain(new TextDecoder().decode(data, { stream: true })); // its end may be cut within a letter
  if (!/[\ufffd\0-\x08\x0e-\x1f]/.test(text)) return h('span', {}, text); // only colour codes made it binary
  return h('span.muted', {}, [...data.subarray(0, 24)].map((byte) => byte.toString(16).padStart(2, '0')).join(' '), frame.size > 24 && ' …');
}

const tag = (label, value, filter) => h('div.clipped', { title: value }, h('span.muted', {}, `${label} `), h('a', { href: searchLink(filter) }, value));

export function jobCells(job, now, { withService, withTags }) {
  const [verb, field] = moments[job.state];
  const error = errorLine(job.last_error);
  return [
    h('td.subject.fill', {},
      job.body?.length > 0 && h('a.body.clipped', { href: `#/job/${job.uuid}`, tabindex: -1 }, job.body.map(frameStart)),
      error && h('div.reason.clipped', { class: job.state === 'done' && 'past', title: error }, error),
      jobLink(job.uuid)),
    withTags && h('td.tags', {}, [
      usersKey(job) && tag('key', job.key, { key: job.key }),
      job.group && tag('group', job.group, { service: job.service_ref, group: job.group }),
    ].filter(Boolean)),
    withService && h('td', { 'data-label': 'Service' }, serviceLink(job)),
    h('td', { 'data-label': 'State' }, stateBadge(job.state), job.held_by && job.state !== 'running' && h('div.why', {}, 'A worker still has it')),
    h('td.number', { 'data-label': 'Attempts' }, job.attempts, job.max_attempts && ` of ${job.max_attempts}`),
    h('td.nowrap', { 'data-label': 'When' }, job.blocked
      ? h('span.muted', {}, job.awaited ? `After ${plural(job.awaited, 'job')}` : 'Waits its turn')
      : [h('span.muted', {}, `${verb} `), when(job[field] ?? job.created_at, now)]),
    h('td.end', {}, canRetryJob(job) ? button(neverTried(job) ? 'Run now' : 'Retry now', () => retryJob(job.uuid), { class: 'small' }) : []),
  ];
}
