// The user's own table on the screen of the setup, with a choice above each column of what it is.

const ROLES = { set: "I set it", measured: "I measure it", block: "a day or batch", ignored: "ignore it" };
const DIRECTIONS = { maximize: "Higher is better", minimize: "Lower is better" };
const COLUMN_GOALS = {
  "": "only recorded",
  maximize: "want it high",
  minimize: "want it low",
  "must pass": "must pass",
};
const ROLE_WIDTH = 128; // in pixels: room for the longest of these

class RolePanel {
  /** `page` is the grid's host, and has chooseRole(header, role, goal) and the `grids`. */
  constructor(page) {
    this.page = page;
    this.choices = new Map(); // the controls above each column, by its header
    this.waiting = 0; // choices that the server has not answered yet
    this.asked = []; // the responses whose direction is being asked for
    this.grid = new Grid(page.find("roles"), page, {
      narrowest: ROLE_WIDTH,
      above: (column) => this.newChoice(column.header),
    });
  }

  newChoice(header) {
    const name = uniqueId();
    const labels = Object.entries(ROLES).map(([role, text]) => {
      const onclick = () => this.page.chooseRole(header, role); // also on the present role, which ends a doubt
      return element("label", {}, element("input", { type: "radio", name, value: role, onclick }), text);
    });
    const goal = element("select", { ariaLabel: `Goal for ${header}` });
    goal.onchange = () => this.chooseGoal(header, goal.value);
    const reason = element("small");
    const choice = element("div", { className: "choice", role: "radiogroup", ariaLabel: header });
    choice.append(...labels, goal, reason);
    this.choices.set(header, Object.assign(choice, { goal, reason }));
    return choice;
  }

  columnOf(header) {
    return this.grid.columns.find((column) => column.header === header);
  }

  /** The rows of the sheet of responses, with what has just been typed there. */
  get responses() {
    const grid = this.page.grids.responses;
    const [headers, ...rows] = grid.texts();
    const cellsOf = (texts) => Object.fromEntries(texts.map((text, position) => [headers[position], text]));
    return rows.map((texts, down) => ({ ...cellsOf(texts), row: grid.firstRow + down }));
  }

  /** The responses of which nothing says what is wanted. */
  get undecided() {
    const aims = ["goal", "target", "at least", "at most"];
    return this.responses.filter((each) => each.response && aims.every((aim) => !each[aim]));
  }

  setGoal(response, goal) {
    const grid = this.page.grids.responses;
    const column = grid.columns.find((each) => each.header === "goal");
    grid.write(grid.cellsFor(response.row, column, goal));
  }

  chooseGoal(header, goal) {
    const response = this.responseOf(this.columnOf(header));
    if (response && goal) this.setGoal(response, goal);
    else this.page.chooseRole(header, "measured", goal);
  }

  responseOf(column) {
    return this.responses.find((each) => each.response && each.response === column.response);
  }

  show(sheet) {
    this.grid.show({ ...sheet, columns: sheet.columns.map((column) => ({ ...column, rare: !column.use })) });
    this.page.find("own-table").hidden = !sheet.rows.length;
    this.draw();
  }

  countWaiting(change) {
    this.waiting += change;
    this.page.find("own-table").ariaBusy = String(this.waiting > 0);
    this.draw();
  }

  draw() {
    this.drawQuestions();
    if (this.waiting) return; // or an earlier answer would take back a later click for a moment
    for (const column of this.grid.columns) {
      const choice = this.choices.get(column.header);
      for (const radio of choice.querySelectorAll("input")) radio.checked = radio.value === column.use;
      choice.classList.toggle("doubtful", Boolean(column.doubt));
      choice.title = column.doubt || column.reason;
      choice.reason.textContent = column.reason;
      choice.reason.hidden = column.use === "measured";
      choice.goal.hidden = column.use !== "measured";
      this.drawGoal(choice.goal, this.responseOf(column));
    }
    const doubtful = this.grid.columns.filter((column) => column.doubt);
    fillList(
      this.page.find("doubts"),
      doubtful.map((column) => this.doubtLine(column)),
    );
  }

  /** Any other aim, such as a target, is only shown here. It is set in the grid of responses. */
  drawGoal(list, response) {
    const goals = { ...COLUMN_GOALS };
    const isOther = response && !(response.goal && response.goal in goals);
    const isUndecided = this.undecided.some((each) => each.row === response?.row);
    if (isOther) goals.other = isUndecided ? "which way?" : "as set below";
    if (list.goals !== JSON.stringify(goals)) {
      list.goals = JSON.stringify(goals);
      const options = Object.entries(goals).map(([value, text]) => new Option(text, value));
      list.replaceChildren(...options.map((each) => Object.assign(each, { disabled: each.value === "other" })));
    }
    list.value = isOther ? "other" : (response?.goal ?? "");
  }

  doubtLine(column) {
    const onclick = () => this.choices.get(column.header).querySelector(":checked").focus();
    return element("div", { className: "caution", onclick }, column.doubt);
  }

  /** They are asked only of columns, since a response that is still being typed in has no goal either. */
  drawQuestions() {
    const isColumn = (response) => this.grid.columns.some((column) => column.response === response.response);
    this.asked = this.grid.sheet.rows.length ? this.undecided.filter(isColumn) : [];
    const list = this.page.find("directions");
    if (list.asked === JSON.stringify(this.asked)) return;
    list.asked = JSON.stringify(this.asked);
    const questions = this.asked.map((response) => {
      const answers = Object.entries(DIRECTIONS).map(([goal, text]) =>
        button(text, () => {
          this.setGoal(response, goal);
          (list.querySelector("button") ?? this.page.control("confirm-and-suggest")).focus({
            preventScroll: true,
          });
        }),
      );
      const question = element(
        "span",
        {},
        "Is a higher or a lower ",
        element("b", {}, response.response),
        " better?",
      );
      return element("div", { className: "caution buttons" }, question, ...answers);
    });
    fillList(list, questions);
  }
}
