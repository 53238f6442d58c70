// Calls to Nexus's API, under the session's cookie.

// Longer than Nexus takes over any answer.
const PATIENCE_MS = 45_000;

export class ApiError extends Error {
  // The status is 0 if there was no answer.
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// A template tag. Each value becomes one part of the URL, whatever it holds.
export const url = (parts, ...values) =>
  String.raw({ raw: parts }, ...values.map(encodeURIComponent));

export async function call(method, path, body) {
  let response, text;
  try {
    response = await fetch(path, {
      method,
      headers: body ? { "content-type": "application/json" } : {},
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    text = await response.text();
  } catch {
    throw new ApiError(0, "Nexus does not answer");
  }
  if (response.ok) return text ? JSON.parse(text) : null;
  let message = `Nexus answered ${response.status}`;
  try {
    message = JSON.parse(text).message ?? message;
  } catch {
    // A proxy's own error page.
  }
  throw new ApiError(response.status, message);
}

export const get = (path) => call("GET", path);

// One page of a list, from its start or from `token`.
export function page(path, limit, token) {
  const [base, query] = path.split("?");
  const parameters = new URLSearchParams(token ? { page_token: token } : query);
  parameters.set("limit", limit);
  return get(`${base}?${parameters}`);
}

export async function all(path) {
  const items = [];
  for (let token; token !== null; ) {
    const answer = await page(path, 1000, token);
    items.push(...answer.items);
    token = answer.next_page;
  }
  return items;
}

export const logIn = (username, password) =>
  call("POST", "/v1/login/default/local", { username: username.trim(), password });

// Only so as not to offer what would be refused: Nexus checks each call.
export const mayChange = (role) => role !== null && role !== "viewer";

export const roleIn = async (project) =>
  (await get(project ? url`/musher/v1/me/role?project=${project}` : "/musher/v1/me/role")).role_name;
