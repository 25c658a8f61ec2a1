// Pieces that several pages show.
import { query } from './api.js';
import { h } from './dom.js';
import { capital, number, relative, serviceName } from './format.js';

export const states = ['scheduled', 'pending', 'running', 'done', 'failed'];

export const total = (counts) => states.reduce((sum, state) => sum + counts[state], 0);
export const canRetry = (state) => state === 'failed' || state === 'scheduled';
// A retry skips no other job, so it does nothing for one that waits for another or failed with it.
export const canRetryJob = (job) => canRetry(job.state) && !job.blocked && !job.failed_by;
export const canCancel = (state) => ['scheduled', 'pending', 'running'].includes(state);
export const jobsLink = (service, state, cursor) => `#/jobs${query({ service, state, cursor })}`;

export const stateBadge = (state) => h(`span.badge.${state}`, {}, capital(state));
export const serviceLink = (item) => h('a.name', { href: jobsLink(item.service_ref), title: serviceName(item) }, serviceName(item));
export const jobLink = (uuid) => h('a.uuid', { href: `#/job/${uuid}` }, uuid);
export const when = (time, now) => h('time', { datetime: time, title: new Date(time).toLocaleString() }, relative(time, now));

export const button = (label, onclick, attributes = {}) => h('button', { type: 'button', onclick, ...attributes }, label);
export const empty = (title, ...hints) => h('div.empty', {}, h('h3', {}, title), hints);
export const fact = (label, ...value) => h('div', {}, h('dt', {}, label), h('dd', {}, value));

const stuckLabels = {
  'paused': 'Paused',
  'store-unwritable': 'Store unwritable',
  'broker-away': 'Broker away',
  'no-workers': 'No workers',
  'failing': 'Failing',
};

const severity = (stuck) => (stuck.reason === 'paused' ? 'warning' : 'failed');

export function healthBadge({ stuck, counts, done_per_second: doing }) {
  if (stuck) return h(`span.badge.${severity(stuck)}`, { title: stuck.message }, stuckLabels[stuck.reason]);
  if (counts.running || doing) return h('span.badge.done', {}, 'Working');
  return h('span.badge', {}, counts.pending ? 'Waiting' : 'Idle');
}

export const stuckNotice = (stuck, prefix = '') => stuck && h(`p.notice.${severity(stuck)}`, {},
  h('strong', {}, `${prefix}${stuckLabels[stuck.reason]}. `), stuck.message);

export const workersText = (workers) => (workers.count === undefined ? workers.presence : number(workers.count));

// tiles links to the jobs in each state.
export const tiles = (counts) => h('div.tiles', {}, states.map((state) =>
  h(`a.tile.card.${state}`, { href: jobsLink('', state) },
    h('span.label', {}, h('span.dot'), capital(state)),
    h('span.value', {}, number(counts[state])))));
