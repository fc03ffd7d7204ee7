// Requests to the Python side (actions.py), and the watch on whether it is still there.

const WATCH_INTERVAL_MS = 250;
const STATUS_INTERVAL_MS = 1000;
// Status requests are answered even while runs are being chosen, so a silence this long means a stop.
const LONGEST_SILENCE_MS = 4000;

/**
 * Voilà asks its server to end the kernel when a page closes. The server refuses unless the request repeats the
 * cookie that guards against forged requests, and only JupyterLab's pages set that cookie.
 */
function letVoilaEndItsKernel() {
  if (!/\b_xsrf=/.test(document.cookie)) document.cookie = `_xsrf=${uniqueId()}; path=/; SameSite=Strict`;
}

class Connection {
  /** `listener` has statusArguments(), onStatus(status, arguments), onStopped() and onResumed(). */
  constructor(model, listener) {
    this.model = model;
    this.listener = listener;
    this.waiting = new Map();
    this.stopped = false;
    this.unansweredSince = null;
    this.lastStatusAt = 0;
    this.receive = this.receive.bind(this);
    model.on("msg:custom", this.receive);
    this.timer = setInterval(() => this.watch(), WATCH_INTERVAL_MS);
  }

  close() {
    clearInterval(this.timer);
    this.model.off("msg:custom", this.receive);
  }

  /** Resolves to the reply's content, with its `file` if it has one. Rejects with a message for the user. */
  request(action, args = {}, files = []) {
    const id = uniqueId();
    return new Promise((resolve, reject) => {
      this.waiting.set(id, { resolve, reject });
      this.model.send({ id, action, arguments: args }, undefined, files);
    });
  }

  receive(reply, buffers) {
    const request = this.waiting.get(reply.id);
    if (!request) return; // it answers another view of the same widget
    this.waiting.delete(reply.id);
    this.unansweredSince = null;
    if (this.stopped) {
      this.stopped = false;
      this.listener.onResumed();
    }
    if (reply.error) request.reject(new Error(reply.error));
    else request.resolve({ ...reply.content, file: buffers?.[0] });
  }

  /** Whether Jupyter itself knows that the kernel is out of reach, which it learns sooner than a silence tells. */
  get isCutOff() {
    const kernel = this.model.widget_manager?.kernel;
    if (!kernel) return false;
    return kernel.connectionStatus !== "connected" || ["dead", "autorestarting"].includes(kernel.status);
  }

  /** Their replies may never come, and whatever waits for one would wait for ever. */
  abandonRequests() {
    for (const request of this.waiting.values()) request.reject(new Error(""));
    this.waiting.clear();
  }

  watch() {
    const now = performance.now();
    const isSilent = this.unansweredSince !== null && now - this.unansweredSince > LONGEST_SILENCE_MS;
    if (!this.stopped && (isSilent || this.isCutOff)) {
      this.stopped = true;
      this.listener.onStopped();
    }
    if (this.isCutOff) this.abandonRequests();
    // After a stop, a request may have been lost, so it keeps asking, though less often.
    const interval = this.unansweredSince === null ? STATUS_INTERVAL_MS : LONGEST_SILENCE_MS;
    if (now - this.lastStatusAt < interval || this.isCutOff) return;
    this.lastStatusAt = now;
    this.unansweredSince ??= now;
    const args = this.listener.statusArguments();
    this.request("status", args).then(
      (status) => this.listener.onStatus(status, args),
      () => {}, // the next request that the user makes reports the error
    );
  }
}
