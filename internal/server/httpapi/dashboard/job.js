// One job: its attempts, settings and frames.
import { act, cancelJob, closeJob, retryJob } from './actions.js';
import { download, get } from './api.js';
import { h } from './dom.js';
import { bytes, capital, duration, frameBytes, hexDump, number, plain, plural } from './format.js';
import { button, canCancel, canRetryJob, empty, fact, jobsLink, searchLink, serviceLink, serviceNotices, stateBadge, when } from './parts.js';
import { blockedNotice, relativesCards } from './relatives.js';

function facts(job, now) {
  const moment = (label, time) => time && fact(label, new Date(time).toLocaleString(), h('span.muted', {}, ' · ', when(time, now)));
  const others = (filter, ...text) => h('a.name', { href: searchLink(filter), title: 'Find jobs like this' }, text);
  return h('dl.card.facts', {},
    fact('Service', serviceLink(job)),
    fact('Attempts', number(job.attempts), job.max_attempts && ` of ${job.max_attempts}`,
      job.timeouts > 0 && h('span.muted', {}, ` · ${number(job.timeouts)} timed out`)),
    job.held_by ? fact('Held by', h('span.name', {}, job.held_by.join(', '))) : job.worker && fact('Worker', h('span.name', {}, job.worker)),
    fact('Priority', job.priority),
    job.key && fact('Key', others({ key: job.key }, job.key)),
    job.group && fact('Group', others({ service: job.service_ref, group: job.group }, job.group), job.ordered && h('span.muted', {}, ' · ordered')),
    job.coalesce && fact(job.gather ? 'Gathers as' : 'Coalesces as', job.coalesce),
    job.meta && fact('Meta', Object.entries(job.meta).map(([name, value]) => h('div.wrap', {}, h('span.muted.name', {}, name), ' ',
      others({ meta: `${name}:${value}` }, value)))),
    job.timeout && fact('Timeout', job.timeout),
    job.time_limit && fact('Time limit', job.time_limit),
    job.keep && fact('Kept for', job.keep),
    job.envelope && fact('Envelope', 'yes'),
    moment('Accepted', job.created_at),
    job.state === 'scheduled' && (!job.blocked || Date.parse(job.run_at) > Date.parse(now)) && moment(job.blocked ? 'Not before' : 'Runs', job.run_at),
    moment('Last started', job.started_at),
    moment('Ended', job.finished_at),
    !job.finished_at && moment('Expires', job.expires_at));
}

const textCard = (id, title, text, kind) => text && h('section.card', { id },
  h('div.card-head', {}, h('h2', {}, title)), h('pre.wrap', { class: kind }, plain(text)));

const resultTones = { succeeded: 'done', running: 'running', snoozed: 'scheduled', cancelled: 'warning' };

function attemptRow(attempt, now) {
  const took = (Date.parse(attempt.ended_at ?? now) - Date.parse(attempt.started_at)) / 1000;
  return h('li', {},
    h('div.frame-head', {},
      h('span', {}, `Attempt ${attempt.attempt}`),
      h(`span.badge.${resultTones[attempt.result] ?? 'failed'}`, {}, capital(attempt.result.replace('-', ' '))),
      h('span.name', {}, attempt.worker),
      attempt.started_at && h('span.muted.push', {}, when(attempt.started_at, now), ` · ran for ${duration(took)}`)),
    attempt.error && h('pre.wrap', { tabindex: 0 }, plain(attempt.error)));
}

function attemptsCard(job, now) {
  const running = job.state === 'running' ? [{ attempt: job.attempts, worker: job.worker, started_at: job.started_at, result: 'running' }] : [];
  const attempts = [...job.history, ...running].reverse();
  return attempts.length > 0 && h('section.card', { id: 'attempts' },
    h('div.card-head', {}, h('h2', {}, 'Attempts'), h('span.muted', {}, job.history[0]?.attempt > 1 ? 'the latest, newest first' : 'newest first')),
    h('ul.entries', {}, attempts.map((attempt) => attemptRow(attempt, now))));
}

