// Recent deployments, and the chosen one as a timeline of its resources.

import { Refusal, get } from "./api.js";
import { byId, clock, duration, el, empty, fill, markChosen, reconcile, roveThrough } from "./dom.js";

const STATUS_CLASSES = { Succeeded: 2, Running: 3, Accepted: 3, Canceled: 4, Failed: 5 };
const VERBS = { Read: "read", Delete: "delete" };

/** The id that the user has chosen. Until then, the newest deployment is followed. */
let chosen = "";
let drawn = "";

/** @param {string} id */
export function choose(id) {
  chosen = id;
}

export async function refresh() {
  const all = await get("deployments");
  const shown = chosen || (all.find((one) => !one.isNested) ?? all[0])?.id;
  reconcile(byId("deployment-rows"), all, (one) => one.id.toLowerCase(), row);
  all.forEach((one, place) => {
    const [time, state] = byId("deployment-rows").children[place].firstChild.children;
    time.textContent = clock(one.started);
    state.replaceWith(badge(one.state));
  });
  markChosen(byId("deployment-rows"), (key) => key === shown?.toLowerCase());
  byId("no-deployments").hidden = all.length > 0;
  try {
    if (shown) draw(await get("deployment", { id: shown }));
  } catch (error) {
    if (!(error instanceof Refusal && [400, 404].includes(error.status))) throw error;
    drawn = "";
    fill(byId("timeline"), empty("There is no such deployment", el("p", "It has been deleted, or was refused before it began.")));
  }
}

/** @param {string} state */
const badge = (state) => el(`span.badge.status-${STATUS_CLASSES[state]}`, state);

/** @param {string} text @param {string} view @param {...string} parts */
const link = (text, view, ...parts) => Object.assign(el("a", text), { href: `#${[view, ...parts.map(encodeURIComponent)].join("/")}` });

function row(deployment) {
  const place = `${deployment.isNested ? "nested, " : ""}${deployment.group ?? "subscription"}`;
  const button = el("button.row.deployment", el("time.quiet"), badge(deployment.state), el("span.path", deployment.name), el("span.quiet", place));
  button.title = deployment.id;
  button.addEventListener("click", () => (location.hash = `deployments/${encodeURIComponent(deployment.id)}`));
  return el("li", button);
}

function draw(deployment) {
  const { id, name, state, mode, started, operations, correlationId } = deployment;
  const end = deployment.ended ?? deployment.now;
  const begun = operations.filter((operation) => ["Create", "Read"].includes(operation.kind)).length;
  const rest = Math.max(deployment.resources - begun, 0);
  if (drawn !== `${id} ${started}`) {
    drawn = `${id} ${started}`;
    const about = el("p.quiet", el("span.target", id), el("br"), `${mode} · `, link("Show its calls", "requests", correlationId));
    fill(byId("timeline"), el("h2"), about, el("ol.operations"), el("p.quiet"), el("div"));
  }
  const [title, , list, waiting, fault] = byId("timeline").children;
  fill(title, name, " ", badge(state), " ", el("span.quiet", duration(end - started)));
  // A row is built anew only when its state changes, so that a link keeps the focus.
  reconcile(list, operations, (operation) => `${operation.key} ${operation.state}`, (operation) => line(operation, correlationId));
  operations.forEach((operation, place) => {
    const [bar, took] = [list.children[place].querySelector(".span"), (operation.ended ?? end) - operation.started];
    const percent = (ms) => `${(100 * ms) / Math.max(end - started, 1)}%`;
    Object.assign(bar.style, { left: percent(operation.started - started), width: percent(took) });
    list.children[place].querySelector(".number").textContent = duration(took);
  });
  const count = `${rest} more ${rest === 1 ? "resource" : "resources"}`;
  waiting.textContent = rest === 0 ? "" : deployment.ended ? `${count} never began.` : `${count} to come.`;
  fill(fault, deployment.error && !operations.some((operation) => operation.error) && causes(deployment.error));
}

function line(operation, correlationId) {
  const { id, kind, state } = operation;
  const isNested = operation.type?.toLowerCase() === "microsoft.resources/deployments";
  const label = el("span.path", el("b", operation.name ?? "Outputs"), " ", VERBS[kind] && el("span.badge", VERBS[kind]), el("span.quiet", operation.type));
  label.title = id ?? "";
  const more = id && (isNested ? link("Open", "deployments", id) : link("Calls", "requests", correlationId, id));
  const track = el("span.track", el(`span.span.status-${STATUS_CLASSES[state]}`));
  return el("li.operation", label, badge(state), track, el("span.number.quiet"), el("span", more), operation.error && causes(operation.error));
}

/** The innermost errors, which name the cause. */
function causes(error) {
  const leaves = (one) => (one.details?.length ? one.details.flatMap(leaves) : [one]);
  return el("ul.causes.problem", leaves(error).map((cause) => el("li", el("b", cause.code), " ", cause.message)));
}

roveThrough(byId("deployment-rows"));
