// A sheet as a grid of boxes. Only the rows in sight exist, so it stays quick however long the sheet is.

const ROW_HEIGHT = 26; // in pixels, as in page.css
const ROWS_BEYOND_SIGHT = 12;
const MOST_ROWS_IN_SIGHT = 20;
const CELL_FONT = "600 13px system-ui, sans-serif"; // the boldest in page.css
const CELL_PADDING = 16;
const NARROWEST_RESULT = 80;
const NARROWEST_COLUMN = 56;
const WIDEST_COLUMN = 210;
const REASON_COLUMN = { header: "why chosen", number: 0, role: "reason", readOnly: true };

class Grid {
  /**
   * `host` has typedText(sheet, row, column), lastTypedRow(sheet), enter(key, cells), undo(), redo()
   * and complain(text).
   * `look` may have `choices`, `examples`, `help` and `widths` by header, and `removable` for a button in each row.
   */
  constructor(box, host, look = {}) {
    this.box = box;
    this.host = host;
    this.look = look;
    this.sheet = null;
    this.marks = new Map();
    this.showsRare = false;
    this.lines = new Map(); // the elements of the rows that exist, by row number
    this.head = element("div", { className: "line head", role: "row" });
    this.body = element("div", { className: "body" });
    box.role = "grid";
    box.replaceChildren(this.head, this.body);
    box.addEventListener("scroll", () => this.draw());
    box.addEventListener("mousedown", (event) => this.onMouseDown(event));
    box.addEventListener("focusin", (event) => this.onFocus(event.target));
    box.addEventListener("focusout", () => (this.visit = null));
    box.addEventListener("input", (event) => this.onInput(event.target));
    box.addEventListener("keydown", (event) => this.onKey(event));
    box.addEventListener("paste", (event) => this.onPaste(event));
  }

  /** Show a sheet as tables.py gives it. The cursor, and what is being typed, stay where they are. */
  show(sheet) {
    if (sheet.sheet !== this.sheet?.sheet) this.visit = null;
    this.sheet = sheet;
    const columns = sheet.columns
      .map((column, index) => ({ ...column, index }))
      .filter((column) => this.showsRare || !column.rare || column.header === this.visit?.column.header);
    if (Object.keys(sheet.reasons ?? {}).length) columns.push(REASON_COLUMN);
    const layout = JSON.stringify([sheet.sheet, columns.map((column) => column.header)]);
    const visit = this.visit;
    const isNewLayout = layout !== this.layout;
    this.layout = layout;
    this.columns = columns;
    if (isNewLayout) this.clear();
    this.drawHead();
    this.draw();
    if (isNewLayout && visit) this.resumeVisit(visit);
  }

  /** Put the cursor back after the boxes were made anew, as when a column appears while one types. */
  resumeVisit(visit) {
    const old = visit.box;
    this.focus(
      old.place.row,
      this.columns.findIndex((column) => column.header === visit.column.header),
    );
    const box = this.visit?.box;
    if (!box || box.dataset.column !== visit.column.header) return;
    this.visit = { ...visit, box };
    box.value = old.value;
    box.setSelectionRange?.(old.selectionStart, old.selectionEnd);
  }

  clear() {
    this.lines.clear();
    this.body.replaceChildren();
  }

  /** Mark cells, each {sheet, row, column, text, kind}. One without a column marks its row. */
  mark(marks) {
    const own = marks.filter((mark) => mark.sheet === this.sheet.sheet);
    this.marks = new Map(own.map((mark) => [`${mark.row}/${mark.column ?? ""}`, mark]));
    this.draw();
  }

  get firstRow() {
    return this.sheet.headerRow + 1;
  }

  /** There is always one empty row at the end, to type a new one into. */
  get lastRow() {
    const lastFilled = this.sheet.headerRow + this.sheet.rows.length;
    return Math.max(lastFilled, this.host.lastTypedRow(this.sheet.sheet)) + 1;
  }

  get hasRunNumbers() {
    return this.columns.some((column) => column.role === "label");
  }

  textAt(row, column) {
    if (column.readOnly) return this.sheet.reasons[row] ?? "";
    const typed = this.host.typedText(this.sheet.sheet, row, column.number);
    return typed ?? this.sheet.rows[row - this.firstRow]?.[column.index] ?? "";
  }

  /** The header and every row, as they are on the screen. */
  texts() {
    const rows = [this.columns.map((column) => column.header)];
    for (let row = this.firstRow; row < this.lastRow; row++) {
      rows.push(this.columns.map((column) => this.textAt(row, column)));
    }
    return rows;
  }

