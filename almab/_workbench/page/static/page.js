// The page: its three screens (start, setup, runs), and what each button does. page.html has their text.

const PAUSE_IN_TYPING_MS = 700; // cells are checked, and the advice renewed, after a pause this long
const LARGEST_UPLOAD = 9_000_000; // in bytes: Jupyter's server closes the connection on a message of 10 MiB
const PROBLEMS_LISTED = 6; // the others are marked in their cells

const SETUP_LOOKS = {
  factors: {
    removable: true,
    choices: {
      type: {
        "": "",
        real: "number",
        integer: "whole number",
        log: "number, log scale",
        "log integer": "whole, log scale",
        choice: "choice of options",
        levels: "listed numbers",
        "log levels": "listed, log scale",
      },
      role: { "": "", measured: "only measured", plate: "same on a plate", block: "a day or batch" },
    },
    grow: ["options"],
    widths: {
      factor: 190,
      type: 160,
      options: 200,
      when: 170,
      role: 140,
      low: 90,
      high: 90,
      step: 70,
      unit: 80,
    },
    examples: {
      factor: "e.g. temperature",
      low: "20",
      high: "80",
      step: "5",
      options: "or: water | ethanol",
      unit: "°C",
    },
  },
  responses: {
    removable: true,
    choices: {
      goal: {
        "": "",
        maximize: "as high as possible",
        minimize: "as low as possible",
        map: "map it everywhere",
        "must pass": "must pass",
      },
    },
    widths: {
      response: 190,
      goal: 160,
      target: 90,
      "at least": 90,
      "at most": 90,
      unit: 80,
    },
    examples: { response: "e.g. yield", unit: "%" },
  },
  rules: {
    removable: true,
    grow: ["constraint", "forbidden"],
    widths: { constraint: 260, forbidden: 260 },
    examples: {
      constraint: "e.g. oil + water + wax = 100",
      forbidden: "e.g. temperature > 70 and solvent = 'ethanol'",
    },
  },
};

class Page {
  constructor(model, container) {
    this.root = element("div", { className: "almab", innerHTML: model.get("html") });
    this.root.dataset.lmSuppressShortcuts = "true"; // or JupyterLab would take keys for its own commands
    container.append(this.root);
    this.find = (name) => this.root.querySelector(`.${name}`);
    this.connection = new Connection(model, this);
    this.study = null; // the id of the open study
    this.view = null; // its sheets, as Actions.show last gave them
    this.status = {};
    this.isBusy = false;
    this.control = (action) => this.root.querySelector(`[data-action="${action}"]`);
    this.grids = { results: new Grid(this.find("results"), this) };
    for (const [role, look] of Object.entries(SETUP_LOOKS))
      this.grids[role] = new Grid(this.find(role), this, look);
    this.rolePanel = new RolePanel(this);
    this.advicePanel = new AdvicePanel(this.find, (kind, response) => this.ask("picture", { kind, response }));
    this.refresh = oneAtATime(() => this.fetchView().catch((error) => this.complain(error.message)));
    this.renewAdvice = oneAtATime(() => this.fetchAdvice().catch((error) => this.complain(error.message)));
    this.connectControls();
    this.perform("Starting…", () => this.start());
  }

  close() {
    this.connection.close();
    window.removeEventListener("beforeunload", this.guardLeaving, true);
  }

