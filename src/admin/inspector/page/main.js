// Switches between the views, and refreshes them once a second.

import { Refusal, useToken } from "./api.js";
import * as deployments from "./deployments.js";
import { byId, enter } from "./dom.js";
import * as resources from "./estate.js";
import * as jobs from "./jobs.js";
import * as providers from "./providers.js";
import * as requests from "./requests.js";

const VIEWS = { requests, providers, resources, jobs, deployments };
let needsToken = false;
let timer = 0;
let refreshing = Promise.resolve();

function currentView() {
  const [name] = location.hash.slice(1).split("/");
  return Object.hasOwn(VIEWS, name) ? name : "requests";
}

function showView() {
  byId("sign-in").hidden = !needsToken;
  for (const name of Object.keys(VIEWS)) {
    const isShown = name === currentView();
    byId(name).hidden = needsToken || !isShown;
    document.querySelector(`nav a[href="#${name}"]`).ariaCurrent = isShown ? "page" : null;
  }
}

/** @param {string} state @param {string} text */
function showConnection(state, text) {
  byId("connection").className = state;
  if (byId("connection").textContent !== text) byId("connection").textContent = text;
}

async function refresh() {
  clearTimeout(timer);
  try {
    // These two run whatever is shown: the plots need every second, and the feed every event.
    const gateway = await requests.refresh();
    requests.offerProviders(await providers.refresh());
    if (["resources", "jobs", "deployments"].includes(currentView())) await VIEWS[currentView()].refresh();
    showConnection("live", gateway.origin);
    needsToken = false;
  } catch (error) {
    needsToken = error instanceof Refusal && error.status === 401;
    showConnection("lost", error instanceof Refusal ? error.message : "The gateway does not answer. Trying again.");
  }
  showView();
  if (needsToken) byId("token").focus();
  else timer = setTimeout(refreshSoon, 1000);
}

function refreshSoon() {
  refreshing = refreshing.then(refresh);
  return refreshing;
}

function navigate() {
  const [id, path] = [1, 2].map((place) => new URLSearchParams(`id=${location.hash.split("/")[place] ?? ""}`).get("id"));
  if (id && currentView() === "deployments") deployments.choose(id);
  else if (id) requests.search(id, path);
  showView();
  refreshSoon();
}

byId("sign-in").addEventListener("submit", async (event) => {
  event.preventDefault();
  useToken(byId("token").value);
  byId("token").value = "";
  await refreshSoon();
  byId("refusal").textContent = needsToken ? "That is not the token." : "";
});

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
  const isArrow = ["ArrowDown", "ArrowUp"].includes(event.key);
  if (isArrow && currentView() === "requests" && event.target.matches("body, nav a, #by-text, #pause")) {
    event.preventDefault();
    enter(byId("rows"));
  }
  if (event.target.matches("input, select")) return;
  const view = Object.keys(VIEWS)[Number(event.key) - 1];
  if (view) location.hash = view;
  if (event.key === "/" && currentView() === "requests") {
    event.preventDefault();
    byId("by-text").focus();
  }
});

addEventListener("hashchange", navigate);
navigate();