export function jobPage({ uuid, or }, redraw) {
  const path = `jobs/${encodeURIComponent(uuid)}`;
  const inHex = new Map(); // the operator's choices, by frame

  function frameView(job, part, frame, index) {
    const name = `${part}-${index}`;
    const hex = inHex.get(name) ?? frame.text === undefined;
    const data = frameBytes(frame);
    const mode = (label, value) => button(label, () => { inHex.set(name, value); redraw(); }, { 'aria-pressed': String(hex === value) });
    return h('div.frame', { id: name },
      h('div.frame-head', {},
        h('span', {}, `Frame ${index}`),
        h('span.muted', {}, frame.size ? bytes(frame.size) : 'empty', frame.truncated && `, of which the first ${bytes(data.length)} are shown`),
        frame.size > 0 && h('div.actions.push', {},
          h('div.segments', { role: 'group', 'aria-label': `Show frame ${index} as` }, mode('Text', false), mode('Hex', true)),
          button('Download', () => act(() => download(`${path}/frames/${part}/${index}`, `${job.uuid}-${name}.bin`)), { class: 'small download' }))),
      frame.size > 0 && h('pre', { class: !hex && 'wrap', tabindex: 0 }, hex ? hexDump(data) : frame.text ?? new TextDecoder().decode(data)));
  }

  const framesCard = (job, part, title) => h('section.card', { id: part },
    h('div.card-head', {}, h('h2', {}, title),
      !job[part].error && h('span.muted', {}, `${plural(job[part].count, 'frame')}, ${bytes(job[part].size)}`)),
    job[part].error && h('pre.wrap.bad', {}, job[part].error),
    job[part].frames.map((frame, index) => frameView(job, part, frame, index)),
    job[part].count > job[part].frames.length && h('div.card-foot', {},
      `Frames after these are at api/v1/${path}/frames/${part}/INDEX.`));

  return {
    tab: 'jobs',
    async load() {
      try {
        const job = await get(path);
        return { job, status: await get('status', { service: job.service_ref }), title: `Job ${job.uuid}` };
      } catch (error) {
        if (error.code !== 'unknown-job') throw error;
        // What was typed into the search box may be a key that looks like a UUID.
        if (or === 'key' && (await get('jobs', { key: uuid, limit: 1 })).jobs.length) location.replace(searchLink({ key: uuid }));
        return { title: 'No such job' };
      }
    },
    render({ job, status }) {
      if (!job) {
        return h('section.card', {}, empty('No job has this UUID',
          h('p', {}, 'It may have been closed by a client, by an operator or by its keep option.'),
          h('a.button', { href: jobsLink() }, 'List the jobs')));
      }
      const back = () => { location.hash = jobsLink(job.service_ref, job.state); };
      return [
        h('div.page-head', {},
          h('h1.uuid', {}, job.uuid), stateBadge(job.state),
          h('div.actions.push', {},
            (job.after || job.children) && h('a.button', { id: 'flow', href: `#/flow/${job.uuid}` }, 'Show the flow'),
            canRetryJob(job) && button('Retry now', () => retryJob(job.uuid), { id: 'retry' }),
            canCancel(job.state) && button('Cancel job', () => cancelJob(job.uuid), { id: 'cancel', class: 'risky' }),
            button('Close job', () => closeJob(job.uuid, back), { id: 'close', class: 'risky' }))),
        blockedNotice(job),
        !job.finished_at && serviceNotices(status.services[0], 'Its service: '),
        h('div.columns', {},
          facts(job, status.now),
          h('div.stack', {},
            textCard('progress', 'Progress', job.progress),
            textCard('error', job.state === 'done' ? 'Error of an earlier attempt' : 'Last error', job.last_error, job.state !== 'done' && 'bad'),
            attemptsCard(job, status.now),
            relativesCards(job),
            textCard('checkpoint', 'Checkpoint', job.checkpoint),
            framesCard(job, 'request', 'Request'),
            job.reply && framesCard(job, 'reply', 'Reply'))),
      ];
    },
  };
}
