// A sheet as a grid of boxes. Only the rows in sight exist, so it stays quick however long the sheet is.

const ROW_HEIGHT = 26; // in pixels, as in page.css
const ROWS_BEYOND_SIGHT = 12;
const MOST_ROWS_IN_SIGHT = 20;
const CELL_PADDING = 14;
const ROW_NUMBER_WIDTH = 44;
const NARROWEST_RESULT = 80;
const NARROWEST_COLUMN = 52;
const WIDEST_COLUMN = 210;
const REASON_WIDTH = 240;

class Grid {
  /**
   * `host` has typedText(sheet, row, column), lastTypedRow(sheet), enter(key, cells), undo(), redo()
   * and complain(text).
   * `look` may have `choices`, `examples` and `widths` by header, the headers of columns that `grow`,
   * `removable` for a button in each row, the `narrowest` width, and `above(column)` for an element over a header.
   */
  constructor(box, host, look = {}) {
    this.box = box;
    this.host = host;
    this.look = look;
    this.sheet = null;
    this.marks = new Map();
    this.showsRare = false;
    this.lines = new Map(); // the elements of the rows that exist, by row number
    this.visit = null; // the stay of the focus in one box
    this.cursor = new Cursor(this);
    this.head = element("div", { className: "line head", role: "row" });
    this.body = element("div", { className: "body" });
    box.role = "grid";
    box.ariaMultiSelectable = "true";
    box.replaceChildren(this.head, this.body);
    box.addEventListener("scroll", () => this.draw());
    box.addEventListener("copy", (event) => this.onCopy(event));
    box.addEventListener("cut", (event) => this.onCopy(event));
    this.body.addEventListener("focusin", ({ target }) => target !== this.visit?.box && this.onFocus(target));
    this.body.addEventListener("focusout", (event) => this.onBlur(event.target));
    this.body.addEventListener("input", (event) => this.onInput(event.target));
    this.body.addEventListener("paste", (event) => this.onPaste(event));
    new ResizeObserver(() => this.sheet && this.fitColumns()).observe(box);
  }

  /** Show a sheet as tables.py gives it. The cursor, and what is being typed, stay where they are. */
  show(sheet) {
    const isSameSheet = sheet.sheet === this.sheet?.sheet;
    const visit = isSameSheet ? this.visit : null;
    const { isInText } = this.cursor;
    const columns = sheet.columns
      .map((column, index) => ({ ...column, index, span: spanOf(sheet.rows.map((row) => row[index])) }))
      .filter((column) => this.showsRare || !column.rare || column.header === visit?.column.header);
    const layout = JSON.stringify([sheet.sheet, columns.map((column) => column.header)]);
    const isNewLayout = layout !== this.layout;
    if (isNewLayout) this.clear();
    Object.assign(this, { sheet, columns, layout });
    for (const column of columns) column.width = this.widthOf(column);
    this.drawHead();
    this.fitColumns();
    if (isNewLayout && visit) this.resumeVisit(visit, isInText);
  }

  /** Put the cursor back after the boxes were made anew, as when a column appears while one types. */
  resumeVisit(visit, isInText) {
    const old = visit.box;
    const position = this.columns.findIndex((column) => column.header === visit.column.header);
    this.focus({ row: old.place.row, position });
    const box = this.visit?.box;
    if (!box || position < 0) return;
    this.visit = { ...visit, box };
    this.cursor.isInText = isInText;
    box.value = old.value;
    box.setSelectionRange?.(old.selectionStart, old.selectionEnd);
  }

