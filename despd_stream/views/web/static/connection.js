// The page's requests: the stream of frames, kept open through restarts and outages, and single questions.

const RETRY_MS = 1500;
// The server sends a frame every second, even an empty one, so silence means a dead connection.
const SILENCE_MS = 10000;

export class Connection {
  #source;
  #timer;
  #query = null;

  // `onFrame` is told whether the frame is a stream's first, which holds everything. Later ones hold what has changed.
  constructor(onFrame, onOutage) {
    this.onFrame = onFrame;
    this.onOutage = onOutage;
    // A browser allows a host only six connections, so hidden tabs give theirs up.
    document.addEventListener("visibilitychange", () => this.#open());
  }

  follow({ root, expiry }) {
    const query = root ? `?${new URLSearchParams({ root, expiry })}` : "";
    if (query === this.#query) return;
    this.#query = query;
    this.#open();
  }

  #open() {
    this.#close();
    if (document.hidden) return;
    let isFirst = true;
    this.#source = new EventSource(`dashboard/frames${this.#query}`);
    this.#source.onmessage = ({ data }) => {
      this.#expectFrame();
      this.onFrame(JSON.parse(data), isFirst);
      isFirst = false;
    };
    this.#source.onerror = () => this.#retry("The server cannot be reached");
    this.#source.addEventListener("unavailable", ({ data }) => this.#retry(JSON.parse(data).error));
    this.#expectFrame();
  }

  #expectFrame() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#retry("The server has stopped answering"), SILENCE_MS);
  }

  #retry(cause) {
    this.#close();
    this.#timer = setTimeout(() => this.#open(), RETRY_MS);
    this.onOutage(cause);
  }

  #close() {
    clearTimeout(this.#timer);
    this.#source?.close();
  }
}

// Holds the server's answer to one question, and asks again when the question or its `version` changes.
//
// One request runs at a time, so a quick drag of the slider skips the stops that it has already left.
export class Question {
  #path;
  #onAnswer;
  #asked = "";
  #isBusy = false;
  #subject;
  // The last answer. It stays while the next one about the same subject is on its way, so that nothing flickers.
  answer = null;
  // The parameters that the answer belongs to.
  answered = null;

  constructor(path, onAnswer) {
    [this.#path, this.#onAnswer] = [path, onAnswer];
  }

  ask(subject, parameters, version) {
    if (subject !== this.#subject || !parameters) [this.#subject, this.answer, this.#asked] = [subject, null, ""];
    const question = JSON.stringify([parameters, version]);
    if (parameters && question !== this.#asked && !this.#isBusy) this.#fetch(question, parameters);
  }

  async #fetch(question, parameters) {
    [this.#asked, this.#isBusy] = [question, true];
    const answer = await fetch(`${this.#path}?${new URLSearchParams(parameters)}`)
      .then((response) => response.json())
      .catch(() => ({ error: "The server did not answer." }));
    this.#isBusy = false;
    if (question === this.#asked) [this.answer, this.answered] = [answer, parameters];
    this.#onAnswer();
  }
}