  connectControls() {
    const actions = {
      "choose-file": () => this.find("file").click(),
      "start-blank": () => this.perform("Opening…", () => this.begin("blank")),
      "start-example": () => this.perform("Opening…", () => this.begin("example")),
      "go-to-start": () => this.perform("Opening…", () => this.showStart()),
      "go-to-setup": () => this.showScreen("setup"),
      "go-to-runs": () => this.showScreen("runs"),
      "go-to-confirm": () => this.showScreen("setup"),
      confirm: () => this.perform("Checking…", () => this.confirmAndEnterResults()),
      "confirm-and-suggest": () => this.perform("Choosing runs…", () => this.confirm().then(() => this.suggest())),
      suggest: () => this.perform("Choosing runs…", () => this.suggest()),
      undo: () => this.undo(),
      redo: () => this.redo(),
      download: () => this.download(false),
      "download-csv": () => this.download(true),
      rescue: () => this.saveScreen(),
    };
    this.root.addEventListener("click", (event) => this.ignoreSecondClick(event), true);
    for (const control of this.root.querySelectorAll("[data-action]"))
      control.onclick = () => control.ariaDisabled === "true" || actions[control.dataset.action]();
    this.find("file").onchange = (event) => {
      this.upload([...event.target.files]);
      event.target.value = ""; // so that the same file can be chosen again
    };
    this.root.ondragover = (event) => event.preventDefault();
    this.root.ondrop = (event) => {
      if (!event.dataTransfer.files.length) return;
      event.preventDefault();
      this.upload([...event.dataTransfer.files]);
    };
    for (const box of this.root.querySelectorAll(".count")) box.onchange = () => this.setCount(box.value);
    this.find("result-sheets").onchange = (event) => this.showSheet(event.target.value);
    this.find("rare-columns").onchange = (event) => {
      for (const role of Object.keys(SETUP_LOOKS)) this.grids[role].showsRare = event.target.checked;
      this.drawView();
    };
    this.find("reading").onchange = () => {
      const reading = { decimal: this.find("decimal").value, meanings: this.find("meanings").value };
      this.change("set_reading", reading).catch((error) => this.complain(error.message));
    };
    this.guardLeaving = this.guardLeaving.bind(this);
    window.addEventListener("beforeunload", this.guardLeaving, true);
  }

  /** The second click of a double click would repeat the action, or land on whatever the first one brought up. */
  ignoreSecondClick(event) {
    const clicked = event.target.closest("button");
    if (clicked && event.detail > 1 && !["undo", "redo"].includes(clicked.dataset.action)) event.stopPropagation();
  }

  /** Ask before leaving only if the disk has refused the work. Otherwise there is nothing to lose. */
  guardLeaving(event) {
    if (!this.status.failure || this.downloadedRevision === this.status.revision) return;
    event.preventDefault();
    event.stopImmediatePropagation(); // Voilà ends the kernel on this event, even if the user then stays
  }

  // Requests.

  ask(action, args = {}) {
    return this.connection.request(action, { study: this.study, ...args });
  }

  /** Do one thing at a time, say what it is meanwhile, and say so if it fails. Typing goes on regardless. */
  async perform(activity, work) {
    if (this.isBusy) return;
    this.complain("");
    this.setActivity(activity);
    try {
      await work();
    } catch (error) {
      this.complain(error.message);
      this.typingAnswersComplaint = true;
    }
    this.setActivity("");
  }

  setActivity(activity) {
    this.isBusy = Boolean(activity);
    showText(this.find("activity"), activity);
    this.drawControls();
    if (!activity && this.view) this.renewAdvice();
  }

  /** Both screens have a box for the number of runs. */
  setCount(count) {
    for (const box of this.root.querySelectorAll(".count")) box.value = count;
  }

  complain(text) {
    showText(this.find("complaint"), text);
    this.typingAnswersComplaint = false;
  }

  async change(action, args) {
    try {
      await this.ask(action, args);
    } finally {
      await this.refresh();
    }
  }

  // Starting.

  async start() {
    const start = await this.showStart();
    this.setCount(start.count);
    for (const [name, value] of Object.entries(start.reading)) this.find(`upload-${name}`).value = value ?? "";
    if (start.problem) this.complain(start.problem);
    if (!start.study) return;
    await this.open(start.study);
    const stem = this.view.name.replace(/\.\w+$/, "");
    const earlier = start.saved.find((each) => each.name === stem && each.id !== start.study);
    if (earlier && !this.view.canUndo) {
      this.find("earlier-work").replaceChildren(
        "You have worked on this file here before. ",
        this.resumeLine(earlier),
      );
      this.find("earlier-work").hidden = false;
    }
  }

  async showStart() {
    const start = await this.connection.request("start");
    this.find("work-folder").textContent = start.folder;
    fillList(
      this.find("saved-list"),
      start.saved.map((study) => this.resumeLine(study)),
    );
    this.find("saved").hidden = start.saved.length === 0;
    this.showScreen("start");
    return start;
  }

