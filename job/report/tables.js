// Tables that can be sorted, for the report and the live page.
/* global byId, count, element */
/* exported fillTable, fillTotals, foldButton, inOrder, makeChoices */

const collator = new Intl.Collator("en", { numeric: true });
const tableOrders = new Map();

// An order is the name of a column, with a "-" in front if it falls. `keyOf` has each one's values.
function inOrder(items, order, keyOf) {
  const [key, sign] = [Object.hasOwn(keyOf, order.replace(/^-/, "")) && keyOf[order.replace(/^-/, "")], order.startsWith("-") ? -1 : 1];
  if (!key) return items;
  const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : (a > b) - (a < b));
  return items.map((item) => [key(item), item]).sort(([a], [b]) => sign * compare(a, b)).map(([, item]) => item);
}

function heading(title, name, order, sort) {
  if (!name) return element("th", title);
  const direction = { [name]: "ascending", [`-${name}`]: "descending" }[order];
  const button = Object.assign(element("button", title), { type: "button" });
  button.addEventListener("click", () => sort(direction === "ascending" ? `-${name}` : name));
  return Object.assign(element("th", button), direction && { ariaSort: direction });
}

// A list that is cut must be sorted by its owner, who gives `sorting`. Any other sorts itself.
function fillTable(id, headers, rows, sorting) {
  const names = sorting?.names ?? headers.map((_, column) => `c${column}`);
  const order = sorting?.order ?? tableOrders.get(id) ?? "";
  const sort = sorting?.sort ?? ((next) => {
    tableOrders.set(id, next);
    fillTable(id, headers, rows);
  });
  const textOf = (cell) => (cell.textContent ?? cell).replace(/(?<=\d),(?=\d{3})/g, "");
  const keyOf = Object.fromEntries(names.map((name, column) => [name, (cells) => textOf(cells[column] ?? "")]));
  const body = (sorting ? rows : inOrder(rows, order, keyOf)).map((cells) => element("tr", ...cells.map((cell, column) => {
    const made = element("td", cell);
    made.dataset.label = headers[column];
    return made;
  })));
  const head = element("tr", ...headers.map((title, column) => heading(title, names[column], order, sort)));
  byId(id).replaceChildren(element("thead", head), element("tbody", ...body));
  byId(id).hidden = !rows.length;
  return body;
}

// Lets each row choose its incident. A click does, and not a touch, which may begin a swipe.
function makeChoices(rows, ids, chosen, choose) {
  rows.forEach((row, index) => {
    row.dataset.id = ids[index];
    row.tabIndex = 0;
    row.ariaSelected = String(ids[index] === chosen);
    row.addEventListener("click", () => choose(ids[index]));
    row.addEventListener("keydown", ({ key }) => key === "Enter" && choose(ids[index]));
  });
}

// Shows or hides the rows of a root cause's symptoms.
function foldButton(symptoms, isOpen, toggle) {
  const made = element("button", `${isOpen ? "▾" : "▸"} ${count(symptoms)} symptom${symptoms === 1 ? "" : "s"}`);
  Object.assign(made, { type: "button", className: "fold", ariaExpanded: String(isOpen) });
  made.addEventListener("click", toggle);
  for (const event of ["click", "keydown"]) made.addEventListener(event, (own) => own.stopPropagation());
  return made;
}

function fillTotals(totals) {
  byId("totals").replaceChildren(...Object.entries(totals).map(([name, value]) =>
    element("div", element("dt", name), element("dd", value))));
}
