// Requests to the coordinator, with the key that this tab holds.

const KEY = "sketchcast-key";

/** `status` is 0 if no answer came. */
export class Refusal extends Error {
  constructor(status, body) {
    super(status ? (body?.error ?? `the coordinator answered ${status}`) : "the coordinator does not answer");
    this.status = status;
  }
}

export const hasKey = () => sessionStorage.getItem(KEY) !== null;
export const forgetKey = () => sessionStorage.removeItem(KEY);

/** Moves a link's key out of the address bar, and so out of the history and of bookmarks. */
export function takeKeyFromAddress() {
  const key = new URLSearchParams(location.hash.slice(1)).get("key");
  if (key === null) return;
  sessionStorage.setItem(KEY, encodeURIComponent(key));
  history.replaceState(null, "", location.pathname);
}

export async function logIn(token) {
  if (!/^[ -~]+$/.test(token)) throw new Refusal(401);
  sessionStorage.setItem(KEY, (await request("POST", ["key"], undefined, token)).key);
}

export const get = (...path) => request("GET", path);
export const put = (path, body) => request("PUT", path, JSON.stringify(body));

const address = (path) => `dashboard/${path.map(encodeURIComponent).join("/")}`;

async function request(method, path, body, credential = sessionStorage.getItem(KEY)) {
  const response = await fetch(address(path), {
    method,
    body,
    headers: { Authorization: `Bearer ${credential}` },
    cache: "no-store",
    signal: AbortSignal.timeout(method === "GET" ? 10_000 : 60_000),
  }).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (!response?.ok || !answer) throw new Refusal(response?.status ?? 0, answer);
  return answer;
}

/** Streams a file from disk. Unlike fetch, XMLHttpRequest tells how far it is. */
export function upload(file, onProgress, signal) {
  return new Promise((resolve, reject) => {
    const xhr = new XMLHttpRequest();
    xhr.open("PUT", `${address(["files", file.name])}?wait=connected`);
    xhr.setRequestHeader("Authorization", `Bearer ${sessionStorage.getItem(KEY)}`);
    xhr.responseType = "json";
    xhr.upload.onprogress = (event) => onProgress(event.loaded);
    xhr.onloadend = () =>
      xhr.status === 200 ? resolve(xhr.response) : reject(new Refusal(xhr.status, xhr.response));
    signal.addEventListener("abort", () => xhr.abort());
    xhr.send(file);
  });
}
