import { h, svg } from './dom.js';
import { duration, rate } from './format.js';

const lines = [['submitted', 'Submitted'], ['succeeded', 'Succeeded'], ['unsuccessful', 'Unsuccessful']];
const width = 1000;
const height = 100;
const windows = [60, 300]; // seconds

// ceiling is a round number at or above n whose half is round too.
function ceiling(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= n);
}

// chart returns a function that draws /api/v1/throughput.
export function chart(redraw) {
  let span = windows[0];
  let pointed = null; // the step under the pointer

  return (data) => {
    const steps = span / data.step_seconds;
    const rates = Object.fromEntries(lines.map(([name]) => [name, data[name].slice(-steps).map((n) => n / data.step_seconds)]));
    const peak = Math.max(...Object.values(rates).flat());
    const top = ceiling(Math.max(peak, 1));
    const x = (step) => (step * width / (steps - 1)).toFixed(1);
    const path = (name) => `M${rates[name].map((value, step) => `${x(step)},${(height - value * height / top).toFixed(2)}`).join('L')}`;
    const shown = Math.min(pointed ?? Infinity, steps - 1);
    const point = (step) => { pointed = step; redraw(); };

    return h('section.card.chart', {},
      h('div.card-head', {},
        h('h2', {}, 'Throughput'),
        h('ul.legend', {}, lines.map(([name, label]) =>
          h(`li.${name}`, {}, h('span.dot'), label, h('strong', {}, `${rate(rates[name][shown])}/s`)))),
        h('div.segments', { role: 'group', 'aria-label': 'Time shown' }, windows.map((seconds) =>
          h('button', { type: 'button', 'aria-pressed': String(seconds === span), onclick: () => { span = seconds; redraw(); } },
            `${seconds / 60} min`)))),
      h('div.plot', {},
        h('div.y-axis', { 'aria-hidden': 'true' }, [top, top / 2, 0].map((value) => h('span', {}, rate(value)))),
        svg('svg', {
          viewBox: `0 0 ${width} ${height}`,
          preserveAspectRatio: 'none',
          role: 'img',
          'aria-label': `Jobs a second over the last ${span} seconds; the peak is ${rate(peak)}`,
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
        h('div.x-axis', { 'aria-hidden': 'true' }, [span, span / 2].map((s) => h('span', {}, `${duration(s).replace(' 0s', '')} ago`)), h('span', {}, 'now')),
        peak === 0 && h('p.quiet', {}, 'Nothing was submitted or run here in this time.')));
  };
}
