// The list of jobs: of every service, or of one along with its condition.
import { cancelAll, cancelSelected, closeAll, closeSelected, pauseButton, retryAll, retryJob, retrySelected } from './actions.js';
import { get, query } from './api.js';
import { chart } from './chart.js';
import { h } from './dom.js';
import { bytes, capital, duration, number, plural, rate, serviceName } from './format.js';
import {
  button, canCancel, canRetry, canRetryJob, empty, fact, healthBadge, jobLink, jobsLink, serviceLink, stateBadge, states, stuckNotice,
  total, when, workersText,
} from './parts.js';

const emptyHints = {
  '': 'Jobs stay here from their submission until they are closed.',
  scheduled: 'A job is scheduled while it waits for its delay, for a retry or for another job.',
  pending: 'A job is pending while it waits for a worker.',
  running: 'A job is running from when it is sent until it has an answer.',
  done: 'A job that is done stays, with its reply, until it is closed.',
  failed: 'A job fails when its worker says so, when it is cancelled, or when it runs out of attempts or time.',
};

// The moment that matters most in each state.
const moments = {
  scheduled: ['Runs', 'run_at'],
  pending: ['Due', 'run_at'],
  running: ['Started', 'started_at'],
  done: ['Ended', 'finished_at'],
  failed: ['Ended', 'finished_at'],
};

const serviceHead = (service) => [
  h('div.page-head', {},
    h('h1.name', {}, serviceName(service)), healthBadge(service),
    h('div.actions.push', {},
      pauseButton(service, { id: 'pause' }),
      h('a.button', { href: `#/submit${query({ service: service.service_ref })}` }, 'Submit here'))),
  stuckNotice(service.stuck),
  h('dl.card.figures', {},
    fact('Workers', workersText(service.workers)),
    fact('Oldest pending job', service.counts.pending ? duration(service.oldest_pending_seconds) : '–'),
    fact('Done per second', rate(service.done_per_second)),
    fact('Stored', bytes(service.bytes))),
];

export function jobsPage({ service: ref = '', state = '', cursor = '' }, redraw) {
  const filter = { service: ref, state };
  const drawChart = chart(redraw);
  const selected = new Set();

  const checkbox = (label, jobs) => {
    const ticked = jobs.filter((job) => selected.has(job.uuid)).length;
    return h('input', {
      type: 'checkbox', 'aria-label': label, checked: ticked === jobs.length, indeterminate: ticked > 0 && ticked < jobs.length,
      onchange: (event) => {
        for (const job of jobs) selected[event.target.checked ? 'add' : 'delete'](job.uuid);
        redraw();
      },
    });
  };

  function row(job, now) {
    const [verb, field] = moments[job.state];
    return h('tr', { 'data-key': job.uuid },
      h('td.tick', {}, checkbox(`Select job ${job.uuid}`, [job])),
      h('td.subject', {}, jobLink(job.uuid)),
      !ref && h('td', { 'data-label': 'Service' }, serviceLink(job)),
      h('td', { 'data-label': 'State' }, stateBadge(job.state), job.held_by && job.state !== 'running' && h('div.why', {}, 'A worker still has it')),
      h('td.number', { 'data-label': 'Attempts' }, job.attempts, job.max_attempts && ` of ${job.max_attempts}`),
      h('td.nowrap', { 'data-label': 'When' }, job.blocked
        ? h('span.muted', {}, job.awaited ? `After ${plural(job.awaited, 'job')}` : 'Waits its turn')
        : [h('span.muted', {}, `${verb} `), when(job[field] ?? job.created_at, now)]),
      h('td.reason', { title: job.last_error.slice(0, 500) }, job.last_error.slice(0, 200)),
      h('td.end', {}, canRetryJob(job) && button('Retry now', () => retryJob(job.uuid), { class: 'small' })));
  }

  const tabs = (counts) => h('nav.tabs', { 'aria-label': 'States' }, ['', ...states].map((each) =>
    h('a', { href: jobsLink(ref, each), 'aria-current': each === state && 'page' },
      capital(each || 'all'), h('span.count', {}, number(each ? counts[each] : total(counts))))));

  function bulkButtons({ status, page }) {
    if (selected.size) {
      const unfinished = page.jobs.filter((job) => selected.has(job.uuid) && canCancel(job.state)).map((job) => job.uuid);
      return [
        h('span.muted', {}, `${number(selected.size)} selected`),
        page.jobs.some((job) => selected.has(job.uuid) && canRetryJob(job))
          && button('Retry selected', () => retrySelected(selected), { id: 'retry-selected' }),
        unfinished.length > 0 && button('Cancel selected', () => cancelSelected(selected, unfinished), { id: 'cancel-selected', class: 'risky' }),
        button('Close selected', () => closeSelected(selected), { id: 'close-selected', class: 'risky' }),
      ];
    }
    const count = state ? status.counts[state] : total(status.counts);
    const what = `${plural(count, `${state} job`.trim())} of ${ref ? serviceName(status.services[0]) : 'all services'}`;
    return count > 0 && [
      canRetry(state) && button('Retry all', () => retryAll(filter, what), { id: 'retry-all' }),
      canCancel(state) && button('Cancel all', () => cancelAll(filter, what), { id: 'cancel-all', class: 'risky' }),
      (ref || state) !== '' && button('Close all', () => closeAll(filter, what), { id: 'close-all', class: 'risky' }),
    ];
  }

  const table = ({ status, page }) => h('div.scroll', {}, h('table.jobs', {},
    h('thead', {}, h('tr', {},
      h('th.tick', {}, checkbox('Select every job on this page', page.jobs)),
      ['Job', !ref && 'Service', 'State', 'Attempts', 'When', 'Last error'].map((label) =>
        label && h('th', { scope: 'col', class: label === 'Attempts' && 'number' }, label)),
      h('th', { 'aria-label': 'Action' }))),
    h('tbody', {}, page.jobs.map((job) => row(job, status.now)))));

  return {
    tab: ref ? 'services' : 'jobs',
    async load() {
      const [status, page, throughput] = await Promise.all([
        get('status', { service: ref }), get('jobs', { ...filter, cursor }), ref && get('throughput', { service: ref }),
      ]);
      // An action must never reach a job that is no longer on the screen.
      for (const uuid of selected) {
        if (!page.jobs.some((job) => job.uuid === uuid)) selected.delete(uuid);
      }
      return { status, page, throughput, title: ref ? serviceName(status.services[0]) : 'Jobs' };
    },
    render: (data) => [
      ref ? [serviceHead(data.status.services[0]), drawChart(data.throughput)] : h('div.page-head', {}, h('h1', {}, 'Jobs')),
      h('section.card', {},
        h('div.card-head.tabbed', {}, tabs(data.status.counts), h('div.actions.push', {}, bulkButtons(data))),
        data.page.jobs.length ? table(data) : empty(`No ${cursor && 'more '}${state && `${state} `}jobs`, h('p', {}, emptyHints[state])),
        (cursor || data.page.next) && h('div.card-foot', {},
          cursor && h('a.button', { href: jobsLink(ref, state) }, 'First page'),
          data.page.next && h('a.button', { id: 'next', href: jobsLink(ref, state, data.page.next) }, 'Next page'))),
    ],
  };
}
