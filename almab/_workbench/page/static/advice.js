// "What the results say": the best measured run beside the recommended one, and the pictures.

const LONGEST_UNBROKEN = 16; // in characters: a longer value, such as a formula, may be broken anywhere

class AdvicePanel {
  /** `find` gives a part of the page by its class. `requestPicture(kind, response)` resolves to {file, notices}. */
  constructor(find, requestPicture) {
    this.find = find;
    this.requestPicture = requestPicture;
    this.drawPicture = oneAtATime(() => this.fetchPicture());
    find("picture-of").onchange = () => this.drawPicture();
    this.clear();
  }

  clear() {
    this.advice = null;
    this.kind = null;
    this.find("advice").hidden = this.find("pictures").hidden = true;
    this.find("picture").replaceChildren();
  }

  /** Dim the advice while it is older than the table. */
  setOutdated(isOutdated) {
    for (const part of ["advice", "pictures"]) this.find(part).classList.toggle("outdated", isOutdated);
  }

  /** Show a summary from advice.py. Its numbers get as many digits as in these `columns` of the grid. */
  show(advice, columns) {
    if (!advice.measured && !advice.recommended) {
      this.clear();
      return;
    }
    this.advice = advice;
    this.find("advice").hidden = this.find("pictures").hidden = false;
    this.showComparison(columns);
    const questions = advice.questions ?? {};
    if (!(this.kind in questions)) this.kind = Object.keys(questions)[0];
    this.showQuestions();
    this.showResponses(advice.responses ?? {});
    this.drawPicture();
  }

  /** A row for each of the two settings, like those of the grid, so that many factors take no more height. */
  showComparison(columns) {
    const { labels, headers, factorCount, measured, recommended } = this.advice;
    const kindAt = (index) => ({ className: index < factorCount ? "" : "result" });
    const spanAt = (index) => columns.find((column) => column.header === headers[index])?.span;
    const row = (title, name, values = []) => {
      const cells = labels.map((_, at) => element("td", kindAt(at), shortened(values[at] ?? "", spanAt(at))));
      for (const cell of cells) cell.classList.toggle("long", cell.textContent.length > LONGEST_UNBROKEN);
      return element("tr", {}, element("th", {}, title, " ", element("small", {}, name)), ...cells);
    };
    const heads = labels.map((label, index) => element("th", kindAt(index), breakable(label)));
    this.find("comparison").replaceChildren(
      element("tr", {}, element("td"), ...heads),
      row("Best measured", measured?.name ?? "none meets the limits", measured?.values),
      row("Recommended", recommended?.name ?? "too few results yet", recommended?.values),
    );
    const remarks = (measured?.remarks ?? []).map((remark) => `${measured.name}: ${remark}`);
    if (recommended) {
      remarks.push(...recommended.remarks);
      remarks.push("The recommended result is a prediction of the average there, with its 95% interval.");
    }
    fillList(this.find("advice-remarks"), remarks);
  }

  showQuestions() {
    const buttons = Object.entries(this.advice.questions ?? {}).map(([kind, question]) => {
      const choose = button(question, () => {
        this.kind = kind;
        for (const each of buttons) each.ariaPressed = String(each === choose);
        this.drawPicture();
      });
      choose.ariaPressed = String(kind === this.kind);
      return choose;
    });
    this.find("questions").replaceChildren(...buttons);
  }

  showResponses(responses) {
    const list = this.find("picture-of");
    const chosen = list.value;
    list.replaceChildren(...Object.entries(responses).map(([name, label]) => new Option(label, name)));
    if (chosen in responses) list.value = chosen;
    list.hidden = list.options.length < 2;
  }

  async fetchPicture() {
    const frame = this.find("picture");
    const question = this.advice?.questions?.[this.kind];
    if (!question) {
      frame.replaceChildren();
      return;
    }
    frame.ariaBusy = "true";
    try {
      const { file, notices } = await this.requestPicture(this.kind, this.find("picture-of").value);
      const address = URL.createObjectURL(new Blob([file], { type: "image/png" }));
      URL.revokeObjectURL(this.pictureAddress);
      this.pictureAddress = address;
      const image = element("img", { srcset: `${address} 2x`, alt: question });
      frame.replaceChildren(image, ...notices.map((notice) => element("p", { className: "caution" }, notice)));
    } catch (error) {
      frame.replaceChildren(element("p", { className: "caution" }, error.message));
    }
    frame.ariaBusy = "false";
  }
}
