// The flow that a job belongs to, as a graph.
import { retryJob } from './actions.js';
import { get } from './api.js';
import { h, svg } from './dom.js';
import { capital, errorLine, number, plural, serviceName, visible } from './format.js';
import { box, layOut } from './layout.js';
import { button, headings, jobLink, pager, serviceLink, stateBadge } from './parts.js';

// In the order in which they deserve a look.
const states = ['failed', 'running', 'pending', 'scheduled', 'done', 'closed'];
const padding = 12;
const smallestScale = 0.7; // a graph that does not fit then is scrolled

const tally = (jobs) => states.map((state) => [state, jobs.filter((job) => job.state === state).length]).filter(([, count]) => count);
const waits = (job) => job.state === 'scheduled' && job.awaited && `Waits for ${number(job.awaited)} of ${number(job.parents)}`;

function stepTitle({ jobs }) {
  const services = new Set(jobs.map((job) => job.service_ref)).size;
  return services > 1 ? plural(services, 'service') : serviceName(jobs[0]) || 'No longer stored';
}

// text is clipped to its box, whatever the width of its letters.
function text(line, className, content) {
  const letters = [...visible(content)];
  const most = className === 'title' ? 24 : 32;
  return svg('svg', { x: padding, y: 5 + 17 * line, width: box.width - 2 * padding, height: 18 },
    svg('text', { class: className, y: 13 }, letters.length > most ? `${letters.slice(0, most - 1).join('')}…` : content));
}

// shares is a bar that shows how many of a step's jobs are in each state.
function shares(jobs) {
  const full = box.width - 2 * padding;
  let x = padding;
  return tally(jobs).reverse().map(([state, count]) => {
    const width = full * count / jobs.length;
    x += width;
    return svg('rect', { class: `share ${state}`, x: x - width, y: box.height - 7, width: Math.max(width, 2), height: 3 });
  });
}

function stepBox({ step, x, y }, truncated, attributes) {
  const { jobs } = step;
  const [first] = jobs;
  const [[worst], ...others] = tally(jobs);
  const many = jobs.length > 1;
  const summary = many ? tally(jobs).map(([state, count]) => `${count} ${state}`).join(', ') : waits(first) || capital(first.state);
  const frame = (className, offset) => svg('rect', { class: className, x: offset, y: offset, ...box, rx: 8 });
  const stub = (from, by) => svg('path', { class: 'edge open', d: `M${from},${box.height - 14}h${by}` });
  return svg('a', { ...attributes, class: `step ${worst}`, transform: `translate(${x},${y})`, 'aria-label': `${stepTitle(step)}: ${summary}` },
    svg('title', {}, `${stepTitle(step)}: ${summary}`),
    jobs.some((job) => job.parents > (job.after?.length ?? 0)) && stub(0, -24),
    jobs.some((job) => job.more_children) && stub(box.width, 24),
    step.after.length > 0 && svg('path', { class: 'tip', d: `M-1,${box.height / 2}l-7,-4v8z` }),
    many && [frame('box', 6), frame('box', 3)], frame('box front', 0),
    text(0, 'title', stepTitle(step)),
    many ? text(1, '', `${plural(jobs.length, 'job')}${truncated ? ' shown' : ''}`) : text(1, 'short-id', `…${first.uuid.slice(-12)}`),
    text(2, others.length && worst !== 'failed' ? '' : 'state', summary),
    shares(jobs));
}

const row = (job) => h('tr', { 'data-key': job.uuid },
  h('td.subject.fill', {}, job.state === 'closed' ? h('span.uuid', {}, job.uuid) : jobLink(job.uuid),
    job.last_error && h('div.reason.clipped', { class: job.state === 'done' && 'past' }, errorLine(job.last_error))),
  h('td', { 'data-label': 'Service' }, job.service ? serviceLink(job) : '–'),
  h('td.nowrap', { 'data-label': 'State' }, stateBadge(job.state), waits(job) && h('div.why', {}, waits(job))),
  h('td.end', {}, job.state === 'failed' && !job.awaited && button('Retry now', () => retryJob(job.uuid), { class: 'small' })));

export function flowPage({ uuid }, redraw) {
  const own = uuid.toLowerCase().replaceAll('-', '');
  const pages = pager(redraw, 25);
  let chosen = own; // a job of the step whose jobs are listed
  let scrolled = false;

  function drawing({ steps, truncated }, current) {
    const { width, height, slots, edges } = layOut(steps);
    const choose = (step) => (event) => { event.preventDefault(); chosen = step.jobs[0].uuid; pages.rewind(); redraw(); };
    const room = document.querySelector('.graph')?.clientWidth ?? document.getElementById('view').clientWidth - 50;
    const scale = Math.min(1, Math.max(room / width, smallestScale));
    const size = {
      viewBox: `0 0 ${width} ${height}`, width: Math.floor(width * scale), height: height * scale, role: 'group', 'aria-label': 'The flow, from left to right',
    };
    return h('div.graph', { tabindex: 0 }, svg('svg', size,
      svg('path', { class: 'edge', d: edges.join('') }),
      slots.map((slot) => stepBox(slot, truncated, {
        href: `#/flow/${slot.step.jobs[0].uuid}`, onclick: choose(slot.step), 'aria-current': slot.step === current && 'true',
      }))));
  }

  function list(step) {
    const [page, foot] = pages.cut(step.jobs.toSorted((a, b) => states.indexOf(a.state) - states.indexOf(b.state)));
    return h('section.card', { id: 'step' },
      h('div.card-head', {}, h('h2.name.wrap', {}, stepTitle(step)), h('span.muted', {}, plural(step.jobs.length, 'job'), ' in the chosen step')),
      h('div.scroll', {}, h('table.jobs', {},
        h('thead', {}, h('tr', {}, headings('Job', 'Service', 'State'), h('th', { 'aria-label': 'Action' }))), h('tbody', {}, page.map(row)))),
      foot);
  }

  return {
    tab: 'jobs',
    load: async () => ({ graph: await get(`jobs/${encodeURIComponent(uuid)}/graph`), title: `Flow of job ${own}` }),
    render({ graph: { steps, truncated } }) {
      const stepOf = (id) => steps.find((step) => step.jobs.some((job) => job.uuid === id));
      const current = stepOf(chosen) ?? stepOf(own);
      const jobs = steps.flatMap((step) => step.jobs);
      return [
        h('div.page-head', {}, h('h1', {}, 'Flow'), h('span.muted.wrap', {}, 'of job ', jobLink(own))),
        truncated && h('p.notice', { id: 'truncated' }, h('strong', {}, 'Part of a larger flow. '),
          'Dashed lines lead to jobs that are left out, and the counts are of those shown.'),
        h('section.card', {},
          h('div.card-head', {}, h('h2', {}, plural(jobs.length, 'job')), h('span.muted', {}, 'choose a step to list its jobs'),
            h('ul.legend', {}, tally(jobs).map(([state, count]) => h(`li.${state}`, {}, h('span.dot'), capital(state), h('strong', {}, count))))),
          drawing({ steps, truncated }, current)),
        list(current),
      ];
    },
    drawn() {
      const graph = document.querySelector('.graph');
      if (scrolled || !graph) return;
      const [step, view] = [graph.querySelector('[aria-current] .front'), graph].map((element) => element.getBoundingClientRect());
      graph.scrollLeft += step.left - view.left - (view.width - step.width) / 2;
      scrolled = true;
    },
  };
}
