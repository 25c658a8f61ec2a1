import { get } from './api.js';
import { h, svg } from './dom.js';
import { number, rate } from './format.js';

const lines = [['submitted', 'Submitted'], ['succeeded', 'Succeeded'], ['unsuccessful', 'Unsuccessful']];
const width = 1000;
const height = 100;
// Each view shows the last seconds of a span of the API, as events per unit.
const views = [
  { label: '1 min', seconds: 60, span: '5m', unit: ['s', 1], marks: ['1m', '30s'] },
  { label: '5 min', seconds: 300, span: '5m', unit: ['s', 1], marks: ['5m', '2m 30s'] },
  { label: '24 h', seconds: 86400, span: '24h', unit: ['min', 60], marks: ['24h', '12h'] },
];

let chosen = views[0]; // it lasts from page to page

// ceiling is a round number at or above n whose half is round too.
function ceiling(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= n);
}

const viewButton = (view) => h('button', {
  type: 'button',
  'aria-pressed': String(view === chosen),
  onclick: () => { chosen = view; dispatchEvent(new Event('titanic-changed')); },
}, view.label);

// chart loads and draws the throughput of a service, or of all if its ref is empty.
export function chart(ref, redraw) {
  let pointed = null; // the step under the pointer

  async function load() {
    const view = chosen;
    return { view, data: await get('throughput', { service: ref, span: view.span }) };
  }

  function draw({ view, data }) {
    const [unit, unitSeconds] = view.unit;
    const day = view.span === '24h';
    const steps = view.seconds / data.step_seconds;
    const rates = Object.fromEntries(lines.map(([name]) => [name, data[name].slice(-steps).map((n) => n * unitSeconds / data.step_seconds)]));
    const peak = Math.max(...Object.values(rates).flat());
    const top = ceiling(Math.max(peak, 1));
    const x = (step) => (step * width / (steps - 1)).toFixed(1);
    const path = (name) => `M${rates[name].map((value, step) => `${x(step)},${(height - value * height / top).toFixed(2)}`).join('L')}`;
    const shown = Math.min(pointed ?? Infinity, steps - 1);
    const shownAt = new Date(Date.parse(data.end) - (steps - shown) * data.step_seconds * 1000);
    const figure = (name) => (day && pointed === null ? number(data[name].reduce((sum, n) => sum + n)) : `${rate(rates[name][shown])}/${unit}`);
    const point = (step) => { pointed = step; redraw(); };

    return h('section.card.chart', {},
      h('div.card-head', {},
        h('h2', {}, 'Throughput'),
        h('span.muted.caption', {}, pointed === null
          ? day && 'per minute, with the day’s totals'
          : `at ${shownAt.toLocaleTimeString([], { timeStyle: day ? 'short' : 'medium' })}`),
        h('ul.legend', {}, lines.map(([name, label]) => h(`li.${name}`, {}, h('span.dot'), label, h('strong', {}, figure(name))))),
        h('div.segments', { role: 'group', 'aria-label': 'Time shown' }, views.map(viewButton))),
      h('div.plot', {},
        h('div.y-axis', { 'aria-hidden': 'true' }, [top, top / 2, 0].map((value) => h('span', {}, rate(value)))),
        svg('svg', {
          viewBox: `0 0 ${width} ${height}`,
          preserveAspectRatio: 'none',
          role: 'img',
          'aria-label': `Jobs over the last ${view.label}; the peak is ${rate(peak)}/${unit}`,
          onpointermove: (event) => {
            const box = event.currentTarget.getBoundingClientRect();
            point(Math.max(0, Math.round((event.clientX - box.left) / box.width * (steps - 1))));
          },
          onpointerleave: () => point(null),
        },
        [0, height / 2, height].map((y) => svg('path', { class: 'rule', d: `M0,${y}H${width}` })),
        svg('path', { class: 'area succeeded', d: `${path('succeeded')}V${height}H0Z` }),
        lines.map(([name]) => rates[name].some(Boolean) && svg('path', { class: `line ${name}`, d: path(name) })),
        pointed !== null && svg('path', { class: 'cursor', d: `M${x(shown)},0V${height}` })),
        h('div.x-axis', { 'aria-hidden': 'true' }, view.marks.map((mark) => h('span', {}, `${mark} ago`)), h('span', {}, 'now')),
        peak === 0 && h('p.quiet', {}, `Nothing was submitted or run${day ? '' : ' here'} in this time.`)));
  }

  return { load, draw };
}
