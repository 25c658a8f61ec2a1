// The form that submits a job.
import { toast } from './actions.js';
import { get, post } from './api.js';
import { h } from './dom.js';
import { capital, serviceName } from './format.js';
import { button } from './parts.js';

const optionFields = [
  ['priority', 'Priority', '0', 'number'],
  ['delay', 'Delay', 'such as 90s'],
  ['run_at', 'Run at', '', 'datetime-local'],
  ['timeout', 'Timeout', 'such as 10m'],
  ['time_limit', 'Time limit', 'such as 1h'],
  ['max_attempts', 'Max attempts', 'no limit', 'number'],
  ['ttl', 'Fail after (ttl)', 'such as 1h'],
  ['keep', 'Keep for', 'such as 24h'],
  ['key', 'Idempotency key', 'such as order-17'],
  ['group', 'Group', 'such as tenant-7'],
  ['coalesce', 'Coalesce as', 'such as doc-17'],
  ['after', 'After', 'UUIDs, with spaces between'],
];

// Each sets its option to this value when it is ticked.
const optionBoxes = [
  ['envelope', 'Tell the worker the job’s UUID and attempt', true],
  ['when', 'Run however the jobs before it end', 'ended'],
  ['inputs', 'Give the worker their replies', true],
  ['ordered', 'Run one at a time in its group, in order', true],
  ['gather', 'When coalescing, append the frames', true],
];

function readMeta(text) {
  const pairs = text.split('\n').filter((line) => line.trim()).map((line) => {
    const colon = line.indexOf(':');
    if (colon < 0) throw new Error('Write each line of meta as NAME:VALUE.');
    return [line.slice(0, colon).trim(), line.slice(colon + 1).trim()];
  });
  if (new Set(pairs.map(([name]) => name)).size < pairs.length) throw new Error('Meta has a name twice; keep one.');
  return pairs.length ? Object.fromEntries(pairs) : undefined;
}

function readOptions(form) {
  const options = {};
  for (const [name, , , type] of optionFields) {
    const { value } = form.elements[name];
    if (value === '') continue;
    if (type === 'number') options[name] = Number(value);
    else options[name] = type ? new Date(value).toISOString() : value;
  }
  for (const [name, , value] of optionBoxes) {
    if (form.elements[name].checked) options[name] = value;
  }
  options.after = options.after?.split(/[\s,]+/).filter(Boolean);
  options.meta = readMeta(form.elements.meta.value);
  return options;
}

function readFrame(box, index) {
  const text = box.querySelector('textarea').value;
  const encoding = box.querySelector('select').value;
  if (encoding === 'Text') return text;
  const digits = text.replace(/\s/g, '');
  if (encoding === 'Base64') return { base64: digits };
  if (digits.length % 2 || /[^0-9a-f]/i.test(digits)) throw new Error(`Frame ${index} is not hex; write two digits for each byte.`);
  return { base64: btoa(digits.replace(/../g, (pair) => String.fromCharCode(parseInt(pair, 16)))) };
}

export function submitPage({ service: ref = '' }, redraw) {
  let frames = [1]; // keys
  const ticked = {}; // by option
  let problem = '';
  let sending = false;

  async function send(event, services) {
    event.preventDefault();
    const form = event.target;
    const name = form.elements.service.value;
    // A name that is not text can be given only by its ref.
    const service = services.find((s) => serviceName(s) === name)?.service_ref ?? encodeURIComponent(name);
    [problem, sending] = ['', true];
    redraw();
    try {
      const job = await post('jobs', { service }, { frames: [...form.querySelectorAll('.frame')].map(readFrame), options: readOptions(form) });
      toast('The job is stored.');
      location.hash = `#/job/${job.uuid}`;
    } catch (error) {
      [problem, sending] = [capital(error.message), false];
      redraw();
    }
  }

  const frameField = (key, index) => h('div.frame', { 'data-key': key },
    h('div.frame-head', {},
      h('label', { for: `frame-${key}` }, `Frame ${index}`),
      h('div.actions.push', {},
        h('select', { 'aria-label': `Encoding of frame ${index}` }, ['Text', 'Hex', 'Base64'].map((name) => h('option', {}, name))),
        frames.length > 1 && button('Remove', () => { frames = frames.filter((k) => k !== key); redraw(); }, { class: 'small' }))),
    h('textarea', { id: `frame-${key}`, rows: 4, spellcheck: 'false' }));

  return {
    tab: 'submit',
    load: async () => ({ status: await get('status', { service: ref }), title: 'Submit a job' }),
    render: ({ status }) => [
      h('div.page-head', {}, h('h1', {}, 'Submit a job')),
      h('form.card.submit', { onsubmit: (event) => send(event, status.services) },
        h('div.fields', {},
          h('label.whole', {}, 'Service', h('input', {
            name: 'service', required: true, list: 'services', autocomplete: 'off', spellcheck: 'false', value: ref && serviceName(status.services[0]),
          })),
          h('datalist', { id: 'services' }, status.services.map((s) => h('option', { value: serviceName(s) })))),
        h('div', {}, frames.map(frameField)),
        h('div.frame-head', {}, button('Add a frame', () => { frames.push(frames.at(-1) + 1); redraw(); }, { id: 'add-frame', class: 'small' })),
        h('fieldset.fields', {},
          h('legend', {}, 'Options ', h('span.muted', {}, 'left empty take the service’s defaults')),
          optionFields.map(([name, label, placeholder, type]) => h('label', {}, label, h('input', { name, placeholder, type, autocomplete: 'off' }))),
          h('label.whole', {}, 'Meta', h('textarea', { name: 'meta', rows: 2, placeholder: 'NAME:VALUE, one on each line', spellcheck: 'false' })),
          optionBoxes.map(([name, label]) => h('label.check.whole', {},
            h('input', { name, type: 'checkbox', checked: Boolean(ticked[name]), onchange: (event) => { ticked[name] = event.target.checked; } }),
            label))),
        h('div.card-foot', {},
          h('span.bad', { id: 'problem', role: 'alert' }, problem),
          h('button.primary', { id: 'send', disabled: sending }, 'Submit'))),
    ],
  };
}
