// The stream of frames from the server, kept open through restarts and outages.

const RETRY_MS = 1500;
// The server sends four frames a second, even empty ones, so silence means a dead connection.
const SILENCE_MS = 10000;

export class Connection {
  #source;
  #timer;
  #query = "";

  // The first frame of a stream holds everything, and later ones what has changed.
  constructor(onFrame, onOutage) {
    this.onFrame = onFrame;
    this.onOutage = onOutage;
    // A browser allows a host only six connections, so hidden tabs give theirs up.
    document.addEventListener("visibilitychange", () => this.#open());
  }

  follow(maturity) {
    this.#query = maturity ? `?${new URLSearchParams({ root: maturity.root, expiry: maturity.expiry })}` : "";
    this.#open();
  }

  #open() {
    this.#close();
    if (document.hidden) return;
    this.#source = new EventSource(`dashboard/frames${this.#query}`);
    this.#source.onmessage = ({ data }) => {
      this.#expectFrame();
      const frame = JSON.parse(data);
      if (Object.keys(frame).length) this.onFrame(frame);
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
