// Delimited text to rows of cells. General CSV parsers are several times too slow to keep up with the engine, and
// cannot go on after a stray quote.
import { MAX_DOCUMENT_BYTES } from "../../base/values.ts";

export interface TableRecord {
  readonly line: number;
  readonly cells: string[];
  readonly fault?: string;
  /** The columns whose cells are a pair of quotes. */
  readonly quotedEmpty?: ReadonlySet<number>;
}

const LINE_END = /\r\n?|\n/g;
const QUOTE = '"';

export class RecordSplitter {
  private text = "";
  private at = 0;
  private line = 1;
  private isLast = false;

  constructor(private readonly delimiter: string) {}

  /** Yields the records that this text completes. */
  *split(more: string, isLast: boolean): Generator<TableRecord> {
    this.text = this.text.slice(this.at) + more;
    this.at = 0;
    this.isLast = isLast;
    while (this.at < this.text.length) {
      const record = this.next();
      if (!record) break;
      yield record;
    }
    if (this.text.length - this.at > 2 * MAX_DOCUMENT_BYTES) throw new Error(`Line ${this.line} is longer than 32 MB`);
  }

  /** Returns where the line ends, or -1 if the text so far does not say. */
  private lineEnd(from: number): number {
    const { text, isLast } = this;
    LINE_END.lastIndex = from;
    const found = LINE_END.exec(text);
    if (!found) return isLast ? text.length : -1;
    return found.index === text.length - 1 && found[0] === "\r" && !isLast ? -1 : found.index;
  }

  private next(): TableRecord | undefined {
    const end = this.lineEnd(this.at);
    if (end < 0) return undefined;
    const content = this.text.slice(this.at, end);
    return content.includes(QUOTE) ? this.withQuotes(end) : this.finish(end, content.split(this.delimiter));
  }

  private finish(end: number, cells: string[], fault?: string, innerLines = 0, quotedEmpty?: Set<number>): TableRecord {
    const { line } = this;
    this.at = end + (this.text.startsWith("\r\n", end) ? 2 : 1);
    this.line += 1 + innerLines;
    return { line, cells, fault, quotedEmpty };
  }

  private withQuotes(firstEnd: number): TableRecord | undefined {
    const { text, delimiter } = this;
    const cells: string[] = [];
    let end = firstEnd;
    let quotedEmpty: Set<number> | undefined;
    for (let at = this.at; at <= end; at++) {
      const open = this.passSpaces(at);
      if (text[open] === QUOTE) {
        const close = this.closingQuote(open);
        const closeEnd = close < 0 ? -1 : close < end ? end : this.lineEnd(close);
        if (closeEnd < 0 && !this.isLast && text.length - this.at <= MAX_DOCUMENT_BYTES) return undefined;
        const after = this.passSpaces(close + 1);
        if (closeEnd >= 0 && (after === closeEnd || text[after] === delimiter)) {
          if (close === open + 1) quotedEmpty = (quotedEmpty ?? new Set()).add(cells.length);
          cells.push(text.slice(open + 1, close).replaceAll('""', QUOTE));
          at = after;
          end = closeEnd;
          continue;
        }
        // Many programs write TSV with no quoting at all.
        if (delimiter !== "\t")
          return this.finish(firstEnd, [], 'a quote is not closed, or one inside is not doubled ("")');
      }
      const start = at;
      while (at < end && text[at] !== delimiter) at++;
      cells.push(text.slice(start, at));
    }
    const innerLines = end === firstEnd ? 0 : (text.slice(firstEnd, end).match(LINE_END)?.length ?? 0);
    return this.finish(end, cells, undefined, innerLines, quotedEmpty);
  }

  private passSpaces(from: number): number {
    let at = from;
    while (this.text[at] === " " && this.delimiter !== " ") at++;
    return at;
  }

  private closingQuote(open: number): number {
    let at = this.text.indexOf(QUOTE, open + 1);
    while (at >= 0 && this.text[at + 1] === QUOTE) at = this.text.indexOf(QUOTE, at + 2);
    return at;
  }
}