  resumeLine(study) {
    const format = { dateStyle: "medium", timeStyle: "short" };
    const when = study.changed ? new Date(study.changed).toLocaleString([], format) : "not saved";
    const resume = button("Resume", () => this.perform("Opening…", () => this.open(study.id)));
    return element(
      "span",
      { className: "resume" },
      resume,
      element("b", {}, study.name),
      element("small", {}, when),
    );
  }

  async begin(action, args = {}, files = []) {
    const { study } = await this.connection.request(action, args, files);
    await this.open(study);
  }

  upload(files) {
    if (!files.length) return;
    if (this.isBusy) {
      this.complain("The page is still busy, so the file was not opened. Choose it again in a moment.");
      return;
    }
    this.perform("Reading…", async () => {
      if (files.reduce((size, file) => size + file.size, 0) > LARGEST_UPLOAD) {
        throw new Error("The page takes files of up to 9 MB. Save the table of results as a file of its own.");
      }
      const settings = ["decimal", "encoding", "sheet"].map((name) => [name, this.find(`upload-${name}`).value]);
      const args = {
        study: this.study,
        names: files.map((file) => file.name),
        reading: Object.fromEntries(settings),
      };
      await this.begin("upload", args, await Promise.all(files.map((file) => file.arrayBuffer())));
    });
  }

  async open(study) {
    const typing = new Typing(this.connection, study, (reply) => this.study === study && this.onEditReply(reply));
    const forgetShown = typing.beforeFetch();
    const view = await this.connection.request("show", { study });
    forgetShown();
    Object.assign(this, {
      study,
      typing,
      view,
      sheet: view.grids.results.sheet,
      advice: null,
      downloadedRevision: null,
    });
    this.status = {};
    this.find("earlier-work").hidden = true;
    this.advicePanel.clear();
    for (const grid of this.allGrids) grid.clear();
    this.drawView();
    this.showScreen(view.confirmed ? "runs" : "setup");
    this.onStatus(await this.ask("status"), { study });
  }

  // The open study.

  get allGrids() {
    return [...Object.values(this.grids), this.rolePanel.grid];
  }

  showScreen(screen) {
    const hadFocus = this.root.querySelector(":scope > section:focus-within");
    this.root.dataset.screen = screen;
    for (const grid of this.allGrids) grid.draw(); // two of them show the same sheet
    if (hadFocus && screen !== "start") this.control(`go-to-${screen}`).focus();
    if (screen !== "runs") return;
    this.grids.results.scrollTo(this.grids.results.lastRow);
    if (this.firstWaitingRow) this.grids.results.scrollTo(this.firstWaitingRow);
  }

  get firstWaitingRow() {
    const { states } = this.grids.results.sheet;
    return Object.keys(states)
      .map(Number)
      .find((row) => states[row] === "pending");
  }

  /** Put the cursor where the result of this run is to be typed, or where a new run begins. */
  focusResult(row) {
    const grid = this.grids.results;
    const position = row < grid.lastRow ? grid.columns.findIndex((column) => column.role === "result") : 0;
    grid.focus({ row, position });
  }

  async fetchView() {
    const study = this.study;
    const forgetShown = this.typing.beforeFetch();
    const view = await this.ask("show", { sheet: this.sheet });
    if (study !== this.study) return;
    forgetShown();
    this.view = view;
    this.drawView();
    this.renewAdvice();
  }

  /** Show another sheet of results, or with null the one that gets the new runs. */
  async showSheet(sheet) {
    this.sheet = sheet;
    await this.refresh();
    this.sheet = this.view.grids.results.sheet;
  }

  async fetchAdvice() {
    if (!this.view.confirmed || this.advice?.revision === this.view.revision || this.isTyping || this.isBusy)
      return;
    const study = this.study;
    const advice = await this.ask("advise");
    if (study !== this.study) return;
    this.advice = advice;
    this.advicePanel.show(advice, this.grids.results.columns);
    this.drawFindings();
  }

  async confirm() {
    const [question] = this.rolePanel.asked;
    if (question) {
      this.find("directions button").focus();
      throw new Error(`First say whether a higher or a lower ${question.response} is better.`);
    }
    await this.change("confirm");
    this.showScreen("runs");
  }

  async confirmAndEnterResults() {
    await this.confirm();
    this.focusResult(this.firstWaitingRow ?? this.grids.results.lastRow);
  }

