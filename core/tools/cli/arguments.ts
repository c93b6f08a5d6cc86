// The options that several subcommands take, and the parsers of their values.
import { type Command, InvalidArgumentError, Option } from "commander";
import { messageOf } from "../../base/errors.ts";
import { type Doc, isDoc, type Value } from "../../base/values.ts";
import { parseExtendedJson } from "../readers/json.ts";
import { COLUMN_TYPES, type ColumnType, INPUT_FORMATS } from "../readers/reader.ts";

export function nameList(text: string): string[] {
  const names = text.split(",").map((name) => name.trim());
  if (names.includes("")) throw new InvalidArgumentError("It must be names with commas between them.");
  return names;
}

export function jsonDocument(text: string): Doc {
  let value: Value;
  try {
    value = parseExtendedJson(text);
  } catch (error) {
    throw new InvalidArgumentError(`It is not JSON: ${messageOf(error)}.`);
  }
  if (!isDoc(value)) throw new InvalidArgumentError("It must be a document in { }.");
  return value;
}

/**
 * Returns a parser for `{ "a": 1, "b": "hashed" }`, or for short `a,b:hashed`. `other` is what a field may have besides
 * 1.
 */
export function keyPattern(other: "hashed" | -1): (text: string) => Doc {
  const shortField = (field: string): [string, Value] => {
    const [, name, kind = "1"] = /^(.*?)(?:\s*:\s*([^:]*))?$/s.exec(field) as string[];
    return [name, kind === "hashed" ? kind : Number(kind)];
  };
  return (text) => {
    const pattern = text.trim().startsWith("{") ? jsonDocument(text) : new Map(nameList(text).map(shortField));
    if (pattern.size > 0 && [...pattern.values()].every((kind) => kind === 1 || kind === other)) return pattern;
    throw new InvalidArgumentError(`Each field takes 1 or ${other}, as in a,b:${other}.`);
  };
}

function columnTypes(text: string, earlier?: Map<string, ColumnType>): Map<string, ColumnType> {
  const types = new Map(earlier);
  for (const pair of nameList(text)) {
    const split = pair.lastIndexOf("=");
    const type = COLUMN_TYPES.find((known) => known === pair.slice(split + 1));
    if (split < 1 || !type)
      throw new InvalidArgumentError(`Write COLUMN=TYPE, with one of ${COLUMN_TYPES.join(", ")}.`);
    types.set(pair.slice(0, split), type);
  }
  return types;
}

function delimiter(text: string): string {
  if (text === "tab" || text === "\\t") return "\t";
  if (!/^[^"\r\n]$/.test(text)) throw new InvalidArgumentError('It must be one character, or "tab".');
  return text;
}

/** Adds the options that make up ReadOptions. */
export function addReadOptions(command: Command): Command {
  return command
    .optionsGroup("When the content does not settle it:")
    .addOption(new Option("--format <format>", "the file's format").choices(INPUT_FORMATS))
    .option("--encoding <name>", "the text's encoding, such as windows-1250")
    .option("--records <field>", "the array that holds the documents, in JSON that wraps them")
    .option("--delimiter <character>", "what stands between a table's cells", delimiter)
    .option("--header-line <number>", "the line that names a table's fields", integerOption(1))
    .option("--columns <names>", "the fields of a table without a header", nameList)
    .option("--types <column=type,...>", `column types: ${COLUMN_TYPES.join(", ")}`, columnTypes)
    .addOption(new Option("--decimal <mark>", "the decimal mark").choices(["point", "comma"]))
    .addOption(new Option("--date-order <order>", "how to read 01/02/2024").choices(["dmy", "mdy"]));
}

/** Returns a parser for an option that takes a whole number. */
export function integerOption(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return (text) => {
    const number = /^\d+$/.test(text) ? Number(text) : Number.NaN;
    if (number >= min && number <= max) return number;
    throw new InvalidArgumentError(`It must be a whole number ${range}.`);
  };
}
