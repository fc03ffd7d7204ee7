// Cells as text: on the screen, on the clipboard and in a file.

const CELL_FONT = "600 13px system-ui, sans-serif"; // the boldest in page.css
const DECIMAL_NUMBER = /^(-?\d+)([.,])(\d+)(%?)$/;
const DIGITS_SHOWN = 4;
const RULER = document.createElement("canvas").getContext("2d");

function textWidth(text) {
  RULER.font = CELL_FONT;
  return Math.ceil(RULER.measureText(text).width);
}

/** A header that may also be broken after an underscore. */
function breakable(text) {
  const parts = text.split(/(?<=_)/).flatMap((part) => [part, element("wbr")]);
  return element("span", {}, ...parts);
}

/** The width that a header needs if it is broken into two lines at the best place. */
function twoLineWidth(text) {
  const words = text.split(/(?<=[ _])/);
  const widths = words.map((_, at) =>
    [words.slice(0, at), words.slice(at)].map((line) => textWidth(line.join(""))),
  );
  return Math.min(...widths.map((pair) => Math.max(...pair)));
}

/** The distance between the least and the greatest of the numbers among these texts. */
function spanOf(texts) {
  const numbers = texts.map((text) => parseFloat(text.replace(",", "."))).filter(Number.isFinite);
  return numbers.reduce((a, b) => Math.max(a, b), -Infinity) - numbers.reduce((a, b) => Math.min(a, b), Infinity);
}

/**
 * A number with four digits, or with more if its column's `span` needs them, as 1550.125 among 1550.1 and 1550.2.
 * Any other text stays as it is.
 */
function shortened(text, span) {
  const [, whole, mark, decimals, percent] = DECIMAL_NUMBER.exec(text) ?? [];
  if (!decimals) return text;
  const number = Number(`${whole}.${decimals}`);
  const scale = Math.min(Math.abs(number), span > 0 ? span : Infinity);
  const needed = Math.max(DIGITS_SHOWN - 1 - Math.floor(Math.log10(scale)), 0);
  // Rounding off a single digit would save no room. It would also spoil 1,250 in a column of thousands.
  return decimals.length <= Math.max(needed + 1, 3) ? text : number.toFixed(needed).replace(".", mark) + percent;
}

/** Rows of cells as CSV, or with tabs for the clipboard. No text can run as a formula in a spreadsheet. */
function delimited(rows, separator) {
  const written = (text) => {
    const wouldRun = /^[=+\-@]./.test(text) && !/^[-+][\d.,]+(e[-+]?\d+)?%?$/i.test(text);
    const safe = wouldRun ? `'${text}` : text;
    return safe.includes(separator) || /["\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
  };
  return rows.map((row) => `${row.map(written).join(separator)}\r\n`).join("");
}

/** Rows of cells from tab-separated text. A spreadsheet quotes a cell that holds a line break. */
function parseClipboard(text) {
  const rows = [[]];
  const cell = /(?:"((?:[^"]|"")*)"|([^\t\n]*))(\t|\n|$)/y;
  const plain = text.replace(/\r\n?/g, "\n").replace(/\n$/, "");
  for (;;) {
    const [, quoted, bare, separator] = cell.exec(plain);
    rows.at(-1).push(quoted === undefined ? bare : quoted.replaceAll('""', '"').replaceAll("\n", " "));
    if (separator === "") return rows;
    if (separator === "\n") rows.push([]);
  }
}
