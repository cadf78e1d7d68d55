// The live list of requests.

import { get } from "./api.js";
import { showDetail, showNoDetail } from "./detail.js";
import { byId, clock, duration, el, fill, markChosen, reconcile, roveThrough, statusBadge, statusClass } from "./dom.js";

/**
 * @typedef {object} Event
 * @property {number} id
 * @property {"request" | "forward" | "own"} kind
 * @property {number} time
 * @property {number} startMs
 * @property {number} durationMs
 * @property {string} method
 * @property {string} target
 * @property {number | null} status
 * @property {string} correlationId
 * @property {string | null} provider
 * @property {string | null} location
 */

const MAX_EVENTS = 2000;
const MAX_ROWS = 300;

/** @type {Event[]} */
let events = [];
let gateway = {};
/** @type {Event | undefined} */
let chosen;
/** While paused, the newest event that is shown. */
let pausedAt = Infinity;

export async function refresh() {
  const news = await get("events", { after: events.at(-1)?.id ?? 0 });
  const hasRestarted = gateway.run && gateway.run !== news.run;
  gateway = news;
  if (hasRestarted) {
    [events, chosen] = [[], undefined];
    showNoDetail();
    return refresh();
  }
  events = [...events, ...news.events].slice(-MAX_EVENTS);
  draw();
  if (news.events.some((event) => event.correlationId === chosen?.correlationId)) choose(chosen);
  return gateway;
}

/** @param {string[]} names */
export function offerProviders(names) {
  reconcile(byId("by-provider"), ["", ...names], (name) => name, (name) => new Option(name || "Any provider", name));
}

/** @param {string} text @param {string} [path] lists the calls about this id, in place of the request that caused them */
export function search(text, path) {
  byId("by-text").value = path ? `${text} ${path}` : text;
  byId("by-status").value = byId("by-provider").value = "";
}

/** Each request with its calls. A call that no request caused, such as a notice, stands alone. */
function families() {
  const shown = events.filter((event) => event.id <= pausedAt);
  const related = Map.groupBy(shown, (event) => event.correlationId);
  const isHead = (event) =>
    event.kind === "request" ||
    (event.kind === "own" && !related.get(event.correlationId).some((other) => other.kind === "request"));
  return shown.filter(isHead).map((head) => {
    const calls = head.kind === "request" ? related.get(head.correlationId).filter((event) => event.kind !== "request") : [];
    return { head, calls };
  });
}

function matches({ head, calls }) {
  const [status, provider] = [byId("by-status").value, byId("by-provider").value];
  const text = byId("by-text").value.trim().toLowerCase();
  const names = (event) => event.provider === provider || event.target.toLowerCase().includes(`/${provider.toLowerCase()}/`);
  const mentions = /^\d{3}$/.test(text)
    ? head.status === Number(text)
    : `${head.correlationId} ${head.method} ${readable(head.target)}`.toLowerCase().includes(text);
  return (!status || statusClass(head.status) === Number(status)) && (!provider || [head, ...calls].some(names)) && mentions;
}

function draw() {
  // A correlation id and a path single out some of a deployment's many calls.
  const [id, path] = byId("by-text").value.trim().toLowerCase().split(/ (?=\/)/);
  const isAbout = (event) => event.id <= pausedAt && event.correlationId.toLowerCase() === id && readable(event.target).toLowerCase().split("?")[0] === path;
  const singled = events.filter(isAbout).map((head) => ({ head, calls: [] }));
  const all = families();
  const shown = (singled.length ? singled : all.filter(matches)).slice(-MAX_ROWS).reverse();
  reconcile(byId("rows"), shown, ({ head }) => `${gateway.run} ${head.id}`, row);
  shown.forEach(({ head, calls }, place) => {
    const cell = byId("rows").children[place].querySelector(".where");
    cell.textContent = calls.length > 1 ? `${calls.length} calls` : ((calls[0] ?? head).location ?? "gateway");
  });
  markChosen(byId("rows"), (key) => key === `${gateway.run} ${chosen?.id}`);
  byId("no-rows").hidden = shown.length > 0;
  const [title, ...advice] = adviceWhenEmpty(all.length > 0);
  if (byId("no-rows").firstChild?.textContent !== title) fill(byId("no-rows"), el("h2", title), advice);
}

/** @param {boolean} isFiltered */
function adviceWhenEmpty(isFiltered) {
  if (isFiltered) return ["Nothing matches", el("p", "Clear a filter to see more.")];
  if (!gateway.isCapturing) {
    return ["Capture is off", el("p", "Add this to the gateway's file, and reload it:"), el("pre", "[admin]\ncapture = true")];
  }
  const command = 'eval "$(armgate env)"\ncurl -H "Authorization: Bearer $(armgate token)" \\\n  "$ARM_ENDPOINT/subscriptions?api-version=2022-12-01"';
  return ["No requests yet", el("p", `Send one to ${gateway.origin}, and it appears here.`), gateway.isDev && el("pre", command)];
}

/** @param {{head: Event}} family */
function row({ head }) {
  const button = el(
    "button.row",
    el("time.quiet", clock(head.time)),
    statusBadge(head.status),
    el("b.method", head.method),
    el("span.path", head.kind === "own" && el("span.badge", "job"), brief(head.target)),
    el("span.where.quiet"),
    el("span.number.quiet", duration(head.durationMs)),
  );
  button.title = readable(head.target);
  button.addEventListener("click", () => choose(head));
  return el("li", button);
}

/** @param {Event} head */
function choose(head) {
  chosen = head;
  const calls = events.filter((event) => event.correlationId === head.correlationId && event.kind !== "request");
  showDetail(head, head.kind === "request" ? calls.sort((a, b) => a.startMs - b.startMs) : []);
  draw();
}

/** @param {string} target */
function readable(target) {
  try {
    return decodeURI(target);
  } catch {
    return target;
  }
}

/** The path, without the parts that nearly all have in common. @param {string} target */
function brief(target) {
  const path = readable(target.split("?")[0]);
  return path.replace(/^\/subscriptions\/[^/]+\/(resourceGroups\/(?=[^/]+\/))?/i, "").replace(/\/providers\//i, " › ");
}

for (const id of ["by-status", "by-provider", "by-text"]) byId(id).addEventListener("input", draw);
byId("pause").addEventListener("click", () => {
  pausedAt = pausedAt === Infinity ? (events.at(-1)?.id ?? 0) : Infinity;
  byId("pause").ariaPressed = String(pausedAt !== Infinity);
  draw();
});
roveThrough(byId("rows"));
showNoDetail();
