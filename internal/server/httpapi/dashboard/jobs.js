// The list of jobs, with its search: of every service, or of one along with its condition.
import { actOnAll, cancelSelected, closeSelected, pauseButton, retrySelected } from './actions.js';
import { get, query } from './api.js';
import { chart } from './chart.js';
import { h } from './dom.js';
import { bytes, capital, duration, number, plural, rate, serviceName } from './format.js';
import { jobCells, neverTried, usersKey } from './jobrow.js';
import {
  button, canCancel, canRetry, canRetryJob, empty, fact, healthBadge, searchLink, serviceNotices, states, total, workersText,
} from './parts.js';
import { reasons } from './reasons.js';

const pageSize = 50;
const maxCalls = 10; // for one page of a search; each looks at a bounded number of jobs

const emptyHints = {
  '': 'Jobs stay here from their submission until they are closed.',
  scheduled: 'A job is scheduled while it waits for its delay, for a retry or for another job.',
  pending: 'A job is pending while it waits for a worker.',
  running: 'A job is running from when it is sent until it has an answer.',
  done: 'A job that is done stays, with its reply, until it is closed.',
  failed: 'A job fails when its worker says so, when it is cancelled, or when it runs out of attempts or time.',
  retrying: 'A job is retrying when an attempt has failed, and it waits for the next.',
};

const searchFields = [['key', 'Key'], ['group', 'Group'], ['meta', 'Meta, as NAME:VALUE'], ['error', 'Error contains']];

const serviceHead = (service) => [
  h('div.page-head', {},
    h('h1.name', {}, serviceName(service)), healthBadge(service),
    h('div.actions.push', {},
      pauseButton(service, { id: 'pause' }),
      h('a.button', { href: `#/submit${query({ service: service.service_ref })}` }, 'Submit here'))),
  serviceNotices(service),
  h('dl.card.figures', {},
    fact('Workers', h('a', { href: `#/workers${query({ service: service.service_ref })}` }, workersText(service.workers))),
    fact('Oldest pending job', service.counts.pending ? duration(service.oldest_pending_seconds) : '–'),
    fact('Done per second', rate(service.done_per_second)),
    fact('Stored', bytes(service.bytes))),
];

// A call of a search may find few jobs or none, and still have more to look at.
async function loadPage(filter, cursor) {
  const page = { jobs: [], next: cursor };
  for (let calls = 0; calls === 0 || page.next && page.jobs.length < pageSize && calls < maxCalls; calls++) {
    const { jobs, next } = await get('jobs', { ...filter, order: 'time', cursor: page.next, limit: pageSize - page.jobs.length });
    // A job that changes between two calls may be in both.
    Object.assign(page, { jobs: [...new Map([...page.jobs, ...jobs].map((job) => [job.uuid, job])).values()], next });
  }
  return page;
}