  /** Clicks may come faster than their answers. None is dropped, and the server takes them in order. */
  async chooseRole(header, role, goal = null) {
    this.complain("");
    this.rolePanel.countWaiting(1);
    const args = { header, role, goal, sheet: this.sheet };
    await this.change("choose_role", args).catch((error) => this.complain(error.message));
    this.rolePanel.countWaiting(-1);
  }

  async suggest() {
    await this.change("suggest", { count: Number(this.find("count").value), key: uniqueId() });
    const grid = this.grids.results;
    if (grid.visit) return; // nothing is moved from under the cursor
    if (!grid.sheet.newRows.length) await this.showSheet(null);
    grid.scrollTo(grid.sheet.newRows.at(-1) + 1);
    if (this.root.dataset.screen === "runs") this.focusResult(grid.sheet.newRows[0]);
  }

  /** The request follows every edit that has been made, so the file holds all that is on the screen. */
  async download(asCsv) {
    const control = this.control(asCsv ? "download-csv" : "download");
    control.ariaBusy = "true";
    try {
      const revision = this.status.revision;
      const { name, file } = await this.ask("download", { as_csv: asCsv });
      saveFile(name, file);
      if (!asCsv) this.downloadedRevision = revision;
    } catch (error) {
      this.complain(error.message);
    }
    control.ariaBusy = "false";
  }

  /** The table as a CSV file made by the browser alone, for when the server has gone. */
  saveScreen() {
    saveFile(
      this.view.name.replace(/\.\w+$/, "-screen.csv"),
      `\ufeff${delimited(this.grids.results.texts(), ",")}`,
    );
  }

  // What the grids call.

  typedText(sheet, row, column) {
    return this.typing.textAt(sheet, row, column);
  }

  lastTypedRow(sheet) {
    return this.typing.lastRowOf(sheet);
  }

  enter(key, cells) {
    if (!cells.length) return;
    this.typing.enter(key, cells, this.view.revision);
    if (this.typingAnswersComplaint) this.complain("");
    this.isTyping = true;
    clearTimeout(this.pauseTimer);
    this.pauseTimer = setTimeout(() => {
      this.isTyping = false;
      this.refresh();
    }, PAUSE_IN_TYPING_MS);
    this.advicePanel.setOutdated(true);
    this.rolePanel.draw();
    this.drawControls();
  }

  undo() {
    if (!this.connection.stopped) this.perform("Undoing…", () => this.change("undo"));
  }

  redo() {
    if (!this.connection.stopped) this.perform("Redoing…", () => this.change("redo"));
  }

  onEditReply(reply) {
    this.status = reply;
    if (reply.clash) this.complain(reply.clash);
    this.drawControls();
  }

  // What the connection calls.

  statusArguments() {
    return { study: this.study };
  }

  onStatus(status, { study }) {
    if (!study || study !== this.study) return;
    const diskIsBack = this.status.failure && !status.failure;
    this.status = status;
    if (diskIsBack) this.typing.sendAgain();
    if (status.revision > this.view.revision && !this.isTyping && !this.isBusy) this.refresh(); // by another tab
    this.drawControls();
  }

  onStopped() {
    this.drawControls();
  }

  onResumed() {
    this.typing?.sendAgain();
    this.drawControls();
  }

  // Drawing.

  drawControls() {
    const stopped = this.connection.stopped;
    const { saved, failure } = this.status;
    this.root.classList.toggle("has-study", Boolean(this.view));
    this.find("stopped").hidden = !stopped;
    this.find("not-saved").hidden = !failure;
    this.find("failure").textContent = failure ?? "";
    for (const control of this.root.querySelectorAll("[data-action]")) {
      const action = control.dataset.action;
      if (["rescue", "go-to-setup", "go-to-runs", "go-to-confirm"].includes(action)) continue;
      // A button that was truly disabled would lose the focus.
      control.ariaDisabled = String(stopped || (this.isBusy && !action.startsWith("download")));
    }
    if (!this.view) return;
    if (!this.view.canUndo && !this.typing.unshown.size) this.control("undo").ariaDisabled = "true";
    if (!this.view.canRedo || this.typing.unshown.size) this.control("redo").ariaDisabled = "true";
    let saving = saved ? "Saved in" : "Your edits will be saved in";
    if (this.typing.unsaved.size) saving = "Saving to";
    if (failure || (stopped && this.typing.unsaved.size)) saving = "Not saved in";
    showText(this.find("saving"), saving);
  }

