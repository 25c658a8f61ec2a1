// The periodic jobs, with their last and next tick.
import { runPeriodic } from './actions.js';
import { get } from './api.js';
import { h } from './dom.js';
import { button, empty, headings, serviceLink, stateBadge, when } from './parts.js';

const clock = new Intl.DateTimeFormat([], { month: 'short', day: 'numeric', hour: '2-digit', minute: '2-digit', second: '2-digit', hourCycle: 'h23' });
const moment = (time, now) => [when(time, now), h('div.why', {}, clock.format(new Date(time)))];

function lastJob({ last_state: state, last_uuid: uuid }) {
  if (!state) return h('span.muted', {}, '–');
  return state === 'closed' ? stateBadge(state) : h('a.last-job', { href: `#/job/${uuid}`, title: uuid }, stateBadge(state), ' Show');
}

const row = (job, now) => h('tr', { 'data-key': job.name },
  h('td.subject', {}, h('span.name', { title: job.name }, job.name)),
  h('td', { 'data-label': 'Service' }, serviceLink(job)),
  h('td', { 'data-label': 'Schedule' }, h('code', {}, job.cron), h('div.why', {}, job.time_zone, job.skip_overlap && ' · skips overlaps')),
  h('td', { 'data-label': 'Last tick' }, job.last ? moment(job.last, now) : h('span.muted', {}, 'None yet')),
  h('td', { 'data-label': 'Next tick' }, job.next ? moment(job.next, now) : h('span.muted', {}, 'Never')),
  h('td.nowrap', { 'data-label': 'Last job' }, lastJob(job)),
  h('td.end', {}, button('Run now', () => runPeriodic(job.name), { class: 'small', 'aria-label': `Run ${job.name} now` })));

const firstSteps = () => empty('No periodic jobs',
  h('p', {}, 'Add them to the server’s settings file, and reload it.'),
  h('pre', {}, 'periodic:\n  - name: digest\n    cron: "0 7 * * *"\n    service: mail'));

export const periodicPage = () => ({
  tab: 'periodic',
  async load() {
    const [status, { periodic }] = await Promise.all([get('status'), get('periodic')]);
    return { status, periodic, title: 'Periodic jobs' };
  },
  render: ({ status, periodic }) => [
    h('div.page-head', {}, h('h1', {}, 'Periodic jobs')),
    h('section.card', {}, periodic.length ? [
      h('div.card-head', {}, h('h2', {}, 'Schedules'), h('span.muted', {}, 'times are in your own time zone')),
      h('div.scroll', {}, h('table.periodic', {},
        h('thead', {}, h('tr', {}, headings('Name', 'Service', 'Schedule', 'Last tick', 'Next tick', 'Last job'), h('th', { 'aria-label': 'Action' }))),
        h('tbody', {}, periodic.map((job) => row(job, status.now))))),
    ] : firstSteps()),
  ],
});
