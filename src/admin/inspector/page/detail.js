// What the gateway did with one request.

import { get } from "./api.js";
import { byId, duration, el, empty, fill, statusBadge } from "./dom.js";

/** @typedef {import("./requests.js").Event} Event */
/** @typedef {{headers: [string, string][], size: number, body: string | null}} Message */

/** The hop to a provider sets these anew. */
const FRAMING = ["host", "content-length"];
const MAX_CALLS = 100;

let shown;
/** The ids of the calls that are unfolded. */
const unfolded = new Set();

export function showNoDetail() {
  shown = undefined;
  const key = (name) => el("kbd", name);
  const keys = el("p", key("↑"), key("↓"), " choose · ", key("/"), " search · ", key("1"), "–", key("4"), " switch views");
  fill(byId("detail"), empty("Choose a request", el("p", "See who sent it, why it was allowed, and what the provider got."), keys));
}

/** @param {Event} head @param {Event[]} calls */
export async function showDetail(head, calls) {
  const isSame = shown === head;
  shown = head;
  const forward = calls.find((call) => call.kind === "forward");
  let sections;
  try {
    const [detail, sent] = await Promise.all([head, forward].map((event) => event && get(`events/${event.id}`)));
    sections = head.kind === "request" ? ofRequest(head, detail, calls, sent) : ofCall(detail);
  } catch (error) {
    sections = empty("Its details are gone", el("p", error.message));
  }
  if (shown !== head) return;
  const focused = byId("detail").contains(document.activeElement) && document.activeElement.id;
  const title = el("h2", statusBadge(head.status), " ", head.method, " ", el("span.target", head.target));
  fill(byId("detail"), title, sections);
  if (focused) byId(focused)?.focus();
  if (!isSame) byId("detail").scrollTop = 0;
}

function ofRequest(head, detail, calls, sent) {
  const { caller, throttle } = detail;
  const isMerged = calls.filter((call) => call.kind === "forward").length > 1;
  const balance = ([left, burst], whose) => `${left.toLocaleString()} of ${burst.toLocaleString()} ${whose}`;
  const facts = [
    ["Caller", caller ? `${caller.name} (${caller.isUser ? "user" : "application"}), from ${detail.clientIp}` : `Not signed in, from ${detail.clientIp}`],
    ["Object id", caller && el("code", caller.objectId)],
    ["Tenant", caller && el("code", caller.tenant)],
    ["Action", detail.action && el("code", detail.action)],
    ["Access", detail.access.length > 0 && detail.access.map((line) => el("div", line))],
    ["Policy", detail.policy.length > 0 && detail.policy.map((line) => el("div", line))],
    ["Throttle", throttle && [balance(throttle.own, `${throttle.class} left for this caller`), throttle.shared && `, ${balance(throttle.shared, "for all")}`]],
    ["Routing", detail.routing],
    ["Endpoint", sent && !isMerged && head.provider && `${head.provider} in ${head.location}, at ${sent.endpoint.join(" or ")}`],
    ["Correlation id", el("code", head.correlationId)],
  ];
  const reply = sent && !isMerged ? sent.reply : detail.reply;
  return [
    problem(detail.error),
    el("dl", facts.filter(([, value]) => value).map(([name, value]) => [el("dt", name), el("dd", value)])),
    el("h3", "Timings and calls"),
    timeline(head, calls),
    el("h3", "Request headers"),
    sent ? comparison(detail.request.headers, sent.request.headers) : headerTable(detail.request.headers),
    body("Request body", detail.request),
    reply && [el("h3", reply === detail.reply ? "The gateway's reply" : "The provider's reply"), headerTable(reply.headers), body("", reply)],
  ];
}

function ofCall(detail) {
  return [
    problem(detail.error),
    el("h3", `Sent to ${detail.endpoint.join(" or ")}`),
    headerTable(detail.request.headers),
    body("", detail.request),
    detail.reply && [el("h3", "The provider's reply"), headerTable(detail.reply.headers), body("", detail.reply)],
  ];
}

const problem = (error) => error && el("p.problem", el("b", error.code), " ", error.message);

/** @param {Event} head @param {Event[]} calls */
function timeline(head, calls) {
  const span = Math.max(...[head, ...calls].map((event) => event.startMs + event.durationMs)) - head.startMs;
  const line = (tag, event, label) => {
    const bar = el(`span.bar.${event.kind}`);
    bar.style.marginLeft = `${(99 * (event.startMs - head.startMs)) / span}%`;
    bar.style.width = `${(100 * event.durationMs) / span}%`;
    return el(`${tag}.timing`, statusBadge(event.status), el("span.path", label), el("span.track", bar), el("span.number", duration(event.durationMs)));
  };
  const foldable = (call) => {
    const label = [call.kind === "own" && el("span.badge", "job"), `${call.method} ${call.location} `, el("span.quiet", call.target.split("?")[0].split("/").slice(-2).join("/"))];
    const [summary, content] = [line("summary", call, label), el("div.call")];
    const details = el("details", summary, content);
    summary.id = `call-${call.id}`;
    details.addEventListener("toggle", async () => {
      if (!details.open) return void unfolded.delete(call.id);
      unfolded.add(call.id);
      fill(content, el("p.target", call.target), await get(`events/${call.id}`).then(ofCall, (error) => error.message));
    });
    details.open = unfolded.has(call.id);
    return details;
  };
  const more = calls.length > MAX_CALLS && el("p.quiet", `and ${calls.length - MAX_CALLS} more`);
  return el("div.timeline", line("div", head, "The whole request"), calls.slice(0, MAX_CALLS).map(foldable), more);
}

/** @param {[string, string][]} received @param {[string, string][]} sent */
function comparison(received, sent) {
  const valueIn = (headers, name) => headers.filter(([other]) => other === name).map(([, value]) => value).join(", ");
  const has = (headers, name) => headers.some(([other]) => other === name);
  const names = [...new Set([...received, ...sent].map(([name]) => name))].filter((name) => !FRAMING.includes(name));
  const rows = names.map((name) => {
    const [before, after] = [valueIn(received, name), valueIn(sent, name)];
    const isKept = has(received, name) && has(sent, name) && before === after && name !== "authorization";
    const side = (headers, value, change) =>
      has(headers, name) ? el("td", isKept ? value : el(change, value || "(empty)")) : el("td");
    const order = isKept ? 2 : has(received, name) ? 0 : 1;
    return { order, row: el("tr", el("th", name), side(received, before, "del"), side(sent, after, "ins")) };
  });
  const heading = el("tr", el("td"), el("th", "From the caller"), el("th", "To the provider"));
  return el("table.headers.compared", el("thead", heading), el("tbody", rows.sort((a, b) => a.order - b.order).map(({ row }) => row)));
}

/** @param {[string, string][]} headers */
const headerTable = (headers) => el("table.headers", el("tbody", headers.map(([name, value]) => el("tr", el("th", name), el("td", value)))));

/** @param {string} title @param {Message} message */
function body(title, message) {
  if (message.size === 0) return null;
  const withheld = el("p.quiet", `${message.size.toLocaleString()} bytes. Bodies are kept only under armgate dev, and never for a sign-in.`);
  return [title && el("h3", title), message.body === null ? withheld : el("pre", message.body)];
}