  drawView() {
    const view = this.view;
    this.find("study-name").textContent = view.name;
    this.find("study-folder").textContent = view.folder;
    this.find("download-csv").hidden = !view.hasCsv;
    for (const [role, grid] of Object.entries(this.grids)) grid.show(withReasons(view.grids[role]));
    this.rolePanel.show(view.grids.results);
    this.root.classList.toggle("confirmed", view.confirmed);
    const sheets = this.find("result-sheets");
    if (document.activeElement !== sheets) {
      sheets.replaceChildren(...view.resultSheets.map((title) => new Option(title, title)));
      sheets.value = view.grids.results.sheet;
    }
    sheets.hidden = view.resultSheets.length < 2;
    const states = Object.values(view.grids.results.states);
    const count = (state) => states.filter((each) => each === state).length;
    const counts = [
      [count("done"), "with results"],
      [count("failed"), "failed"],
      [count("pending"), "to do"],
    ];
    this.find("run-count").textContent = counts
      .filter(([n]) => n)
      .map((pair) => pair.join(" "))
      .join(", ");
    fillList(this.find("assumptions"), view.assumptions);
    this.find("setup-intro").hidden = !this.find("own-table").hidden;
    if (!this.find("reading").contains(document.activeElement)) {
      this.find("decimal").value = view.decimal;
      this.find("meanings").value = view.meanings;
    }
    this.drawMissingColumns();
    this.drawFindings();
    this.drawControls();
  }

  /** Offer to add the columns that the table lacks. Unchanged buttons stay in place. */
  drawMissingColumns() {
    const missing = this.view.grids.results.rows.length ? this.view.missing : [];
    if (JSON.stringify(missing) === this.offered) return;
    this.offered = JSON.stringify(missing);
    const offer = (name) =>
      button(`Add a column for ${name}`, () => this.perform("Adding…", () => this.change("add_column", { name })));
    fillList(this.find("missing"), missing.map(offer));
  }

  /** The advice knows all that reading the cells finds, and more, so it is preferred while it is up to date. */
  drawFindings() {
    const isCurrent = this.advice?.revision >= this.view.revision;
    const { problems, cautions, notes, suspects = [] } = isCurrent ? this.advice : this.view;
    // A setup that is still being filled in lacks much, which is said only when the user confirms it.
    const isDraft = !this.view.confirmed && !this.view.grids.results.rows.length;
    const isAsked = ({ sheet, row }) =>
      sheet === this.view.grids.responses.sheet && this.rolePanel.asked.some((response) => response.row === row);
    const shown = problems.filter((problem) => (problem.row || !isDraft) && !isAsked(problem));
    const marks = [
      ...shown.map((problem) => ({ ...problem, kind: "problem" })),
      ...suspects.map((suspect) => ({ ...suspect, kind: "caution" })),
    ];
    for (const grid of this.allGrids) grid.mark(marks);
    for (const list of this.root.querySelectorAll(".problems")) {
      const items = marks.slice(0, PROBLEMS_LISTED).map((mark) => this.findingLine(mark));
      if (marks.length > items.length) items.push("More are marked in their cells.");
      fillList(list, items);
    }
    fillList(this.find("cautions"), cautions);
    fillList(this.find("notes"), notes);
    this.advicePanel.setOutdated(!isCurrent || this.typing.unshown.size > 0);
  }

  findingLine(mark) {
    const goToCell = async () => {
      if (mark.sheet !== this.sheet && this.view.resultSheets.includes(mark.sheet))
        await this.showSheet(mark.sheet);
      const [role, grid] = Object.entries(this.grids).find(([, each]) => each.sheet.sheet === mark.sheet) ?? [];
      if (!grid) return;
      this.root.dataset.screen = role === "results" ? "runs" : "setup";
      grid.focusCell(mark.row, mark.column);
    };
    return element("div", { className: mark.kind, onclick: goToCell }, mark.text);
  }
}

export default {
  render({ model, el }) {
    letVoilaEndItsKernel();
    const page = new Page(model, el);
    return () => page.close();
  },
};
