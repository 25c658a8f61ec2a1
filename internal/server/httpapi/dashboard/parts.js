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
export const searchLink = (filter) => `#/jobs${query(filter)}`;
export const jobsLink = (service, state) => searchLink({ service, state });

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
  'quota': 'Quota reached',
  'rate': 'Rate limit',
  'concurrency': 'Concurrency limit',
  'group-concurrency': 'Group limit',
  'blocked-group': 'Group blocked',
};

const faults = ['store-unwritable', 'broker-away', 'no-workers', 'failing', 'quota'];
export const severity = (why) => (faults.includes(why.reason) ? 'failed' : 'warning');

// hindrances lists what keeps a service's jobs from running, the worst first.
export const hindrances = (service) => [service.stuck, service.held_back].filter(Boolean);

// withJobLinks makes a link of each UUID that follows the word "job".
export const withJobLinks = (message) => message.split(/(?<=\bjob )([0-9a-f]{32})/).map((part, i) => (i % 2 ? jobLink(part) : part));

export function healthBadge(service) {
  const { counts, done_per_second: doing } = service;
  const [why] = hindrances(service);
  if (why) return h(`span.badge.${severity(why)}`, { title: why.message }, stuckLabels[why.reason]);
  if (counts.running || doing) return h('span.badge.done', {}, 'Working');
  return h('span.badge', {}, counts.pending ? 'Waiting' : 'Idle');
}

export const serviceNotices = (service, prefix = '') => h('div.notices', {}, hindrances(service).map((why) => h(`p.notice.${severity(why)}`, {},
  h('strong', {}, `${prefix}${stuckLabels[why.reason]}. `), withJobLinks(why.message), ' ',
  why.reason === 'failing' && h('a', { href: searchLink({ service: service.service_ref, retrying: 'true' }) }, 'See the jobs being retried.'))));

export const workersText = (workers) => (workers.count === undefined ? workers.presence : number(workers.count));

// tiles links to the jobs in each state.
export const tiles = (counts) => h('div.tiles', {}, states.map((state) =>
  h(`a.tile.card.${state}`, { href: jobsLink('', state) },
    h('span.label', {}, h('span.dot'), capital(state)),
    h('span.value', {}, number(counts[state])))));

// pager cuts a list that the page has whole into pages.
export function pager(redraw, size = 50) {
  let first = 0;
  const move = (by) => () => { first += by; redraw(); };
  return {
    rewind() { first = 0; },
    cut(items) {
      if (first >= items.length) first = 0;
      const shown = items.slice(first, first + size);
      return [shown, items.length > size && h('div.card-foot', {},
        h('span', {}, `${number(first + 1)}–${number(first + shown.length)} of ${number(items.length)}`),
        button('Previous', move(-size), { disabled: first === 0 }),
        button('Next', move(size), { id: 'next', disabled: first + size >= items.length }))];
    },
  };
}

export const headings = (...labels) => labels.map((label) => label && h('th', { scope: 'col' }, label));
