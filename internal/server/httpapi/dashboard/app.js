// Picks the page from the address, and keeps it fresh.
//
// A page has a tab, load(), which fetches its data, and render(data), which
// builds its elements. It may have drawn(), which is called once they are shown.
import { hasToken, setToken } from './api.js';
import { h, sync } from './dom.js';
import { flowPage } from './flow.js';
import { capital, visible } from './format.js';
import { jobPage } from './job.js';
import { jobsPage } from './jobs.js';
import { empty, searchLink } from './parts.js';
import { periodicPage } from './periodic.js';
import { servicesPage } from './services.js';
import { submitPage } from './submit.js';
import { workersPage } from './workers.js';

const pages = { jobs: jobsPage, job: jobPage, flow: flowPage, workers: workersPage, periodic: periodicPage, submit: submitPage };
const refreshEvery = 2000;
// A page that is slow to load, such as a search, rests this many times as long.
const restFactor = 4;
const longestRest = 15_000;
const main = document.getElementById('view');

let page;
let data; // the page's, as last loaded
let failure; // of the latest load
let loads = 0;
let timer;

const decode = (text) => new URLSearchParams(`v=${text}`).get('v');

function choosePage() {
  const [path, search = ''] = location.hash.slice(1).split('?');
  const parameters = Object.fromEntries(search.split('&').map((pair) => {
    const [name, value = ''] = pair.split('=');
    return [name, name === 'service' ? value.replaceAll('#', '%23') : decode(value)];
  }));
  const [, name, uuid = ''] = path.split('/');
  return (Object.hasOwn(pages, name) ? pages[name] : servicesPage)({ ...parameters, uuid: decode(uuid) }, redraw);
}

// A client's or a worker's token is known to the server, but may not load a page.
const needsToken = () => failure?.code === 'unauthorized' || failure?.code === 'forbidden';

function signInForm() {
  const signIn = (event) => {
    event.preventDefault();
    setToken(event.target.elements.token.value.trim());
    refresh();
  };
  return h('form.card.sign-in', { 'data-key': 'sign-in', onsubmit: signIn },
    h('h1', {}, 'This server needs its token'),
    h('p.muted', {}, 'It is the value of ', h('code', {}, '--http-token'), '. This tab keeps it until you close the tab.'),
    h('input', { hidden: true, autocomplete: 'username', value: 'titanic' }), // for password managers
    h('label', {}, 'Token', h('input', {
      name: 'token', type: 'password', required: true, autofocus: true, autocomplete: 'current-password',
      pattern: '\\s*[!-~]+\\s*', title: 'Printable ASCII with no spaces',
    })),
    h('p.bad', { role: 'alert' }, failure.code === 'forbidden' ? `${capital(failure.message)}.` : hasToken() && 'That token is wrong.'),
    h('button.primary', {}, 'Continue'));
}

function content() {
  if (needsToken()) return signInForm();
  if (data) return page.render(data);
  if (!failure) return h('p.loading', {}, 'Loading…');
  return h('section.card', {}, empty('Cannot show this page', h('p', {}, capital(failure.message)), h('a.button', { href: '#/' }, 'Go to the overview')));
}

function alerts() {
  if (!data || needsToken()) return [];
  if (failure) return [`${capital(failure.message.replace(/\.$/, ''))}. What you see is out of date; trying again.`];
  return (data.status?.problems ?? []).map((problem) => `Not ready: ${problem}.`);
}

function redraw() {
  sync(main, content());
  sync(document.getElementById('alert'), alerts().map((text) => h('p', {}, text)));
  main.classList.toggle('stale', Boolean(data && failure) && !needsToken());
  document.title = data ? `${visible(data.title)} · Titanic` : 'Titanic';
  if (data) page.drawn?.();
}

async function refresh() {
  clearTimeout(timer);
  const [mine, began] = [++loads, performance.now()];
  const [loaded, error] = await page.load().then((value) => [value], (reason) => [data, reason]);
  if (mine !== loads) return; // a later load has taken over
  [data, failure] = [loaded, error];
  const rest = Math.max(refreshEvery, Math.min(restFactor * (performance.now() - began), longestRest));
  if (!needsToken()) timer = setTimeout(() => document.hidden || refresh(), rest);
  redraw();
}

async function navigate(event) {
  // A tab of states or a search changes only the list, so the page should not jump.
  const tabbing = location.hash.startsWith('#/jobs') && document.activeElement?.closest('.tabs, #search, #reasons');
  [page, data, failure] = [choosePage(), undefined, undefined];
  for (const link of document.querySelectorAll('.top a[id]')) {
    link.ariaCurrent = link.id === `nav-${page.tab}` ? 'page' : null;
  }
  if (tabbing) {
    main.classList.add('stale');
  } else {
    main.replaceChildren();
    redraw();
    if (event) main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  await refresh();
}

document.getElementById('find').onsubmit = (event) => {
  event.preventDefault();
  const input = document.getElementById('find-uuid');
  const text = input.value.trim();
  if (text) location.hash = /^[0-9a-f]{32}$/i.test(text.replaceAll('-', '')) ? `#/job/${text}?or=key` : searchLink({ key: text });
  input.value = '';
};
addEventListener('hashchange', navigate);
addEventListener('titanic-changed', refresh);
addEventListener('resize', () => data && redraw());
document.addEventListener('visibilitychange', () => document.hidden || refresh());
navigate();
