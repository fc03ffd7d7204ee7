// Small helpers for the document. The scripts in this folder are joined into one module, in the order that
// widget.py lists them. Text from a user or a file only ever becomes a text node or a value, never HTML.

/** Make an element with these properties and children. A child may be text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function button(text, onclick, className = "") {
  return element("button", { type: "button", onclick, className }, text);
}

/** Fill a list with one item for each text or element, and hide it if there are none. */
function fillList(list, items) {
  list.replaceChildren(...items.map((item) => element("li", {}, item)));
  list.hidden = items.length === 0;
}

function showText(target, text) {
  if (target.textContent !== text) target.textContent = text;
  target.hidden = !text;
}

function saveFile(name, content) {
  const address = URL.createObjectURL(new Blob([content]));
  element("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000); // by then the browser has long read it
}

/** An id that no other tab makes. crypto.randomUUID is missing from pages that are served without TLS. */
function uniqueId() {
  return [...crypto.getRandomValues(new Uint32Array(4))]
    .map((number) => number.toString(16).padStart(8, "0"))
    .join("");
}

/** Wrap an async function so that calls never overlap: those that come during one lead to a single further one. */
function oneAtATime(work) {
  let running = null;
  let wanted = false;
  async function runWhileWanted() {
    try {
      while (wanted) {
        wanted = false;
        await work();
      }
    } finally {
      running = null;
    }
  }
  return () => {
    wanted = true;
    running ??= runWhileWanted();
    return running;
  };
}