  // Drawing.

  widthOf(column) {
    if (column.role === "reason") return "minmax(460px, 1fr)";
    if (this.look.widths?.[column.header]) return this.look.widths[column.header];
    const texts = this.sheet.rows.map((row) => row[column.index]);
    const longest = texts.reduce((a, b) => (b.length > a.length ? b : a), "");
    const needed = Math.ceil(Math.max(textWidth(longest), textWidth(column.header))) + CELL_PADDING;
    const narrowest = column.role === "result" ? NARROWEST_RESULT : NARROWEST_COLUMN;
    return `${Math.min(Math.max(needed, narrowest), WIDEST_COLUMN)}px`;
  }

  drawHead() {
    const widths = this.columns.map((column) => this.widthOf(column));
    const cells = this.columns.map((column) => {
      const title = this.look.help?.[column.header] ?? column.header;
      return element("div", { role: "columnheader", className: column.role ?? "", title }, column.header);
    });
    if (this.look.removable) {
      widths.push("30px");
      cells.push(element("div"));
    } else if (!this.hasRunNumbers) {
      widths.unshift("48px");
      cells.unshift(element("div", { role: "columnheader", className: "label" }, "row"));
    }
    this.box.style.setProperty("--columns", widths.join(" "));
    this.head.replaceChildren(...cells);
  }

  draw() {
    if (!this.sheet) return;
    const lastRow = this.lastRow;
    this.body.style.height = `${(lastRow - this.firstRow + 1) * ROW_HEIGHT}px`;
    const top = this.firstRow + Math.floor(this.box.scrollTop / ROW_HEIGHT);
    const from = Math.max(this.firstRow, top - ROWS_BEYOND_SIGHT);
    const to = Math.min(lastRow, top + MOST_ROWS_IN_SIGHT + ROWS_BEYOND_SIGHT);
    for (const [row, line] of this.lines) {
      if ((row < from || row > to) && !line.contains(document.activeElement)) {
        this.lines.delete(row);
        line.remove();
      }
    }
    for (let row = from; row <= to; row++) {
      if (!this.lines.has(row)) this.addLine(row);
    }
    for (const [row, line] of this.lines) this.fillLine(row, line, row === lastRow);
  }

  addLine(row) {
    const line = element("div", { className: "line", role: "row" });
    line.dataset.row = row;
    line.style.top = `${(row - this.firstRow) * ROW_HEIGHT}px`;
    line.boxes = this.columns.map((column, position) => this.newBox(row, column, position));
    line.append(...line.boxes);
    if (this.look.removable) {
      const remove = button("×", () => this.emptyRow(row), "remove");
      line.append(Object.assign(remove, { title: "Remove", ariaLabel: "Remove", tabIndex: -1 }));
    } else if (!this.hasRunNumbers) {
      line.prepend(element("div", { role: "rowheader", className: "label" }, String(row)));
    }
    // The rows stand in the document in their order, which the Tab key follows.
    const next = [...this.body.children].find((other) => Number(other.dataset.row) > row);
    this.body.insertBefore(line, next ?? null);
    this.lines.set(row, line);
  }

  newBox(row, column, position) {
    const choices = this.look.choices?.[column.header];
    const box = choices
      ? element("select", {}, ...Object.entries(choices).map(([value, text]) => new Option(text, value)))
      : element("input", { autocomplete: "off", spellcheck: false, readOnly: Boolean(column.readOnly) });
    box.place = { row, position };
    box.dataset.column = column.header;
    box.ariaLabel = `${column.header}, row ${row}`;
    return box;
  }

  fillLine(row, line, isLast) {
    line.dataset.state = isLast ? "spare" : (this.sheet.states?.[row] ?? "");
    line.classList.toggle("new", Boolean(this.sheet.newRows?.includes(row)));
    line.boxes.forEach((box, position) => {
      const column = this.columns[position];
      const text = this.textAt(row, column);
      const isBeingTyped = this.visit?.box === box && this.visit.typed;
      if (box.value !== text && !isBeingTyped) {
        if (box.options && ![...box.options].some((option) => option.value === text))
          box.add(new Option(text, text));
        box.value = text;
      }
      const mark = this.marks.get(`${row}/${column.number}`) ?? (position === 0 && this.marks.get(`${row}/`));
      box.className = `${column.role ?? ""} ${mark ? mark.kind : ""}`;
      box.title = mark ? mark.text : text;
      box.placeholder = isLast && row === this.firstRow ? (this.look.examples?.[column.header] ?? "") : "";
    });
  }

