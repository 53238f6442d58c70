// Enough of a terminal for firmware, a boot and a shell: text, the cursor and erasing. It has no
// colours, and answers no query, so a guest cannot make it type.

const [COLUMNS, ROWS, SCROLLBACK] = [200, 25, 2000];

// A control sequence; a string such as a window's title; any other escape; a character.
const TOKEN = /\x1b\[([0-?]*)[ -/]*([@-~])|\x1b[\]P^_][^\x07\x1b]*(?:\x07|\x1b\\)|\x1b[ -/]*[0-~]|[^]/gu;
const UNFINISHED = /\x1b(?:\[[ -?]{0,32}|[\]P^_][^\x07\x1b]{0,256}\x1b?|[ -/]{0,4})$/u;

const clamp = (number, low, high) => Math.min(Math.max(number, low), high);

export class Screen {
  #decoder = new TextDecoder();
  #unfinished = "";
  #lines = [[]];
  // The line at the top of the screen. Those before it have scrolled off.
  #top = 0;
  #row = 0;
  #column = 0;

  write(bytes) {
    const text = this.#unfinished + this.#decoder.decode(bytes, { stream: true });
    this.#unfinished = text.match(UNFINISHED)?.[0] ?? "";
    const whole = text.slice(0, text.length - this.#unfinished.length);
    for (const [token, parameters, command] of whole.matchAll(TOKEN)) {
      if (command) this.#command(command, parameters.split(";").map((number) => Number(number) || 0));
      else if (token[0] !== "\x1b") this.#put(token);
    }
    const excess = Math.max(this.#top - SCROLLBACK, 0);
    this.#lines.splice(0, excess);
    this.#top -= excess;
  }

  // The text before the cursor, under it, and after it.
  parts() {
    const text = (cells) => Array.from(cells, (cell) => cell ?? " ").join("");
    const [line, index] = [this.#line(), this.#top + this.#row];
    const before = [...this.#lines.slice(0, index), Array.from({ length: this.#column }, (_, at) => line[at])];
    const after = [line.slice(this.#column + 1), ...this.#lines.slice(index + 1)];
    return [before.map(text).join("\n"), line[this.#column] ?? " ", after.map(text).join("\n")];
  }

  #line() {
    while (this.#lines.length <= this.#top + this.#row) this.#lines.push([]);
    return this.#lines[this.#top + this.#row];
  }

  #move(row, column) {
    [this.#row, this.#column] = [clamp(row, 0, ROWS - 1), clamp(column, 0, COLUMNS - 1)];
  }

  #put(character) {
    if (character === "\r") this.#column = 0;
    else if (character === "\b") this.#move(this.#row, this.#column - 1);
    else if (character === "\t") this.#move(this.#row, (this.#column | 7) + 1);
    else if (character === "\n") {
      if (this.#row === ROWS - 1) this.#top++;
      else this.#row++;
      this.#line();
    } else if (!/\p{Cc}/u.test(character)) {
      if (this.#column === COLUMNS) for (const control of "\r\n") this.#put(control);
      this.#line()[this.#column++] = character;
    }
  }

  #command(name, [first, second = 0]) {
    const [row, column, line, times] = [this.#row, this.#column, this.#line(), first || 1];
    if (name === "A") this.#move(row - times, column);
    else if (name === "B") this.#move(row + times, column);
    else if (name === "C") this.#move(row, column + times);
    else if (name === "D") this.#move(row, column - times);
    else if (name === "G") this.#move(row, times - 1);
    else if (name === "H" || name === "f") this.#move(times - 1, second - 1);
    else if (name === "P") line.splice(column, times);
    else if (name === "@") line.splice(column, 0, ...Array(clamp(times, 0, COLUMNS - line.length)));
    else if (name === "K" && first === 1) line.fill(" ", 0, column + 1);
    else if (name === "K" || (name === "J" && first === 0)) line.length = first ? 0 : Math.min(line.length, column);
    if (name === "J" && first === 0) this.#lines.length = this.#top + row + 1;
    // A cleared screen scrolls off, since it may hold what a reader is looking for.
    if (name === "J" && first === 2) {
      while (this.#lines.length > this.#top && !this.#lines.at(-1).length) this.#lines.pop();
      this.#top = this.#lines.length;
    }
  }
}
