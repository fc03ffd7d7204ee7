// The cursor of a grid, and the cells that are selected. Keys and the mouse do what they do in a spreadsheet.
// A place is {row, position}: the row's number in the sheet, and the column's position on the screen.

const STEPS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const ROWS_IN_A_PAGE = 10;

class Cursor {
  constructor(grid) {
    this.grid = grid;
    this.place = null; // of the box that has the focus, or gets it when Tab enters the grid
    this.corner = null; // the selection reaches from `place` to here
    this.isInText = false; // after a second click or F2, Left and Right move within the cell
    this.drag = null; // while the mouse selects: "cells" or "rows"
    this.tabbing = null; // for a series of Tabs: {start, hasTyped, hasWrapped}
    grid.box.addEventListener("mousedown", (event) => this.onMouseDown(event));
    grid.box.addEventListener("mousemove", (event) => this.onMouseMove(event));
    grid.box.addEventListener("keydown", (event) => this.onKey(event));
  }

  /** The first and last row and position of the selection. */
  get area() {
    const { place, corner } = this;
    return {
      top: Math.min(place.row, corner.row),
      bottom: Math.max(place.row, corner.row),
      left: Math.min(place.position, corner.position),
      right: Math.max(place.position, corner.position),
    };
  }

  get hasRange() {
    return Boolean(this.place) && !isSamePlace(this.place, this.corner);
  }

  isInRange({ row, position }) {
    if (!this.hasRange) return false;
    const { top, bottom, left, right } = this.area;
    return row >= top && row <= bottom && position >= left && position <= right;
  }

  /** The grid calls this whenever a box gets the focus, by whatever means. */
  arriveAt(place) {
    Object.assign(this, { place, corner: place, isInText: false, tabbing: null });
  }

  extendTo(corner) {
    this.corner = this.grid.nearest(corner);
    if (this.hasRange) this.isInText = false;
    this.grid.draw();
  }

  selectRows(first, last) {
    this.grid.focus({ row: first, position: 0 });
    this.extendTo({ row: last, position: Infinity });
  }

  /** Typing after a click replaces the cell's text. A second click places the cursor in the text. */
  onMouseDown(event) {
    const box = event.target;
    const isRowHeader = box.role === "rowheader";
    if (event.button !== 0 || !(box.place || isRowHeader)) return;
    const extending = event.shiftKey && this.grid.visit;
    const isSecondClick = box === this.grid.visit?.box && !this.hasRange;
    this.drag = isRowHeader ? "rows" : "cells";
    if (box.options && !extending) {
      this.drag = null; // the click opens the list
    } else if (isSecondClick) {
      if (this.isInText) this.drag = null;
      else box.setSelectionRange?.(0, 0); // or the browser would drag the selected text away
      this.isInText = true;
    } else {
      event.preventDefault();
      const row = Number(box.parentElement.dataset.row);
      if (isRowHeader) this.selectRows(extending ? this.place.row : row, row);
      else if (extending) this.extendTo(box.place);
      else this.grid.focus(box.place);
    }
  }

  onMouseMove(event) {
    if (event.buttons !== 1) this.drag = null;
    const line = event.target.closest("[data-row]");
    if (!this.drag || !line) return;
    const position = this.drag === "rows" ? Infinity : (event.target.place?.position ?? 0);
    this.extendTo({ row: Number(line.dataset.row), position });
  }

  onKey(event) {
    if (!event.target.place || event.isComposing || event.altKey) return;
    if (this.obeys(event)) event.preventDefault();
  }

  /** Do what a key asks for. False if the key is left to the browser. */
  obeys({ key, shiftKey, ctrlKey, metaKey }) {
    const grid = this.grid;
    const withControl = ctrlKey || metaKey;
    if (withControl && ["z", "y"].includes(key.toLowerCase())) {
      grid.undoOrRedo(key.toLowerCase() === "y" || shiftKey);
    } else if (key === "Tab") {
      return this.tab(shiftKey ? -1 : 1);
    } else if (key === "Enter") {
      this.enter(shiftKey ? -1 : 1);
    } else if (key === "Escape") {
      grid.restoreCell();
    } else if (key === "F2") {
      this.isInText = true;
      const box = grid.visit.box;
      box.setSelectionRange?.(box.value.length, box.value.length);
    } else if (this.isInText && key !== "ArrowUp" && key !== "ArrowDown") {
      return false;
    } else if (withControl && key.toLowerCase() === "a") {
      grid.focus({ row: grid.firstRow, position: 0 });
      this.extendTo({ row: grid.lastRow - 1, position: Infinity });
    } else if (key === " " && shiftKey && !grid.visit.typed) {
      this.selectRows(this.place.row, this.corner.row);
    } else if (this.hasRange && (key === "Delete" || key === "Backspace")) {
      grid.emptyArea(this.area);
    } else {
      const target = this.destination(key, shiftKey ? this.corner : this.place, withControl);
      if (!target) return false;
      if (shiftKey) {
        this.extendTo(target);
        grid.reveal(this.corner);
      } else grid.focus(target);
    }
    return true;
  }

  /** Where a key leads, or null. With Control, an arrow leads as far as the table is filled. */
  destination(key, { row, position }, withControl) {
    const lastFilled = Math.max(this.grid.lastRow - 1, row);
    if (key === "Home") return { row: withControl ? 0 : row, position: 0 };
    if (key === "End") return { row: withControl ? lastFilled : row, position: Infinity };
    if (key === "PageUp") return { row: row - ROWS_IN_A_PAGE, position };
    if (key === "PageDown") return { row: row + ROWS_IN_A_PAGE, position };
    if (!(key in STEPS)) return null;
    const [down, across] = STEPS[key];
    if (!withControl) return { row: row + down, position: position + across };
    return { row: Math.min(row + down * lastFilled, lastFilled), position: across ? across * Infinity : position };
  }

  /** At the end of a row, Tab leaves the grid. But someone who is typing a row in is taken to the next one. */
  tab(step) {
    const { row, position } = this.place;
    const start = this.tabbing?.start ?? position;
    const hasTyped = this.grid.visit.typed || Boolean(this.tabbing?.hasTyped);
    const wraps = !this.grid.columns[position + step];
    if (wraps && (step < 0 || !hasTyped)) return false;
    this.grid.focus(wraps ? { row: row + 1, position: start } : { row, position: position + step });
    this.tabbing = { start, hasTyped: hasTyped && !wraps, hasWrapped: wraps };
    return true;
  }

  /** Enter leads to the column in which the tabbing began. If a last Tab has led there, it skips no row. */
  enter(step) {
    const { row, position } = this.place;
    const isThereAlready = step > 0 && this.tabbing?.hasWrapped && !this.grid.visit.typed;
    this.grid.focus({ row: isThereAlready ? row : row + step, position: this.tabbing?.start ?? position });
  }
}

function isSamePlace(first, second) {
  return first.row === second.row && first.position === second.position;
}