  // Moving about.

  scrollTo(row) {
    const top = (row - this.firstRow) * ROW_HEIGHT;
    const lowest = top + 2 * ROW_HEIGHT - this.box.clientHeight; // the header takes one row
    this.box.scrollTop = Math.min(Math.max(this.box.scrollTop, lowest), top);
    this.draw();
  }

  focus(row, position) {
    if (row < this.firstRow || row > this.lastRow) return;
    this.scrollTo(row);
    const box = this.lines.get(row).boxes[Math.max(position, 0)];
    box.focus();
    box.select?.();
  }

  focusCell(row, columnNumber) {
    this.focus(
      row,
      this.columns.findIndex((column) => column.number === columnNumber),
    );
  }

  /** As in a spreadsheet, typing after a click replaces the cell's text. A second click places the cursor. */
  onMouseDown(event) {
    const box = event.target;
    if (!box.place || box.options || box === document.activeElement) return;
    event.preventDefault();
    box.focus();
    box.select();
  }

  /** All that is typed during one visit to a box is one step for Undo. */
  onFocus(box) {
    const column = this.columns[box.place?.position];
    this.visit = column ? { box, column, key: uniqueId(), before: box.value, typed: false } : null;
  }

  onKey(event) {
    const box = event.target;
    if (!box.place || event.isComposing) return;
    if (event.key === "Escape" && this.visit?.typed) {
      box.value = this.visit.before;
      this.onInput(box);
    }
    if (event.ctrlKey || event.metaKey) this.onShortcut(event);
    const moves = { Enter: event.shiftKey ? -1 : 1, ArrowDown: 1, ArrowUp: -1 };
    if (event.key in moves && !box.options) {
      event.preventDefault();
      this.focus(box.place.row + moves[event.key], box.place.position);
    }
  }

  /** The browser's own undo knows nothing of pastes, and would take back a result that was typed before one. */
  onShortcut(event) {
    const letter = event.key.toLowerCase();
    if (event.altKey || !["z", "y"].includes(letter)) return;
    event.preventDefault();
    this.onFocus(event.target); // the step in this box is over, so the box may be drawn anew
    if (letter === "y" || event.shiftKey) this.host.redo();
    else this.host.undo();
  }

  // Editing.

  /** The cells to write for a text: its own, and its column's header if the sheet has no such column yet. */
  cellsFor(row, column, text) {
    if (!column || column.readOnly) return [];
    const cell = [this.sheet.sheet, row, column.number, text];
    if (!column.absent) return [cell];
    return text ? [[this.sheet.sheet, this.sheet.headerRow, column.number, column.header], cell] : [cell];
  }

  onInput(box) {
    if (this.visit?.box !== box) this.onFocus(box);
    this.visit.typed = true;
    this.host.enter(this.visit.key, this.cellsFor(box.place.row, this.visit.column, box.value));
    this.draw();
  }

  emptyRow(row) {
    const filled = this.columns.filter((column) => this.textAt(row, column));
    this.host.enter(
      uniqueId(),
      filled.flatMap((column) => this.cellsFor(row, column, "")),
    );
    this.draw();
  }

  /** A column or a block from a spreadsheet fills the cells below and to the right. */
  onPaste(event) {
    const box = event.target;
    const text = event.clipboardData.getData("text/plain");
    if (!box.place || !/[\t\r\n]/.test(text)) return;
    event.preventDefault();
    const { row, position } = box.place;
    const block = parseClipboard(text);
    const room = this.columns.filter((column) => !column.readOnly).length - position;
    if (block.some((texts) => texts.slice(room).some(Boolean))) {
      this.host.complain(
        "Nothing was pasted, since it has more columns than there is room for from this cell on.",
      );
      return;
    }
    if (this.sheet.totalRows?.some((total) => total > row && total < row + block.length)) {
      this.host.complain("Nothing was pasted, since it would run into a row of totals.");
      return;
    }
    const cells = block.flatMap((texts, down) =>
      texts.flatMap((each, across) => this.cellsFor(row + down, this.columns[position + across], each)),
    );
    this.host.enter(uniqueId(), cells);
    this.visit = null;
    this.draw();
    this.onFocus(box);
  }
}

function textWidth(text) {
  const context = element("canvas").getContext("2d");
  context.font = CELL_FONT;
  return context.measureText(text).width;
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
