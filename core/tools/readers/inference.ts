// A column's type is the narrowest that all of its cells fit.
import { isInt32 } from "../../base/values.ts";
import {
  asGiven,
  type CellFormat,
  keepsText,
  NO_VALUE,
  plainNumber,
  readBool,
  readJsonCell,
  readLong,
  readObjectId,
  SMALL_INTEGER,
  WITH_SHORT_YEAR,
  WITH_UNIT,
} from "./cells.ts";
import { readDate } from "./dates.ts";
import type { ColumnType, DateOrder, DecimalMark, ReaderOptions } from "./reader.ts";

/** The ways to read a cell, as bits. */
const AS = { point: 1, comma: 2, dmy: 4, mdy: 8, bool: 16, objectId: 32, json: 64 } as const;
const AS_NUMBER = AS.point | AS.comma;
const AS_DATE = AS.dmy | AS.mdy;
const ANY_WAY = 127;
const NUMBER_TYPES = ["int", "long", "double", "decimal"] as const;
const DOUBLE_DIGITS = 17;
const DECIMAL_DIGITS = 34;
/** Zip codes, phone numbers and the like, which would lose something as numbers. */
const CODE = /^(-?0\d|０[０-９]|\+[\d ]{7,}$)/;
/** IP addresses, phone numbers and part numbers. Among other numbers they are numbers, but not in a column of their own. */
const LOOKALIKE = /^(\d{1,3}(\.\d{3}){3}|\d{3}( \d{3}){2,}|\d+E\d+)$/;
/** After this many cells of text, a column is plainly text and nobody needs telling. */
const PLAINLY_TEXT = 20;

interface Example {
  readonly line: number;
  readonly text: string;
}

/** Returns the place in NUMBER_TYPES of the narrowest type that keeps every digit, or -1. */
function widthOf(plain: string | undefined): number {
  if (plain === undefined) return -1;
  if (/^-?\d+$/.test(plain)) return isInt32(Number(plain) + 0) ? 0 : readLong(plain) === undefined ? -1 : 1;
  const isInRange = !/e/i.test(plain) || Number.isFinite(Number(plain));
  if (plain.length <= DOUBLE_DIGITS) return isInRange ? 2 : -1;
  const digits = plain.replace(/e.*|\D/gi, "").replace(/^0+|0+$/g, "").length;
  return !isInRange || digits > DECIMAL_DIGITS ? -1 : digits > DOUBLE_DIGITS ? 3 : 2;
}

export class ColumnSurvey {
  /** The ways that every cell so far can be read. */
  private ways: number;
  private readonly allowed: number;
  private readonly widths = { point: 0, comma: 0 };
  private hasWideInteger = false;
  private typedCells = 0;
  private textCells = 0;
  private lookalikes = 0;
  private readonly given: ColumnType | undefined;
  private firstText: Example | undefined;
  private firstBlank: Example | undefined;
  /** The first cell that reads in two ways, with different values. */
  private ambiguous: Example | undefined;

  constructor(
    private readonly name: string,
    private readonly options: ReaderOptions,
  ) {
    const { decimal, dateOrder } = options;
    const barred = (decimal ? AS_NUMBER ^ AS[decimal] : 0) | (dateOrder ? AS_DATE ^ AS[dateOrder] : 0);
    this.allowed = ANY_WAY ^ barred;
    this.ways = this.allowed;
    this.given = options.types?.get(name);
  }

  see(cell: string, line: number): void {
    if (this.textCells >= PLAINLY_TEXT || keepsText(this.given)) return;
    const text = this.given ? asGiven(cell.trim(), this.given) : cell.trim();
    if (text === "") return;
    const ways = SMALL_INTEGER.test(text) ? AS_NUMBER : this.waysOf(text, line) & this.allowed;
    if (ways === 0 && NO_VALUE.test(text)) {
      this.firstBlank ??= { line, text };
    } else if (ways & this.ways) {
      this.ways &= ways;
      this.typedCells++;
    } else {
      this.firstText ??= { line, text };
      this.textCells++;
    }
  }

  private waysOf(text: string, line: number): number {
    if (text[0] === "[" || text[0] === "{") return readJsonCell(text) === undefined ? 0 : AS.json;
    if (readBool(text) !== undefined) return AS.bool;
    // Bare hex may be any kind of digest, except as an _id.
    if (text.length >= 24 && (text.length > 24 || this.name === "_id") && readObjectId(text)) return AS.objectId;
    return (this.ways & AS_NUMBER && this.numberWays(text, line)) || this.dateWays(text, line);
  }

  private numberWays(text: string, line: number): number {
    if (CODE.test(text)) return 0;
    const [point, comma] = [plainNumber(text, "point"), plainNumber(text, "comma")];
    const [pointWidth, commaWidth] = [widthOf(point), widthOf(comma)];
    this.widths.point = Math.max(this.widths.point, pointWidth);
    this.widths.comma = Math.max(this.widths.comma, commaWidth);
    if (this.lookalikes === this.typedCells && Math.max(pointWidth, commaWidth) >= 0 && LOOKALIKE.test(text))
      this.lookalikes++;
    if (Math.max(pointWidth, commaWidth) === 1) this.hasWideInteger ||= !Number.isSafeInteger(Number(point ?? comma));
    if (point && comma && point !== comma) this.ambiguous ??= { line, text };
    return (pointWidth < 0 ? 0 : AS.point) | (commaWidth < 0 ? 0 : AS.comma);
  }

