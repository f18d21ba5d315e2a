// What a page does: sorting, filtering, saving figures, and following the reader in the contents.
// The page can be read without it. Users' labels are only ever handled as textContent.

const FILTER_FROM_ROWS = 13;
const PRINT_DPI = 300;
const CSS_DPI = 96;
const INCHES_A_METRE = 1 / 0.0254;
const PNG_HEADER_BYTES = 33; // the signature and the IHDR chunk

function element(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

function action(text, onclick) {
  return element("button", { className: "action", textContent: text, onclick });
}

// Tables

const byText = new Intl.Collator("en", { numeric: true }).compare;
const isMissing = (text) => text === "" || text === "n/a";
const asNumber = (text) => Number(text.replace(/%$/, "").replace(/^(-?)inf$/, "$1Infinity"));

function makeSortable(table) {
  const rows = [...table.tBodies[0].rows];
  const headers = [...table.tHead.rows[0].cells];
  headers.forEach((header, column) => {
    const cells = rows.map((row) => row.cells[column]);
    const entries = rows.map((row, i) => ({ row, text: cells[i]?.textContent.trim() ?? "" }));
    const known = entries.filter(({ text }) => !isMissing(text));
    const missing = entries.filter(({ text }) => isMissing(text));
    const numeric = known.every(({ text }) => !Number.isNaN(asNumber(text)));
    if (numeric) [header, ...cells].forEach((cell) => cell?.classList.add("number"));
    if (rows.length < 2) return;

    const compare = numeric ? (a, b) => asNumber(a) - asNumber(b) : byText;
    header.replaceChildren(element("button", { textContent: header.textContent }));
    header.onclick = () => {
      const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const sorted = [...known].sort((a, b) => sign * compare(a.text, b.text));
      table.tBodies[0].replaceChildren(...[...sorted, ...missing].map(({ row }) => row));
    };
  });
}

function addFilter(table) {
  const rows = [...table.tBodies[0].rows];
  if (rows.length < FILTER_FROM_ROWS) return;
  const texts = rows.map((row) => [...row.cells].map((x) => x.textContent).join(" ").toLowerCase());
  const count = element("span", { className: "note", textContent: `${rows.length} rows` });
  const input = element("input", { className: "filter", type: "search", placeholder: "Filter" });
  input.ariaLabel = "Filter the rows";
  input.oninput = () => {
    const words = input.value.toLowerCase().split(/\s+/);
    rows.forEach((row, i) => (row.hidden = !words.every((word) => texts[i].includes(word))));
    count.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
  };
  table.parentElement.before(input, count);
}

// Figures

function download(href, name) {
  element("a", { href, download: name }).click();
}

function crc32(bytes) {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return ~crc >>> 0;
}

// Add the pHYs chunk, which a canvas leaves out. Without it, programs assume 72 dots an inch.
function withResolution(png) {
  const chunk = new Uint8Array(21);
  const fields = new DataView(chunk.buffer);
  const dotsAMetre = Math.round(PRINT_DPI * INCHES_A_METRE);
  fields.setUint32(0, 9); // the length of the data
  chunk.set(new TextEncoder().encode("pHYs"), 4);
  fields.setUint32(8, dotsAMetre); // across
  fields.setUint32(12, dotsAMetre); // down
  fields.setUint8(16, 1); // the unit is the metre
  fields.setUint32(17, crc32(chunk.subarray(4, 17)));
  const parts = [png.slice(0, PNG_HEADER_BYTES), chunk, png.slice(PNG_HEADER_BYTES)];
  return new Blob(parts, { type: png.type });
}

function savePng(image, name) {
  const scale = PRINT_DPI / CSS_DPI;
  const width = Math.round(image.naturalWidth * scale);
  const height = Math.round(image.naturalHeight * scale);
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").drawImage(image, 0, 0, width, height);
  canvas.toBlob((png) => download(URL.createObjectURL(withResolution(png)), name));
}

// Join a text's first words with hyphens, in at most `most` characters that any file system takes.
function slug(text, most) {
  const words = text.match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
  const joined = words.join("-");
  return joined.length <= most ? joined : joined.slice(0, most + 1).replace(/-[^-]*$|.$/u, "");
}

// Name a figure by its page, its section, the heading above it, and its caption's first sentence.
function fileName(figure) {
  const section = figure.closest("section");
  const above = [...section.children].slice(0, [...section.children].indexOf(figure));
  const heading = above.findLast((x) => x.matches("h3"))?.textContent ?? "";
  const sentence = figure.querySelector("img").alt.split(/[.:](?:\s|$)/)[0];
  const title = section.querySelector("h2").textContent;
  const parts = [slug(title, 110), slug(heading, 40), slug(sentence, 40)];
  return [document.body.dataset.page, ...parts].filter(Boolean).join("_");
}

function addSaving(figure) {
  const image = figure.querySelector("img");
  if (!image.src.startsWith("data:image/svg")) return;
  const name = fileName(figure);
  figure.querySelector("figcaption").append(
    action("Save SVG", () => download(image.src, `${name}.svg`)),
    action("Save PNG", () => savePng(image, `${name}.png`)),
  );
}

// Methods and contents

function addCopying(methods) {
  const text = [...methods.querySelectorAll("p, li")].map((x) => x.textContent).join("\n\n");
  const button = action("Copy with references", async () => {
    try {
      await navigator.clipboard.writeText(text);
      button.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(methods); // the browser refuses, so the reader copies it
    }
  });
  methods.append(button);
}

function followInContents() {
  const links = [...document.querySelectorAll("nav li a")];
  const targets = links.map((link) => document.getElementById(link.hash.slice(1)));
  const mark = () => {
    const current = targets.findLastIndex((x) => x.getBoundingClientRect().top < innerHeight / 4);
    links.forEach((link, i) => (link.ariaCurrent = i === Math.max(current, 0) ? "true" : null));
  };
  addEventListener("scroll", mark, { passive: true });
  mark();
}

document.querySelectorAll("table").forEach(makeSortable);
document.querySelectorAll("table").forEach(addFilter);
document.querySelectorAll("figure").forEach(addSaving);
document.querySelectorAll(".methods").forEach(addCopying);
followInContents();
