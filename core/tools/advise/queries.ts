// An application's queries, from a file of filters, commands, profiler entries or log lines.

import { decodeBatch } from "../../base/batch.ts";
import { counted } from "../../base/display/figures.ts";
import { messageOf } from "../../base/errors.ts";
import type { Reporter } from "../../base/log.ts";
import { type Doc, doc, firstName, isDoc, type Value } from "../../base/values.ts";
import { collectionOf } from "../../cluster/config/namespace.ts";
import { boundFilter, type Targeted } from "../../cluster/router/targeting.ts";
import { evaluateVariables } from "../../query/expression/compile.ts";
import type { Condition } from "../../query/filter/condition.ts";
import { parseFilter } from "../../query/filter/parse.ts";
import { optimize } from "../../query/pipeline/optimize.ts";
import { parsePipeline } from "../../query/pipeline/parse.ts";
import { operandOf } from "../../query/pipeline/stage.ts";
import { openDocumentFile } from "../readers/file.ts";

export interface SampleQuery extends Targeted {
  /** The paths that it compares with values, and those of which it asks for a range. */
  readonly equalityPaths: ReadonlySet<string>;
  readonly rangePaths: ReadonlySet<string>;
}

/** For each command, this names the argument that selects its documents. */
const SELECTING_ARGUMENTS = new Map([
  ["find", "filter"],
  ["count", "query"],
  ["distinct", "query"],
  ["findAndModify", "query"],
  ["findandmodify", "query"],
  ["aggregate", "pipeline"],
  ["update", "updates"],
  ["delete", "deletes"],
]);

function queryOf(filter: Value | undefined, command: Doc): SampleQuery {
  if (filter !== undefined && !isDoc(filter)) throw new Error("the filter is not a document");
  const collation = command.get("collation");
  const definitions = command.get("let");
  const selection = {
    query: { filter: parseFilter(filter ?? doc()), collation: isDoc(collation) ? collation : undefined },
    variables: isDoc(definitions) ? evaluateVariables(definitions, {}) : undefined,
  };
  const [equalityPaths, rangePaths] = [new Set<string>(), new Set<string>()];
  const visit = (condition: Condition): void => {
    if (condition.kind === "and" || condition.kind === "or") condition.children.forEach(visit);
    else if (condition.kind === "in") equalityPaths.add(condition.path);
    else if (condition.kind === "regex" && condition.regex.pattern.startsWith("^")) rangePaths.add(condition.path);
    else if (condition.kind === "compare")
      (condition.operator === "$eq" ? equalityPaths : rangePaths).add(condition.path);
  };
  visit(boundFilter(undefined, selection).condition);
  return { ...selection, equalityPaths, rangePaths };
}

function queriesOf(command: Doc): SampleQuery[] {
  // The profiler records an update or a delete a statement at a time.
  if (firstName(command) === "q") return [queryOf(command.get("q"), command)];
  const argument = SELECTING_ARGUMENTS.get(firstName(command) ?? "");
  if (argument === undefined) return [];
  const given = command.get(argument);
  if (argument === "filter" || argument === "query") return [queryOf(given, command)];
  // The command around such statements may be recorded too, without them.
  if (!Array.isArray(given)) return [];
  if (!given.every(isDoc)) throw new Error(`${argument} must hold documents`);
  if (argument !== "pipeline") return given.map((statement) => queryOf(statement.get("q"), statement));
  const [first] = optimize(parsePipeline(given));
  return [queryOf(first?.kind === "match" ? operandOf(first) : undefined, command)];
}

/** Returns the queries of one line, and the collection that they are for, if it says. */
function readEntry(line: Doc): { collection?: string; queries: SampleQuery[] } {
  const isLogLine = line.has("t") && line.has("msg") && line.has("ctx");
  const entry = isLogLine ? line.get("attr") : line;
  if (!isDoc(entry)) return { queries: [] };
  const [ns, command] = [entry.get("ns"), entry.get("command")];
  if (typeof ns === "string" && (isDoc(command) || entry.has("op"))) {
    const named = isDoc(command) ? command.get(firstName(command) ?? "") : undefined;
    const collection = typeof named === "string" ? named : collectionOf(ns);
    return { collection, queries: isDoc(command) ? queriesOf(command) : [] };
  }
  if (isLogLine) return { queries: [] };
  const name = firstName(entry) ?? "";
  const [collection, argument] = [entry.get(name), SELECTING_ARGUMENTS.get(name)];
  const isCommand = entry.has("$db") || name === "find" || (argument !== undefined && entry.has(argument));
  if (isCommand && typeof collection === "string") return { collection, queries: queriesOf(entry) };
  return { queries: [queryOf(entry, doc())] };
}

async function readByCollection(path: string, reporter: Reporter): Promise<Map<string | undefined, SampleQuery[]>> {
  const byCollection = new Map<string | undefined, SampleQuery[]>();
  const file = await openDocumentFile(path);
  try {
    if (file.format === "csv" || file.format === "tsv") throw new Error(`The queries in ${path} must be JSON or BSON`);
    for await (const { documents, lines, bad } of file.rows()) {
      for (const { line, message } of bad) reporter.problem(`${path}, line ${line}: ${message}`);
      for (const [at, entry] of decodeBatch(documents).entries()) {
        try {
          const { collection, queries } = readEntry(entry);
          const list = byCollection.get(collection) ?? [];
          for (const query of queries) list.push(query);
          if (list.length > 0) byCollection.set(collection, list);
        } catch (error) {
          reporter.problem(`${path}, line ${lines[at]}: ${messageOf(error)}`);
        }
      }
    }
    return byCollection;
  } finally {
    await file.close();
  }
}

/**
 * Reads a file of queries. If they are for several collections, it returns only those for the namespace's collection.
 */
export async function readQueries(path: string, namespace: string, reporter: Reporter): Promise<SampleQuery[]> {
  const byCollection = await readByCollection(path, reporter);
  const names = [...byCollection.keys()].filter((name) => name !== undefined);
  const wanted = names.length === 1 ? names[0] : collectionOf(namespace);
  if (names.length > 0 && !names.includes(wanted)) {
    throw new Error(`The queries are for ${names.join(", ")}. Choose with --as DATABASE.COLLECTION`);
  }
  const queries = [...(byCollection.get(undefined) ?? []), ...(byCollection.get(wanted) ?? [])];
  if (queries.length === 0) throw new Error(`There are no queries in ${path}`);
  const others = [...byCollection.values()].flat().length - queries.length;
  if (others > 0) reporter.note(`Left out ${counted(others, "query", "queries")} for other collections.`);
  if (wanted !== collectionOf(namespace)) reporter.note(`The queries name the collection ${wanted}.`);
  return queries;
}
