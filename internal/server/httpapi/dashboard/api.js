// The token goes in a header, never in a cookie or an address, so no other site
// can have the browser send it. It is kept for this tab alone.
let token = '';
try {
  token = sessionStorage.getItem('titanic-token') ?? '';
} catch { /* storage is turned off */ }

export const hasToken = () => token !== '';

export function setToken(value) {
  token = value;
  try {
    sessionStorage.setItem('titanic-token', value);
  } catch { /* the token lasts for this page */ }
}

export class ApiError extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

// query leaves out what is empty. The service is a ref: it is percent-encoded
// already, as its bytes need not be text.
export function query(parameters) {
  const pairs = Object.entries(parameters).filter(([, value]) => value)
    .map(([name, value]) => `${name}=${name === 'service' ? value : encodeURIComponent(value)}`);
  return pairs.length ? `?${pairs.join('&')}` : '';
}

async function send(method, path, body) {
  let response;
  try {
    response = await fetch(`api/v1/${path}`, {
      method,
      headers: { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { 'Content-Type': 'application/json' }) },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(60_000),
    });
  } catch {
    throw new ApiError('unreachable', 'The server does not answer.');
  }
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({}));
  throw new ApiError(refusal.code, refusal.message ?? `The server answered with status ${response.status}.`);
}

export const get = async (path, parameters = {}) => (await send('GET', path + query(parameters))).json();
export const post = async (path, parameters = {}, body) => (await send('POST', path + query(parameters), body)).json();
export const remove = (path) => send('DELETE', path);

// download goes through fetch because a plain link cannot carry the token.
export async function download(path, filename) {
  const link = document.createElement('a');
  link.href = URL.createObjectURL(await (await send('GET', path)).blob());
  link.download = filename;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
