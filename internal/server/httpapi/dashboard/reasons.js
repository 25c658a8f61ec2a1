// Failures grouped by their reason, with actions on each group.
import { actOnAll } from './actions.js';
import { get } from './api.js';
import { h } from './dom.js';
import { number, plain, plural } from './format.js';
import { button, headings, searchLink, when } from './parts.js';

const maxCalls = 20; // each looks at a bounded number of jobs
const shownAtFirst = 5;
const mostShown = 100;

// reasons loads and draws the groups among the jobs of a filter.
export function reasons(filter, redraw) {
  let expanded = false;

  async function load() {
    const groups = new Map();
    let cursor = '';
    for (let calls = 0; calls === 0 || cursor && calls < maxCalls; calls++) {
      const page = await get('failures', { ...filter, cursor });
      for (const group of page.reasons) {
        const known = groups.get(group.reason);
        const later = known && Date.parse(known.latest) > Date.parse(group.latest) ? known : group;
        groups.set(group.reason, { ...later, count: group.count + (known?.count ?? 0) });
      }
      cursor = page.next;
    }
    return { groups: [...groups.values()].sort((a, b) => b.count - a.count || a.reason.localeCompare(b.reason)), partial: Boolean(cursor) };
  }

  function row(group, now) {
    const only = { ...filter, reason: group.reason };
    const pattern = plain(group.pattern) || 'No reason was given';
    const action = (verb, label, kind = '') => button(label, () => actOnAll(verb, only, (n) => `${plural(n, 'job')} with the error “${pattern.slice(0, 200)}”`),
      { class: `small ${verb} ${kind}`, 'aria-label': `${label} the jobs with the error ${pattern}` });
    return h('tr', { 'data-key': group.reason },
      h('td.number', { 'data-label': 'Jobs' }, number(group.count)),
      h('td.fill', {}, h('a.clipped', { href: searchLink(only), title: pattern }, pattern)),
      h('td.nowrap', { 'data-label': 'Latest' }, group.latest && when(group.latest, now)),
      h('td.end', {}, h('div.actions', {}, action('retry', 'Retry'), filter.retrying && action('cancel', 'Cancel', 'risky'), action('close', 'Close', 'risky'))));
  }

  function draw({ groups, partial }, now) {
    const toggle = () => { expanded = !expanded; redraw(); };
    const counted = plural(groups.reduce((sum, group) => sum + group.count, 0), 'job');
    return groups.length > 0 && h('section.card', { id: 'reasons', 'data-key': 'reasons' },
      h('div.card-head', {},
        h('h2', {}, filter.reason ? 'One reason' : plural(groups.length, 'reason')),
        h('span.muted', {}, partial ? `among the first ${counted}; an action takes in the rest too` : `for ${counted}`),
        filter.reason && h('a.button.small.push', { href: searchLink({ ...filter, reason: '' }) }, 'All reasons'),
        groups.length > shownAtFirst && button(expanded ? 'Show fewer' : 'Show more', toggle, { class: 'small push' })),
      h('div.scroll', {}, h('table.reasons', {},
        h('thead', {}, h('tr', {}, headings('Jobs', 'Error, with # for what varies', 'Latest'), h('th', { 'aria-label': 'Actions' }))),
        h('tbody', {}, groups.slice(0, expanded ? mostShown : shownAtFirst).map((group) => row(group, now))))));
  }

  return { load, draw };
}