export function jobsPage({ service: ref = '', state = '', retrying = '', reason = '', cursor = '', ...parameters }, redraw) {
  const terms = Object.fromEntries(searchFields.map(([name]) => [name, parameters[name] ?? '']));
  const filter = { service: ref, state, retrying, ...terms, reason };
  const hasTerms = Object.values(terms).some(Boolean);
  const searching = hasTerms || reason !== '';
  const tab = retrying === 'true' ? 'retrying' : state;
  const throughput = chart(ref, redraw);
  const failures = (tab === 'failed' || tab === 'retrying') && reasons(filter, redraw);
  const selected = new Set();
  let filledForm;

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

  // The counts are of all jobs, so a search hides them.
  const tabs = (counts) => h('nav.tabs', { 'aria-label': 'States' }, ['', ...states, 'retrying'].map((each) =>
    h('a', {
      href: searchLink({ service: ref, ...(each === 'retrying' ? { retrying: 'true' } : { state: each }), ...terms }), 'aria-current': each === tab && 'page',
    }, capital(each || 'all'), !searching && each !== 'retrying' && h('span.count', {}, number(each ? counts[each] : total(counts))))));

  function search(event) {
    event.preventDefault();
    location.hash = searchLink({ ...filter, ...Object.fromEntries(new FormData(event.target)) });
  }

  const searchForm = () => h('form', { id: 'search', role: 'search', onsubmit: search },
    searchFields.map(([name, label]) => h('input', {
      name, type: 'search', placeholder: label, 'aria-label': label, autocomplete: 'off', spellcheck: 'false',
    })),
    h('button', {}, 'Search'),
    searching && h('a.button', { id: 'clear', href: searchLink({ service: ref, state, retrying }) }, 'Clear'));

  function selectionButtons(jobs) {
    const unfinished = jobs.filter((job) => canCancel(job.state)).map((job) => job.uuid);
    const retriable = jobs.filter(canRetryJob);
    return [
      h('span.muted', {}, `${number(jobs.length)} selected`),
      retriable.length > 0 && button('Retry selected', () => retrySelected(selected, retriable.filter(neverTried).length), { id: 'retry-selected' }),
      unfinished.length > 0 && button('Cancel selected', () => cancelSelected(selected, unfinished), { id: 'cancel-selected', class: 'risky' }),
      button('Close selected', () => closeSelected(selected), { id: 'close-selected', class: 'risky' }),
    ];
  }

  function bulkButtons({ status, page }) {
    if (selected.size) return selectionButtons(page.jobs.filter((job) => selected.has(job.uuid)));
    const known = !searching && !retrying && (state ? status.counts[state] : total(status.counts));
    const noun = [searching && 'matching', tab, 'job'].filter(Boolean).join(' ');
    const describe = (n) => `${plural(n, noun)} of ${ref ? serviceName(status.services[0]) : 'all services'}`;
    const action = (verb, count, attributes) =>
      button(`${capital(verb)} all`, () => actOnAll(verb, filter, describe, count), { id: `${verb}-all`, ...attributes });
    const mixed = !state && (searching || tab === 'retrying');
    return page.jobs.length > 0 && [
      // Only counting tells how many scheduled jobs have never been tried.
      (canRetry(state) || mixed) && action('retry', state === 'failed' && known),
      (canCancel(state) || mixed) && action('cancel', known, { class: 'risky' }),
      Boolean(ref || state || mixed) && action('close', known, { class: 'risky' }),
    ];
  }

  function table({ status, page }) {
    const columns = { withService: !ref, withTags: page.jobs.some((job) => usersKey(job) || job.group) };
    return h('div.scroll', {}, h('table.jobs', {},
      h('thead', {}, h('tr', {},
        h('th.tick', {}, checkbox('Select every job on this page', page.jobs)),
        ['Job', columns.withTags && 'Key and group', !ref && 'Service', 'State', 'Attempts', 'When'].map((label) =>
          label && h('th', { scope: 'col', class: label === 'Attempts' && 'number' }, label)),
        h('th', { 'aria-label': 'Action' }))),
      h('tbody', {}, page.jobs.map((job) => h('tr', { 'data-key': job.uuid },
        h('td.tick', {}, checkbox(`Select job ${job.uuid}`, [job])), jobCells(job, status.now, columns))))));
  }

  function nothing({ page, problem }) {
    if (problem) return empty('Cannot search for that', h('p', {}, capital(problem)));
    if (page.next) return empty('None found so far', h('p', {}, 'There are more jobs to look through.'));
    return searching
      ? empty(`No ${cursor && 'more '}${tab && `${tab} `}jobs match`, h('p', {}, 'A key, group or meta value must match exactly. Closed jobs are gone.'))
      : empty(`No ${cursor && 'more '}${tab && `${tab} `}jobs`, h('p', {}, emptyHints[tab]));
  }

  // A search that the server refuses must leave its form on the page.
  const loadJobs = () => Promise.all([loadPage(filter, cursor), failures && failures.load()]).then(([page, groups]) => ({ page, groups }), (error) => {
    if (error.code !== 'invalid') throw error;
    return { page: { jobs: [] }, problem: error.message };
  });

  return {
    tab: ref ? 'services' : 'jobs',
    async load() {
      const [status, found, samples] = await Promise.all([get('status', { service: ref }), loadJobs(), ref && throughput.load()]);
      // An action must never reach a job that is no longer on the screen.
      for (const uuid of selected) {
        if (!found.page.jobs.some((job) => job.uuid === uuid)) selected.delete(uuid);
      }
      return { status, ...found, samples, title: ref ? serviceName(status.services[0]) : 'Jobs' };
    },
    render: (data) => [
      ref ? [serviceHead(data.status.services[0]), throughput.draw(data.samples)] : h('div.page-head', {}, h('h1', {}, 'Jobs')),
      h('section.card', { 'data-key': 'filter' },
        h('div.card-head.tabbed', {}, tabs(data.status.counts), h('div.actions.push', {}, bulkButtons(data))),
        searchForm()),
      data.groups && failures.draw(data.groups, data.status.now),
      h('section.card.listing', { 'data-key': 'jobs' },
        data.page.jobs.length ? table(data) : nothing(data),
        (cursor || data.page.next) && h('div.card-foot', {},
          cursor && h('a.button', { href: searchLink(filter) }, 'First page'),
          data.page.next && h('a.button', { id: 'next', href: searchLink({ ...filter, cursor: data.page.next }) },
            data.page.jobs.length < pageSize ? 'Search further' : 'Next page'))),
    ],
    drawn() { // The form may be left from the last page, with what was typed there.
      const form = document.getElementById('search');
      if (!form || form === filledForm) return;
      for (const [name, value] of Object.entries(terms)) form.elements[name].value = value;
      filledForm = form;
    },
  };
}