  clear() {
    this.lines.clear();
    this.body.replaceChildren();
    this.visit = null;
    this.cursor.arriveAt(null);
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

  get hasRowNumbers() {
    return !this.look.removable && !this.columns.some((column) => column.role === "label");
  }

  textAt(row, column) {
    const typed = this.host.typedText(this.sheet.sheet, row, column.number);
    return typed ?? this.sheet.rows[row - this.firstRow]?.[column.index] ?? "";
  }

  /** A cell as it is shown until the cursor comes to it. The setup and the runs to do always show every digit. */
  shownAt(row, column) {
    const text = this.textAt(row, column);
    const isExact = !this.sheet.states || this.sheet.states[row] === "pending" || column.role === "label";
    return isExact ? text : shortened(text, column.span);
  }

  /** The rows of an area, with every digit. */
  textsIn({ top, bottom, left, right }) {
    const columns = this.columns.slice(left, right + 1);
    const rows = Array.from({ length: bottom - top + 1 }, (_, down) => top + down);
    return rows.map((row) => columns.map((column) => this.textAt(row, column)));
  }

  /** The header and every row. */
  texts() {
    const all = { top: this.firstRow, bottom: this.lastRow - 1, left: 0, right: this.columns.length - 1 };
    return [this.columns.map((column) => column.header), ...this.textsIn(all)];
  }

  // Drawing.

  widthOf(column) {
    if (column.role === "reason") return REASON_WIDTH;
    if (this.look.widths?.[column.header]) return this.look.widths[column.header];
    const texts = this.sheet.rows.map((_, down) => this.shownAt(this.firstRow + down, column));
    const longest = texts.reduce((a, b) => (b.length > a.length ? b : a), "");
    const needed = Math.max(textWidth(longest), twoLineWidth(column.header)) + CELL_PADDING;
    const narrowest = this.look.narrowest ?? (column.role === "result" ? NARROWEST_RESULT : NARROWEST_COLUMN);
    return Math.min(Math.max(needed, narrowest), WIDEST_COLUMN);
  }

  /** Columns of results that would lie beyond the right edge stick to it, as long as they leave half of the grid. */
  fitColumns() {
    const results = this.columns.filter((column) => column.role === "result");
    const width = results.reduce((sum, column) => sum + column.width, 0);
    this.pinnedWidth = !this.look.above && 2 * width < this.box.clientWidth ? width : 0;
    let right = this.pinnedWidth;
    for (const column of results) {
      right -= column.width;
      column.right = this.pinnedWidth ? `${right}px` : "";
    }
    this.head.boxes.forEach((box, position) => this.fit(box, this.columns[position]));
    this.draw();
  }

  fit(box, column) {
    box.style.width = `${column.width}px`;
    box.style.flexGrow = column.role === "reason" || this.look.grow?.includes(column.header) ? 1 : 0;
    box.style.right = column.right ?? "";
  }

  /** The boxes are kept while the columns stay the same, since a control in one may have the focus. */
  drawHead() {
    if (this.head.layout !== this.layout) {
      this.head.layout = this.layout;
      this.head.boxes = this.columns.map((column) => {
        const title = column.help || column.header;
        const name = Object.assign(breakable(column.header), { title });
        return element("div", { role: "columnheader" }, this.look.above?.(column) ?? "", name);
      });
      this.head.replaceChildren(...this.head.boxes);
      if (this.look.removable) this.head.append(element("div", { className: "remove" }));
      if (this.hasRowNumbers) this.head.prepend(element("div", { className: "row-number" }, "row"));
    }
    this.head.boxes.forEach((box, position) => (box.className = this.columns[position].role ?? ""));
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
    // Only one box is a stop for the Tab key, so that it enters and leaves the grid in one step.
    const { place } = this.cursor;
    const tabStop = this.lines.has(place?.row) ? place : { row: Math.min(top, lastRow), position: 0 };
    for (const [row, line] of this.lines) {
      line.dataset.state = row === lastRow ? "spare" : (this.sheet.states?.[row] ?? "");
      line.classList.toggle("new", Boolean(this.sheet.newRows?.includes(row)));
      for (const box of line.boxes) {
        box.tabIndex = isSamePlace(box.place, tabStop) ? 0 : -1;
        this.fillBox(box, lastRow);
      }
    }
  }

  addLine(row) {
    const line = element("div", { className: "line", role: "row" });
    line.dataset.row = row;
    line.style.top = `${(row - this.firstRow) * ROW_HEIGHT}px`;
    line.boxes = this.columns.map((column, position) => this.newBox(row, column, position));
    line.append(...line.boxes);
    if (this.look.removable) {
      const whole = { top: row, bottom: row, left: 0, right: this.columns.length - 1 };
      const remove = button("×", () => this.emptyArea(whole), "remove");
      line.append(Object.assign(remove, { title: "Remove", ariaLabel: "Remove", tabIndex: -1 }));
    }
    if (this.hasRowNumbers) line.prepend(element("div", { role: "rowheader", className: "row-number" }, `${row}`));
    // The rows stand in the document in their order, which a screen reader follows.
    const next = [...this.body.children].find((other) => Number(other.dataset.row) > row);
    this.body.insertBefore(line, next ?? null);
    this.lines.set(row, line);
  }

  newBox(row, column, position) {
    const choices = this.look.choices?.[column.header];
    const box = choices
      ? element("select", {}, ...Object.entries(choices).map(([value, text]) => new Option(text, value)))
      : element("input", { autocomplete: "off", spellcheck: false, readOnly: !column.number });
    box.place = { row, position };
    box.dataset.column = column.header;
    box.ariaLabel = `${column.header}, row ${row}`;
    return box;
  }

  fillBox(box, lastRow) {
    const { row, position } = box.place;
    const column = this.columns[position];
    const hasCursor = this.visit?.box === box;
    const text = hasCursor ? this.textAt(row, column) : this.shownAt(row, column);
    const keepsTyping = hasCursor && this.keepsTyping(text);
    if (box.value !== text && !keepsTyping) {
      if (box.options && ![...box.options].some((option) => option.value === text))
        box.add(new Option(text, text));
      box.value = text;
      if (hasCursor) this.beginVisit(box);
    }
    const mark = this.marks.get(`${row}/${column.number}`) ?? (position === 0 && this.marks.get(`${row}/`));
    box.className = `${column.role ?? ""} ${mark ? mark.kind : ""}`;
    box.classList.toggle("selected", this.cursor.isInRange(box.place));
    box.title = mark ? mark.text : this.textAt(row, column);
    box.placeholder = lastRow === this.firstRow ? (this.look.examples?.[column.header] ?? "") : "";
    this.fit(box, column);
  }

  /**
   * Whether the box with the cursor keeps what was typed in it, though the sheet has this `text`. The server's echo
   * may differ, as 7 does from "7.", and must not interrupt. A change after that was made in another tab.
   */
  keepsTyping(text) {
    const { visit } = this;
    const isOnItsWay =
      this.host.typedText(this.sheet.sheet, visit.box.place.row, visit.column.number) !== undefined;
    if (!visit.typed || isOnItsWay) return visit.typed;
    visit.echo ??= text;
    return visit.echo === text;
  }

  // Moving about.

  nearest({ row, position }) {
    return {
      row: Math.min(Math.max(row, this.firstRow), this.lastRow),
      position: Math.min(Math.max(position, 0), this.columns.length - 1),
    };
  }

  scrollTo(row) {
    const top = (row - this.firstRow) * ROW_HEIGHT;
    const lowest = top + ROW_HEIGHT + this.head.offsetHeight - this.box.clientHeight;
    this.box.scrollTop = Math.min(Math.max(this.box.scrollTop, lowest), top);
    this.draw();
  }

  /** Scroll a cell into sight, and out from under the pinned results. Returns its box. */
  reveal({ row, position }) {
    this.scrollTo(row);
    if (!this.lines.has(row)) this.addLine(row); // a grid on a hidden screen does not scroll
    const box = this.lines.get(row).boxes[position];
    const covering = this.columns.slice(position + 1).filter((column) => column.right);
    const margin = covering.reduce((sum, column) => sum + column.width, 0);
    const lowest = box.offsetLeft + box.offsetWidth + margin - this.box.clientWidth;
    this.box.scrollLeft = Math.min(Math.max(this.box.scrollLeft, lowest), position ? box.offsetLeft : 0);
    return box;
  }

  focus(place) {
    const box = this.reveal(this.nearest(place));
    if (box === document.activeElement) this.onFocus(box);
    else box.focus();
  }

  focusCell(row, columnNumber) {
    this.focus({ row, position: this.columns.findIndex((column) => column.number === columnNumber) });
  }

  onFocus(box) {
    if (!box.place) return;
    this.cursor.arriveAt(box.place);
    this.beginVisit(box);
    this.draw();
  }

  /** All that is typed during one visit to a box is one step for Undo. It replaces the text, which is selected. */
  beginVisit(box) {
    this.visit = {
      box,
      column: this.columns[box.place.position],
      key: uniqueId(),
      before: box.value,
      typed: false,
    };
    box.select?.();
  }

  /** A visit outlasts a switch to another window, such as the spreadsheet into which a selection is pasted. */
  onBlur(box) {
    if (box === document.activeElement) return;
    this.visit = null;
    queueMicrotask(() => this.draw()); // the box may be on its way out of the document
  }

  // Editing.

  /** The cells to write for a text: its own, and its column's header if the sheet has no such column yet. */
  cellsFor(row, column, text) {
    if (!column?.number) return [];
    const cell = [this.sheet.sheet, row, column.number, text];
    if (!column.absent) return [cell];
    return text ? [[this.sheet.sheet, this.sheet.headerRow, column.number, column.header], cell] : [cell];
  }

  onInput(box) {
    if (this.visit?.box !== box) {
      this.visit = { box, column: this.columns[box.place.position], key: uniqueId(), before: box.value };
    }
    Object.assign(this.visit, { typed: true, echo: undefined });
    this.cursor.corner = this.cursor.place;
    this.host.enter(this.visit.key, this.cellsFor(box.place.row, this.visit.column, box.value));
    this.draw();
  }

  restoreCell() {
    const { box, before, typed } = this.visit;
    box.value = before;
    if (typed) this.onInput(box);
    this.onFocus(box);
  }

  /** The browser's own undo knows nothing of pastes, and would take back a result that was typed before one. */
  undoOrRedo(isRedo) {
    this.onFocus(this.visit.box); // the step in this box is over, so the box may be drawn anew
    if (isRedo) this.host.redo();
    else this.host.undo();
  }

  /** Enter cells as one step for Undo. */
  write(cells) {
    this.host.enter(uniqueId(), cells);
    if (this.visit) this.beginVisit(this.visit.box);
    this.draw();
  }

  emptyArea(area) {
    const emptied = (text, down, across) =>
      text ? this.cellsFor(area.top + down, this.columns[area.left + across], "") : [];
    this.write(
      this.textsIn(area).flatMap((texts, down) => texts.flatMap((text, across) => emptied(text, down, across))),
    );
  }

  /** The browser itself copies from a single cell. */
  onCopy(event) {
    if (!this.visit || !this.cursor.hasRange) return;
    event.preventDefault();
    event.clipboardData.setData("text/plain", delimited(this.textsIn(this.cursor.area), "\t"));
    if (event.type === "cut") this.emptyArea(this.cursor.area);
  }

  /** A column or a block from a spreadsheet fills the cells below and to the right. */
  onPaste(event) {
    const text = event.clipboardData.getData("text/plain");
    if (!this.visit || !/[\t\r\n]/.test(text)) return;
    event.preventDefault();
    const { top, left } = this.cursor.area;
    const block = parseClipboard(text);
    if (block.some((texts) => texts.slice(this.columns.length - left).some(Boolean))) {
      this.host.complain(
        "Nothing was pasted, since it has more columns than there is room for from this cell on.",
      );
      return;
    }
    if (this.sheet.totalRows?.some((total) => total > top && total < top + block.length)) {
      this.host.complain("Nothing was pasted, since it would run into a row of totals.");
      return;
    }
    this.write(
      block.flatMap((texts, down) =>
        texts.flatMap((each, across) => this.cellsFor(top + down, this.columns[left + across], each)),
      ),
    );
  }
}