  private dateWays(text: string, line: number): number {
    if (readDate(text) !== undefined) return AS_DATE;
    const [dmy, mdy] = [readDate(text, "dmy"), readDate(text, "mdy")];
    // Where dates are written with points, the day comes first.
    if (dmy !== undefined && /^\d+\./.test(text) && !this.options.dateOrder) return AS.dmy;
    if (dmy !== undefined && mdy !== undefined && dmy !== mdy) this.ambiguous ??= { line, text };
    return (dmy === undefined ? 0 : AS.dmy) | (mdy === undefined ? 0 : AS.mdy);
  }

  private get isTyped(): boolean {
    return this.typedCells > this.lookalikes && this.textCells === 0;
  }

  /** Returns whether the column's cells are text, or undefined if they are all empty or stand for no value. */
  get isText(): boolean | undefined {
    return this.textCells > 0 || (this.typedCells > 0 ? false : undefined);
  }

  get holdsNumbers(): boolean {
    return this.isTyped && this.typedCells > 1 && (this.ways & AS_NUMBER) !== 0;
  }

  /** Returns the one of the two readings that this column's cells prove, if any. */
  proven<Way extends keyof typeof AS>(first: Way, second: Way): Way | undefined {
    const isTrusted = this.isTyped || (this.typedCells > 0 && this.given !== undefined);
    return isTrusted ? [first, second].find((way) => this.ways === AS[way]) : undefined;
  }

  /** Returns the type of the cells that are not text. */
  private typeOfTyped(decimal: DecimalMark): ColumnType {
    if (this.ways & AS_NUMBER) {
      const type = NUMBER_TYPES[this.widths[decimal]];
      return type === "double" && this.hasWideInteger ? "decimal" : type;
    }
    if (this.ways & AS_DATE) return "date";
    return this.ways === AS.bool ? "bool" : this.ways === AS.json ? "json" : "objectId";
  }

  /** The table's own conventions settle what the column's cells leave open. */
  conclude(table: { decimal?: DecimalMark; dateOrder?: DateOrder }, delimiter: string, notes: string[]): CellFormat {
    const isUsualPoint = delimiter !== ";" && !this.ambiguous?.text.includes(",");
    const decimal = this.proven("point", "comma") ?? table.decimal ?? (isUsualPoint ? "point" : undefined);
    const dateOrder = this.proven("dmy", "mdy") ?? table.dateOrder;
    const { given } = this;
    const type = given ?? (this.isTyped ? this.typeOfTyped(decimal ?? "point") : "string");
    if (this.ambiguous && !decimal && NUMBER_TYPES.some((number) => number === type)) {
      this.refuse(this.ambiguous, "its mark may set off decimals or thousands", "--decimal point or --decimal comma");
    }
    if (this.ambiguous && !dateOrder && type === "date") {
      this.refuse(this.ambiguous, "the day or the month may come first", "--date-order dmy or --date-order mdy");
    }
    if (!given) this.explain(type, notes);
    return { type, decimal: decimal ?? "point", dateOrder: dateOrder ?? "dmy", isGiven: given !== undefined };
  }

  private refuse({ line, text }: Example, cause: string, flags: string): never {
    throw new Error(`Line ${line}: "${text}" in the column "${this.name}" is ambiguous, as ${cause}. Pass ${flags}`);
  }

  private explain(type: ColumnType, notes: string[]): void {
    const { name, firstText, firstBlank } = this;
    if (type !== "string" && firstBlank) {
      notes.push(
        `In the column "${name}", cells such as "${firstBlank.text}" (line ${firstBlank.line}) count as empty.`,
      );
    }
    const likely = firstText && this.likelyType(firstText.text);
    if (likely) {
      const example = `${JSON.stringify(firstText.text.slice(0, 40))} on line ${firstText.line}`;
      notes.push(
        `The column "${name}" is stored as text because of ${example}. --types "${name}=${likely}" converts it.`,
      );
    }
  }

  /** Returns the type that the owner of a column of text may have expected. */
  private likelyType(text: string): ColumnType | undefined {
    if (WITH_UNIT.test(text)) return "double";
    const date = WITH_SHORT_YEAR.test(text) && asGiven(text, "date");
    if (date && (readDate(date, "dmy") ?? readDate(date, "mdy")) !== undefined) return "date";
    return this.typedCells > this.textCells && !CODE.test(text)
      ? this.typeOfTyped(this.ways & AS.point ? "point" : "comma")
      : undefined;
  }
}

/** Returns `isText` of a column that has only this cell. */
export function readsAsText(name: string, cell: string): boolean | undefined {
  const survey = new ColumnSurvey(name, {});
  survey.see(cell, 0);
  return survey.isText;
}

function agreed<T>(findings: (T | undefined)[]): T | undefined {
  const distinct = new Set(findings.filter((finding) => finding !== undefined));
  return distinct.size === 1 ? [...distinct][0] : undefined;
}

export function concludeFormats(
  surveys: readonly ColumnSurvey[],
  delimiter: string,
  options: ReaderOptions,
  notes: string[],
): CellFormat[] {
  const decimal = options.decimal ?? agreed(surveys.map((survey) => survey.proven("point", "comma")));
  const dateOrder = options.dateOrder ?? agreed(surveys.map((survey) => survey.proven("dmy", "mdy")));
  const formats = surveys.map((survey) => survey.conclude({ decimal, dateOrder }, delimiter, notes));
  if (!options.decimal && formats.some((format) => format.decimal === "comma")) {
    notes.push("Numbers were read with decimal commas.");
  }
  return formats;
}
