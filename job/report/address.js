// What a page shows, in its address: #INCIDENT?find=TEXT&rule=NAME&sort=COLUMN.
/* global byId */
/* exported readAddress, revealDetail, writeAddress */

// A chat or a mail may add signs to a link, or change its case.
function readAddress() {
  const [, given, query] = location.hash.match(/^#?([^?]*)\??(.*)/s);
  const fields = new URLSearchParams(query);
  const id = given.replace(/%[0-9a-f]{2}/gi, " ").match(/[0-9a-f]{16}/i)?.[0].toLowerCase() ?? given;
  return { id, ...Object.fromEntries(["find", "rule", "sort"].map((name) => [name, fields.get(name) ?? ""])) };
}

// Choosing an incident is a step that Back undoes. Typing is not.
function writeAddress(changes) {
  const { id, ...fields } = { ...readAddress(), ...changes };
  const query = new URLSearchParams(Object.entries(fields).filter(([, value]) => value)).toString();
  history[changes.id ? "pushState" : "replaceState"](null, "", `#${id}${query && "?"}${query}`);
}

// On a small screen, an incident that has been asked for comes before all else.
function revealDetail(isAskedFor, scrolls) {
  document.body.classList.toggle("chosen", isAskedFor);
  const { top } = byId("detail").getBoundingClientRect();
  if (isAskedFor && scrolls && (top < 0 || top > innerHeight / 2)) byId("detail").scrollIntoView();
}
