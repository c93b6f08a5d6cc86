// What people write around a table's rows: units below the header, and a total or footnotes at the end. Each would
// pass for a row, and turn its columns into text.
import { NO_VALUE } from "./cells.ts";
import type { TableRecord } from "./records.ts";

const TOTAL = /^(grand |sub)?(totals?|sum):?$/i;
const UNIT = /^[^\d]{1,16}$/;
const NUMBER_WORD = /^-?(nan|inf(inity)?)$/i;
/** A mark that starts a remark, a label such as "Source:", or more words than a name has. */
const PROSE = /^[#*]|\p{L}:|\S\s+\S+\s+\S/u;
/** More lines than this are rows, however they look. */
const MAX_FOOTNOTES = 20;

const isEmpty = (cell: string): boolean => cell.trim() === "";

/**
 * Returns whether a row that starts with this cell could be taken for a total or, somewhere below an empty row, a
 * footnote.
 */
export function mayBeMargin(cell: string, followsGap: boolean): boolean {
  return TOTAL.test(cell.trim()) || (followsGap && PROSE.test(cell));
}

/** Returns true for a row of "Total" and then only sums and gaps. */
function isTotal({ cells: [label, ...rest] }: TableRecord): boolean {
  return TOTAL.test(label.trim()) && rest.includes("") && rest.every((cell) => /^[-\d.,\s]*$/.test(cell));
}

const hasNoValue = (cell: string): boolean => isEmpty(cell) || NO_VALUE.test(cell.trim());

function mayBeUnits({ cells }: TableRecord): boolean {
  const texts = cells.filter((cell) => !hasNoValue(cell)).map((cell) => cell.trim());
  return texts.length > 0 && texts.every((text) => UNIT.test(text) && !NUMBER_WORD.test(text));
}

/** Passes on the rows, and holds back what may be a margin until the end of the file tells. */
export class Margins {
  /** For each line that is not a row, this has the reason. */
  readonly faults = new Map<number, string>();
  /** The line from which on there are only footnotes. */
  footnotesLine = Number.POSITIVE_INFINITY;
  private isFirst = true;
  private lastFollowedGap = false;
  private units: TableRecord | undefined;
  private last: TableRecord | undefined;
  private footnotes: TableRecord[] = [];

  constructor(
    private readonly width: number,
    private readonly isSound: (record: TableRecord) => boolean,
    private readonly onRow: (record: TableRecord) => void,
  ) {}

  add(record: TableRecord, followsGap: boolean): void {
    const { isFirst, footnotes } = this;
    // Where a gap follows every row, it does not end the table.
    const standsApart = followsGap && !this.lastFollowedGap;
    this.isFirst = false;
    this.lastFollowedGap = followsGap;
    if (isFirst && this.width > 1 && this.isSound(record) && mayBeUnits(record)) {
      this.units = record;
    } else if (!isFirst && (standsApart || footnotes.length > 0) && this.mayBeFootnote(record)) {
      footnotes.push(record);
    } else {
      if (footnotes.length > 0) for (const held of footnotes.splice(0)) this.pass(held);
      this.pass(record);
    }
  }

  /** Decides about the rows that were held back. `holdsNumbers` judges a column by the rows that were passed on. */
  finish(holdsNumbers: (column: number) => boolean, notes: string[]): void {
    const { units, last, footnotes } = this;
    if (footnotes.length > 0) {
      this.footnotesLine = footnotes[0].line;
      notes.push(`The table ends above line ${this.footnotesLine}. The notes below it were skipped.`);
    }
    if (last && isTotal(last)) {
      this.faults.set(last.line, "it is the total of the rows above");
    } else if (last) {
      this.onRow(last);
      if (TOTAL.test(last.cells[0].trim())) notes.push(`Line ${last.line} may be a total, but is read as a row.`);
    }
    if (units?.cells.every((cell, column) => hasNoValue(cell) || holdsNumbers(column))) {
      this.faults.set(units.line, "it holds the units of the numbers below; --types COLUMN=string keeps it");
    } else if (units) {
      this.onRow(units);
    }
  }

  private mayBeFootnote({ cells }: TableRecord): boolean {
    if (this.width < 2 || this.footnotes.length === MAX_FOOTNOTES || !PROSE.test(cells[0])) return false;
    // A comma in a sentence has a space after it.
    return cells.slice(1).every((cell) => isEmpty(cell) || (cells.length < this.width && cell[0] === " "));
  }

  /** Each row is passed on one late, as the last may turn out to be a total. */
  private pass(record: TableRecord): void {
    if (!this.isSound(record)) return;
    if (this.last) this.onRow(this.last);
    this.last = record;
  }
}
