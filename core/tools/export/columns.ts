// The columns of an exported table. A header names its column's type only where an import would infer another.
import { hasRawBytes } from "../../../bindings/engine/text.ts";
import { type Batch, decodeBatch } from "../../base/batch.ts";
import { valueAt } from "../../base/field-values.ts";
import { toJson } from "../../base/json/lossless.ts";
import type { Reporter } from "../../base/log.ts";
import { type Doc, isDoc, isInt32, type Value } from "../../base/values.ts";
import { readsAsText } from "../readers/inference.ts";
import { isPlainName, PATH } from "../readers/layout.ts";
import { mayBeMargin } from "../readers/margins.ts";
import { anyCell, type CellKind, cellKindOf, guarded, isAwkwardText, plainCell } from "./cells.ts";

/** The most that a spreadsheet opens. More means that the names are data. */
const MAX_COLUMNS = 16_384;

export interface Column {
  readonly header: string;
  /** Returns null for no value. */
  cellOf(document: Doc): string | null;
}

/** A profile records what kinds of value have occurred at one path. */
class ColumnProfile {
  private readonly kinds = new Set<CellKind>();
  private hasWideLong = false;
  private hasEmptyText = false;
  private hasDisguisedText = false;
  private hasPlainText = false;
  /**
   * This is set if a row that starts with the column's text could pass for a total, a footnote or a repeated header.
   */
  mayStartMargin = false;
  /** The surveys of its subdocuments' fields, for as long as each can have a column of its own. */
  fields: Map<string, ColumnProfile> | undefined = new Map();

  /** `name` is the whole path. */
  constructor(readonly name: string) {}

  see(value: Value, { isFirstRow, followsGap }: Position): void {
    this.kinds.add(cellKindOf(value));
    if (typeof value === "bigint") this.hasWideLong ||= !isInt32(Number(value));
    if (typeof value !== "string") return;
    this.hasEmptyText ||= value === "";
    this.mayStartMargin ||= mayBeMargin(value, followsGap) || value.trim() === this.name;
    if (this.hasPlainText) return;
    const isText = readsAsText(this.name, guarded(value));
    this.hasDisguisedText ||= isText === false;
    // Text above numbers may pass for their unit, so the first row proves nothing.
    this.hasPlainText = isText === true && !isFirstRow;
  }

  /** Returns the type that the header must name, if any. */
  get type(): string | undefined {
    const { kinds } = this;
    const isOnly = (...allowed: CellKind[]): boolean => [...kinds].every((kind) => allowed.includes(kind));
    // Whole numbers among doubles or longs come back as those, with the same value.
    if (isOnly("int", "double")) return undefined;
    if (isOnly("int", "long")) return this.hasWideLong ? undefined : "int64";
    if (kinds.size > 1 || kinds.has("awkward")) return "any";
    if (kinds.has("decimal")) return "decimal";
    return this.hasEmptyText || (this.hasDisguisedText && !this.hasPlainText) ? "string" : undefined;
  }
}

interface Position {
  isFirstRow: boolean;
  /** Whether an earlier row had no cell at all. */
  followsGap: boolean;
}

/** Returns whether the name can stand as a part of a path in the header. */
function isPathPart(name: string): boolean {
  return !/^$|^\s|\s$|\.|\(\)$/.test(name) && !isAwkwardText(name);
}

function addFields(
  surveys: Map<string, ColumnProfile>,
  document: Doc,
  position: Position,
  parent?: ColumnProfile,
): void {
  for (const [name, value] of document) {
    let survey = surveys.get(name);
    if (!survey) {
      survey = new ColumnProfile(parent ? `${parent.name}.${name}` : name);
      surveys.set(name, survey);
      const fitsPath = isPathPart(name) && isPlainName(survey.name);
      if (!fitsPath) survey.fields = undefined;
      if (parent && !(fitsPath && PATH.test(survey.name))) parent.fields = undefined;
    }
    if (value === null) continue;
    survey.see(value, position);
    if (survey.fields && isDoc(value) && value.size > 0) addFields(survey.fields, value, position, survey);
    else survey.fields = undefined;
  }
  if (surveys.size > MAX_COLUMNS) throw new Error(`There are over ${MAX_COLUMNS} columns. Choose some with --fields`);
}

interface Source {
  readonly survey: ColumnProfile;
  /** Whether the header must quote the name, so that it is read back as it is. */
  readonly isQuoted: boolean;
  valueIn(document: Doc): Value | undefined;
}

function sourcesOf(surveys: Map<string, ColumnProfile>, parent?: Source): Source[] {
  return [...surveys].flatMap(([name, survey]) => {
    const valueIn = (document: Doc): Value | undefined => {
      const holder = parent ? parent.valueIn(document) : document;
      return isDoc(holder) ? holder.get(name) : undefined;
    };
    const isQuoted = !parent && (!isPlainName(name) || isAwkwardText(name) || PATH.test(name));
    const source = { survey, isQuoted, valueIn };
    return survey.fields?.size ? sourcesOf(survey.fields, source) : [source];
  });
}

function columnOf({ survey, isQuoted, valueIn }: Source, index: number): Column {
  const type = isQuoted || (index === 0 && survey.mayStartMargin) ? "any" : survey.type;
  const name = isQuoted ? toJson(survey.name, false) : guarded(survey.name);
  const cellOf = type === "any" ? anyCell : plainCell;
  return {
    header: type ? `${name}.${type}()` : name,
    cellOf(document): string | null {
      const value = valueIn(document) ?? null;
      return value === null ? null : cellOf(value);
    },
  };
}

/** Reads all documents, and returns a column for each of `paths` or, without them, for each path that occurs. */
export async function findColumns(
  batches: AsyncIterable<Batch>,
  paths: readonly string[] | undefined,
  reporter: Reporter,
): Promise<Column[]> {
  const found = new Map<string, ColumnProfile>();
  const given = paths?.map((path) => ({
    survey: new ColumnProfile(path),
    isQuoted: !isPlainName(path),
    valueIn: (document: Doc) => valueAt(document, path),
  }));
  const position: Position = { isFirstRow: true, followsGap: false };
  const seeGiven = (sources: Source[], document: Doc): Value[] =>
    sources.map(({ survey, valueIn }) => {
      const value = valueIn(document) ?? null;
      if (value !== null) survey.see(value, position);
      return value;
    });
  for await (const batch of batches) {
    for (const document of decodeBatch(batch)) {
      if (!given) addFields(found, document, position);
      const values = given ? seeGiven(given, document) : [...document.values()];
      if (values.every((value) => value === null)) position.followsGap = true;
      else position.isFirstRow = false;
    }
  }
  for (const name of [...found.keys()].filter(hasRawBytes)) {
    reporter.problem("A field was left out, as its name is repeated or is not UTF-8. Export it as JSON or BSON");
    found.delete(name);
  }
  return (given ?? sourcesOf(found)).map(columnOf);
}
