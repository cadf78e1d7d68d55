// Each provider's endpoints, with the last minute of their traffic.

import { get } from "./api.js";
import { byId, duration, el, empty, fill } from "./dom.js";

const SECONDS = 60;
const [WIDTH, HEIGHT] = [240, 44];
const TONES = { answering: "status-2", failing: "status-4", "circuit open": "status-5" };

/** @type {Map<string, {last: any, at: number, rates: number[], latencies: (number | null)[]}>} */
const histories = new Map();

/** @returns {Promise<string[]>} the providers' names */
export async function refresh() {
  const sites = await get("providers");
  sites.forEach(record);
  const providers = Map.groupBy(sites, (site) => site.provider);
  if (location.hash === "#providers" && getSelection().isCollapsed) draw(providers);
  return [...providers.keys()];
}

const keyOf = (site) => `${site.provider} ${site.location}`;

function record(site) {
  const now = performance.now();
  const history = histories.get(keyOf(site)) ?? { last: site, at: now - 1000, rates: [], latencies: [] };
  const requests = Math.max(site.requests - history.last.requests, 0);
  const latency = requests ? (site.microseconds - history.last.microseconds) / requests / 1000 : null;
  histories.set(keyOf(site), {
    last: site,
    at: now,
    rates: [...history.rates, requests / Math.max((now - history.at) / 1000, 1)].slice(-SECONDS),
    latencies: [...history.latencies, latency].slice(-SECONDS),
  });
}

function draw(providers) {
  const section = ([name, sites]) => [
    el("h2", name, " ", el("span.badge", sites[0].isFirstParty ? "first party" : "third party")),
    el("div.cards", sites.map(card)),
  ];
  const entry = '[[providers]]\nnamespace = "My.Provider"\nendpoints = [{ location = "global", url = "http://127.0.0.1:5000" }]';
  const advice = empty("No providers", el("p", "Add one to the gateway's file, and reload it:"), el("pre", entry));
  fill(byId("providers"), providers.size ? [...providers].map(section) : advice);
}

function card(site) {
  const { rates, latencies } = histories.get(keyOf(site));
  return el(
    "div.card",
    el("h3", site.location, el(`span.badge.${TONES[site.health] ?? "plain"}`, site.health)),
    el("p.quiet.target", site.urls.join(", ")),
    plot("Requests a second", rates, (rate) => rate.toFixed(rate < 10 ? 1 : 0)),
    plot("Mean latency", latencies, duration),
    el("p.quiet", `Requests: ${site.requests.toLocaleString()} · 5xx: ${site.errors.toLocaleString()} · open: ${site.openCalls}`),
  );
}

/** A bar for each second. @param {string} title @param {(number | null)[]} values @param {(value: number) => string} format */
function plot(title, values, format) {
  const peak = Math.max(...values);
  const step = WIDTH / SECONDS;
  const bar = (value, place) =>
    value ? `M${WIDTH - (values.length - place - 0.5) * step} ${HEIGHT}v${-Math.max((HEIGHT * value) / peak, 2)}` : "";
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  path.setAttribute("d", values.map(bar).join(""));
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.ariaHidden = "true";
  return el("figure", el("figcaption", title, el("span.quiet", peak ? `peak ${format(peak)}` : "none this minute")), fill(svg, path));
}
