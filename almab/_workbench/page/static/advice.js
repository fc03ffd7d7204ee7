// "What the results say": the best measured run beside the recommended one, and the pictures.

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
    this.find("advice").hidden = true;
    this.find("picture").replaceChildren();
  }

  /** Dim the advice while it is older than the table. */
  setOutdated(isOutdated) {
    this.find("advice").classList.toggle("outdated", isOutdated);
  }

  /** Show a summary from advice.py. */
  show(advice) {
    if (!advice.measured && !advice.recommended) {
      this.clear();
      return;
    }
    this.advice = advice;
    this.find("advice").hidden = false;
    this.showComparison();
    const questions = advice.questions ?? {};
    if (!(this.kind in questions)) this.kind = Object.keys(questions)[0];
    this.showQuestions();
    this.showResponses(advice.responses ?? {});
    this.drawPicture();
  }

  showComparison() {
    const { labels, factorCount, measured, recommended } = this.advice;
    const heading = (title, name) => element("th", {}, title, element("small", {}, name));
    const head = element(
      "tr",
      {},
      element("td"),
      heading("Best measured", measured?.name ?? "none meets the limits"),
      heading("Recommended", recommended?.name ?? "too few results yet"),
    );
    const rows = labels.map((label, index) =>
      element(
        "tr",
        { className: index < factorCount ? "" : "result" },
        element("th", {}, label),
        element("td", {}, measured?.values[index] ?? ""),
        element("td", {}, recommended?.values[index] ?? ""),
      ),
    );
    this.find("comparison").replaceChildren(head, ...rows);
    const remarks = (measured?.remarks ?? []).map((remark) => `${measured.name}: ${remark}`);
    if (recommended) {
      remarks.push("The recommended result is a prediction of the average there, with its 95% interval.");
      remarks.push(...recommended.remarks);
    }
    fillList(this.find("advice-remarks"), remarks);
  }

  showQuestions() {
    const buttons = Object.entries(this.advice.questions ?? {}).map(([kind, question]) => {
      const choose = button(question, () => {
        this.kind = kind;
        this.showQuestions();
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
