// The jobs that a job comes after, that come after it, and that block it.
import { h } from './dom.js';
import { number, plural } from './format.js';
import { jobLink } from './parts.js';

function whyBlocked(job) {
  if (job.awaited) return job.awaited === 1 ? 'It waits for job ' : `It waits for ${plural(job.awaited, 'job')}, among them `;
  if (job.ordered && job.coalesce) return 'It waits its turn behind job ';
  return job.ordered ? 'Its ordered group is at job ' : 'Its coalesce name is at job ';
}

export function blockedNotice(job) {
  if (job.failed_by) {
    return h('p.notice.failed', { id: 'blocked' }, h('strong', {}, 'Failed by a parent. '),
      'It waits again if job ', jobLink(job.failed_by), ' is retried.');
  }
  return job.blocked_by && h('p.notice.scheduled', { id: 'blocked' }, h('strong', {}, 'Blocked. '), whyBlocked(job), jobLink(job.blocked_by), '.');
}

const endBadges = { done: ['done', 'Done'], failed: ['failed', 'Failed'], closed: ['failed', 'Closed unfinished'] };

function endBadge(end) {
  const [tone, label] = endBadges[end] ?? ['pending', 'Not ended'];
  return h(`span.badge.${tone}`, {}, label);
}

const card = (id, title, summary, rows) => h('section.card', { id },
  h('div.card-head', {}, h('h2', {}, title), h('span.muted', {}, summary)),
  h('ul.entries.relatives', {}, rows.map(([uuid, badge]) => h('li', { 'data-key': uuid }, h('div.frame-head', {}, jobLink(uuid), badge)))));

export const relativesCards = (job) => [
  job.after && card('parents', 'Comes after', [
    plural(job.parents, 'job'), job.parents > job.after.length && `, of which ${number(job.after.length)} are shown`,
    job.when === 'ended' ? ' · any end will do' : ' · each must be done', job.inputs && ' · it gets their replies',
  ], job.after.map((parent) => [parent.uuid, endBadge(parent.end)])),
  job.children && card('children', 'Followed by', `${job.more_children ? 'over ' : ''}${plural(job.children.length, 'job')}`,
    job.children.map((uuid) => [uuid])),
];
