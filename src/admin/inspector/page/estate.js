// Subscriptions, their groups and those groups' resources, in three columns.

import { get } from "./api.js";
import { byId, el, fill, markChosen, reconcile, roveThrough } from "./dom.js";

const LEVELS = [
  ["Subscriptions", "None yet. Declare one under [[subscriptions]] in the gateway's file."],
  ["Resource groups", "None yet. Try: az group create --name demo --location westus"],
  ["Resources", "None here. Only tracked resources are in the gateway's index."],
];

const columns = LEVELS.map(([title, advice]) => {
  const column = { list: el("ol"), note: el("p.empty", advice), more: el("button", "Show more"), pages: 1, chosen: "" };
  column.more.addEventListener("click", () => {
    column.pages += 1;
    refresh();
  });
  roveThrough(column.list);
  byId("resources").append(el("div.column", el("h2", title), column.list, column.note, column.more));
  return column;
});

let latest = 0;

export async function refresh() {
  const turn = ++latest;
  let scope = "/";
  for (const column of columns) {
    const { items, next } = scope ? await load(scope, column.pages) : { items: [] };
    if (turn !== latest) return;
    if (!items.some((item) => item.id === column.chosen)) column.chosen = items[0]?.id ?? "";
    reconcile(column.list, items, (item) => item.id, (item) => entry(column, item));
    items.forEach((item, place) => {
      const state = item.state && el("span.badge", item.state);
      fill(column.list.children[place].firstChild, el("b", item.name || item.about), state, el("span.quiet", item.about), item.doubt && el("span.quiet", item.doubt));
    });
    markChosen(column.list, (id) => id === column.chosen);
    column.note.hidden = items.length > 0 || !scope;
    column.more.hidden = !next;
    scope = column.chosen;
  }
}

/** @param {string} scope @param {number} pages */
async function load(scope, pages) {
  const loaded = { items: [], next: "" };
  for (let page = 0; page < pages && loaded.next !== null; page++) {
    const { items, next } = await get("children", { of: scope, after: loaded.next });
    loaded.items.push(...items);
    loaded.next = next;
  }
  return loaded;
}

function entry(column, item) {
  const button = el("button.entry");
  button.title = item.id;
  button.addEventListener("click", () => {
    column.chosen = item.id;
    refresh();
  });
  return el("li", button);
}
