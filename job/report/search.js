// Finding things by names. status/search.py states the rule, and does the same for the live page.
/* exported maskOf, plain, termsOf */

const MAX_TERMS = 30;

const plain = (text) => text.toUpperCase().normalize("NFKD").replace(/[\p{Mn}\p{Cf}]/gu, "")
  .toLowerCase().split(/[\s,]+/).filter(Boolean).join(" ");

function wordTerm(word) {
  const [before, after] = [/^\d/.test(word) ? "(?<!\\d)" : "", /\d$/.test(word) ? "(?!\\d)" : ""];
  const pattern = new RegExp(before + word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&") + after);
  return (name) => pattern.test(name);
}

// Each term tells whether a name that is plain has one part of the text.
function termsOf(text, known) {
  const parts = known.has(plain(text)) ? [plain(text)] : text.split(/[,，]/).map(plain);
  const terms = parts.filter(Boolean).flatMap((part) => (known.has(part) ? [(name) => name === part] : part.split(" ").map(wordTerm)));
  return terms.slice(0, MAX_TERMS);
}

// A bit for each term that one of the plain names has.
const maskOf = (terms, names) => terms.reduce((mask, term, bit) => (names.some(term) ? mask | (1 << bit) : mask), 0);
