// The overview: totals, throughput and a row for each service.
import { pauseButton } from './actions.js';
import { get } from './api.js';
import { chart } from './chart.js';
import { h } from './dom.js';
import { bytes, capital, duration, number, plural, rate, serviceName } from './format.js';
import { button, empty, healthBadge, hindrances, jobsLink, pager, serviceLink, severity, states, tiles, withJobLinks, workersText } from './parts.js';

// Each column sorts by its value, largest first; ties keep the order of names.
const columns = [
  { label: 'Service', value: () => 0 },
  { label: 'Status', value: (s) => Math.max(0, ...hindrances(s).map((why) => (severity(why) === 'failed' ? 2 : 1))) },
  { label: 'Workers', value: (s) => s.workers.count ?? Number(s.workers.presence === 'some'), numeric: true },
  ...states.map((state) => ({ label: capital(state), value: (s) => s.counts[state], numeric: true })),
  { label: 'Oldest', value: (s) => s.oldest_pending_seconds, numeric: true },
  { label: 'Done/s', value: (s) => s.done_per_second, numeric: true },
];

function row(service) {
  const cell = (label, content, zero) => h('td.number', { 'data-label': label, class: zero && 'zero' }, content);
  return h('tr', { 'data-key': service.service_ref },
    h('td.subject', {}, serviceLink(service), hindrances(service).map((why) => h('p.why', {}, withJobLinks(why.message)))),
    h('td.status', {}, healthBadge(service)),
    cell('Workers', workersText(service.workers), service.workers.presence !== 'some'),
    states.map((state) => cell(capital(state), service.counts[state]
      ? h('a', { href: jobsLink(service.service_ref, state), class: state === 'failed' && 'bad' }, number(service.counts[state]))
      : '0', !service.counts[state])),
    cell('Oldest', service.counts.pending ? duration(service.oldest_pending_seconds) : '–', !service.counts.pending),
    cell('Done/s', rate(service.done_per_second), !service.done_per_second),
    h('td.end', {}, pauseButton(service, { class: 'small' })));
}

const serverLine = (status) => h('ul.server', {},
  status.brokers.map((broker) => h('li', { class: broker.reached ? 'done' : 'failed' },
    h('span.dot'), `Broker ${broker.endpoint}${broker.reached ? '' : ' is away'}`)),
  status.star && h('li', {}, `Binary Star: ${status.star}`),
  h('li', { title: `${bytes(status.disk.reusable)} of it is free for new jobs` }, `${bytes(status.disk.allocated)} on disk`),
  h('li', {}, `Version ${status.version}`));

const firstSteps = () => empty('No jobs or workers yet',
  h('p', {}, 'Start a worker and give it a job, and its service appears here.'),
  h('pre', {}, 'titanic worker shout -- tr a-z A-Z &\ntitanic submit shout hello --wait 10s'));

export function servicesPage(_, redraw) {
  const throughput = chart('', redraw);
  const pages = pager(redraw);
  let order = columns[1];
  let search = '';
  const change = (edit) => (event) => { edit(event); pages.rewind(); redraw(); };

  const heading = (column) => h('th', { scope: 'col', class: column.numeric && 'number', 'aria-sort': column === order && (column === columns[0] ? 'ascending' : 'descending') },
    button(column.label, change(() => { order = column; })));

  function table(services) {
    const found = services.filter((s) => serviceName(s).toLowerCase().includes(search))
      .sort((a, b) => order.value(b) - order.value(a));
    if (!found.length) return empty('No service matches', h('p', {}, 'Try a shorter part of the name.'));
    const [page, foot] = pages.cut(found);
    return [
      h('div.scroll', {}, h('table.services', {},
        h('thead', {}, h('tr', {}, columns.map(heading), h('th', { 'aria-label': 'Action' }))),
        h('tbody', {}, page.map(row)))),
      foot,
    ];
  }

  return {
    tab: 'services',
    async load() {
      const [status, samples] = await Promise.all([get('status'), throughput.load()]);
      return { status, samples, title: 'Services' };
    },
    render({ status, samples }) {
      const stuck = status.services.filter((s) => s.stuck || s.held_back?.reason === 'quota').length;
      return [
        h('div.page-head', {}, h('h1', {}, 'Overview'), serverLine(status)),
        tiles(status.counts),
        throughput.draw(samples),
        h('section.card', {},
          h('div.card-head', {},
            h('h2', {}, plural(status.services.length, 'service')),
            stuck > 0 && h('span.muted', {}, `${number(stuck)} ${stuck === 1 ? 'needs' : 'need'} attention`),
            status.services.length > 0 && h('input.push', {
              id: 'filter', type: 'search', placeholder: 'Filter by name', 'aria-label': 'Filter services by name',
              oninput: change((event) => { search = event.target.value.toLowerCase(); }),
            })),
          status.services.length ? table(status.services) : firstSteps()),
      ];
    },
  };
}
