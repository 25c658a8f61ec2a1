// The workers, and the jobs that each holds.
import { get } from './api.js';
import { h } from './dom.js';
import { duration, number, plain, plural } from './format.js';
import { button, empty, headings, jobLink, pager, serviceLink, when } from './parts.js';

const shownAtFirst = 3; // of a worker's jobs
const shownServices = 6;

function badge(worker) {
  if (worker.resting) return h('span.badge.warning', { title: 'It keeps failing while others succeed, so it gets few jobs.' }, 'Resting');
  return worker.holding.length ? h('span.badge.running', {}, 'Busy') : h('span.badge', {}, 'Idle');
}

const heldJob = (job, now, withService) => h('li', { 'data-key': `${job.uuid}/${job.attempt}` },
  h('div.line', {}, jobLink(job.uuid), withService && serviceLink(job),
    h('span.muted', {}, job.attempt > 1 && `attempt ${job.attempt}, `, `for ${duration((Date.parse(now) - Date.parse(job.since)) / 1000)}`),
    job.overdue && h('span.badge.failed', { title: 'It timed out or was told to stop, and runs on.' }, 'Overdue')),
  job.progress && h('div.progress.clipped', {}, plain(job.progress).slice(0, 300)));

export function workersPage({ service: ref = '' }, redraw) {
  const pages = pager(redraw);
  const expanded = new Set();
  let search = '';

  function row({ worker: name, services, holding, last_seen: seen, resting }, now) {
    const toggle = () => { if (!expanded.delete(name)) expanded.add(name); redraw(); };
    return h('tr', { 'data-key': encodeURIComponent(name) },
      h('td.subject', {}, h('span.name', { title: name }, name)),
      h('td', { 'data-label': 'Status' }, badge({ resting, holding })),
      h('td.nowrap', { 'data-label': 'Last seen' }, when(seen, now)),
      h('td.offers', { 'data-label': 'Services' },
        services.slice(0, shownServices).map((service) => serviceLink({ service, service_ref: encodeURIComponent(service) })),
        services.length > shownServices && h('span.muted', {}, `and ${number(services.length - shownServices)} more`)),
      h('td.fill', { 'data-label': 'Holds' }, holding.length
        ? h('ul.held', {}, (expanded.has(name) ? holding : holding.slice(0, shownAtFirst)).map((job) => heldJob(job, now, services.length > 1)))
        : h('span.muted', {}, 'Nothing'),
      holding.length > shownAtFirst && button(expanded.has(name) ? 'Show fewer' : `Show all ${number(holding.length)}`, toggle, { class: 'small' })));
  }

  function table(workers, now) {
    const found = workers.filter((w) => [w.worker, ...w.services].some((name) => name.toLowerCase().includes(search)));
    if (!found.length) return empty('No worker matches', h('p', {}, 'Try a shorter part of its name or of a service’s.'));
    const [page, foot] = pages.cut(found);
    return [
      h('div.scroll', {}, h('table.workers', {},
        h('thead', {}, h('tr', {}, headings('Worker', 'Status', 'Last seen', 'Services', 'Holds'))),
        h('tbody', {}, page.map((worker) => row(worker, now))))),
      foot,
    ];
  }

  return {
    tab: 'workers',
    async load() {
      const [status, { workers }] = await Promise.all([get('status', { service: ref }), get('workers')]);
      return { status, workers: workers.filter((w) => !ref || w.services.includes(status.services[0].service)), title: 'Workers' };
    },
    render: ({ status, workers }) => [
      h('div.page-head', {}, h('h1', {}, 'Workers', ref && [' of ', serviceLink(status.services[0])])),
      h('section.card', {}, workers.length ? [
        h('div.card-head', {},
          h('h2', {}, plural(workers.length, 'worker')),
          h('span.muted', {}, `holding ${plural(workers.reduce((sum, w) => sum + w.holding.length, 0), 'job')}`),
          h('input.push', {
            id: 'filter', type: 'search', placeholder: 'Filter by name or service', 'aria-label': 'Filter workers by name or service',
            oninput: (event) => { search = event.target.value.toLowerCase(); pages.rewind(); redraw(); },
          })),
        table(workers, status.now),
      ] : empty('No workers are known',
        h('p', {}, 'This server sees those that use its own broker or HTTP. Beside an outside broker it sees a worker only at a job, if at all.'))),
    ],
  };
}
