// What has been typed into one study, on its way to the disk.
//
// Each keystroke is sent at once, and also kept in the browser's own storage until the server says that it is on
// the disk. So what was typed just before a reload, or after the server stopped, is sent when the study is resumed.

class Typing {
  /** `onReply` gets the server's answer to each edit. */
  constructor(connection, study, onReply) {
    this.connection = connection;
    this.study = study;
    this.onReply = onReply;
    this.tab = uniqueId();
    this.prefix = `almab/${study}/`;
    this.version = 0;
    this.unsaved = new Map(); // edits by their key
    this.unshown = new Map(); // by cell, the edits that the grids from the server do not hold yet
    for (const edit of this.leftInStorage()) this.track(edit);
    this.sendAgain();
  }

  /** Enter cells, each [sheet, row, column, text]. Edits with the same `key` are one step for Undo. */
  enter(key, cells, revision) {
    this.version = Math.max(this.version + 1, Date.now());
    const edit = { study: this.study, key, version: this.version, tab: this.tab, cells, revision };
    this.track(edit);
    withStorage((storage) => storage.setItem(this.prefix + key, JSON.stringify(edit)));
    this.send(edit);
  }

  track(edit) {
    this.unsaved.set(edit.key, edit);
    for (const [sheet, row, column, text] of edit.cells) {
      this.unshown.set(JSON.stringify([sheet, row, column]), { sheet, row, text, edit });
    }
  }

  async send(edit) {
    const { study, key, version, tab, cells, revision } = edit;
    let reply;
    try {
      reply = await this.connection.request("edit", { study, key, version, tab, cells, revision });
    } catch (error) {
      if (!this.connection.stopped) this.onReply({ saved: false, failure: error.message });
      return; // it stays among the unsaved, to be sent again
    }
    edit.received = true;
    if (reply.saved && this.unsaved.get(edit.key) === edit) {
      this.unsaved.delete(edit.key);
      withStorage((storage) => storage.removeItem(this.prefix + edit.key));
    }
    this.onReply(reply);
  }

  sendAgain() {
    for (const edit of this.unsaved.values()) this.send(edit);
  }

  /** The text of a cell that was typed since the grids came from the server, or undefined. */
  textAt(sheet, row, column) {
    return this.unshown.get(JSON.stringify([sheet, row, column]))?.text;
  }

  lastRowOf(sheet) {
    let last = 0;
    for (const cell of this.unshown.values()) {
      if (cell.sheet === sheet && cell.text) last = Math.max(last, cell.row);
    }
    return last;
  }

  /** Call this before asking for the grids. Call what it returns when they have come: they hold these edits. */
  beforeFetch() {
    const earlier = [...this.unshown];
    return () => {
      for (const [place, cell] of earlier) {
        if (cell.edit.received && this.unshown.get(place) === cell) this.unshown.delete(place);
      }
    };
  }

  leftInStorage() {
    const edits = [];
    withStorage((storage) => {
      for (const name of Object.keys(storage)) {
        if (name.startsWith(this.prefix)) edits.push(JSON.parse(storage.getItem(name)));
      }
    });
    return edits.sort((a, b) => a.version - b.version);
  }
}

/** The browser's storage may be full or switched off. It is only a second net, so the page goes on without it. */
function withStorage(use) {
  try {
    use(localStorage);
  } catch {
    // The edit is still on its way to the server.
  }
}
