// Finds the prepared command for a call straight from the application's objects, so that a repeated call builds no
// command. The first call of a shape builds one as usual, and the command layer prepares it.
import type { Document } from "bson";
import type { Batch } from "../../base/batch.ts";
import { valuesEqual } from "../../base/compare.ts";
import type { Doc } from "../../base/values.ts";
import type { PreparedCommand } from "../../commands/command.ts";
import type { Connection } from "../../commands/connection.ts";
import { CommandRequest } from "../../commands/request.ts";
import { ITEM, LITERAL, type ParameterRule, takesDocument, UPDATE } from "../../query/prepared/parameters.ts";
import { ARRAY, END, OBJECT, ShapeCache, ShapeWalk } from "../../query/prepared/shape-cache.ts";
import type { BSONSerializeOptions } from "./codec/bson-options.ts";
import { toValue } from "./codec/to-value.ts";
import type { CommandKind } from "./session-state.ts";

/** The arguments of one call of a collection's method. */
export interface MethodCall<Options = object> {
  readonly db: string;
  /** A collection's name, or 1 for a pipeline on the database. */
  readonly target: string | 1;
  /** A filter or a pipeline. */
  readonly selection: Document;
  readonly update: Document | undefined;
  readonly options: Options | undefined;
  readonly bson: BSONSerializeOptions;
}

export interface Method<Options = object> {
  /** No other method has it. */
  readonly name: string;
  readonly kind: CommandKind;
  /** Says where the constants of the call's selection are. Without it, the method takes none. */
  readonly selection?: ParameterRule;
  /** The same for its options, which come after the selection in the command. */
  readonly options?: ParameterRule;
  /** Returns the command without its generic fields. The selection must come before the update in it. */
  command(call: MethodCall<Options>): Doc;
}

/** These options become generic fields, or only concern the caller, so they are no part of a shape. */
const GENERIC_OPTIONS = new Set([
  ...["session", "signal", "comment", "maxTimeMS", "timeoutMS", "deadline"],
  ...["readConcern", "writeConcern", "readPreference", "pkFactory"],
]);

type Walk = ShapeWalk<PreparedCommand>;

export class PreparedCalls {
  private readonly shapes = new ShapeCache<PreparedCommand>();

  constructor(private readonly connection: Connection) {}

  request<Options extends object>(
    method: Method<Options>,
    call: MethodCall<Options>,
    documents: Batch | undefined,
  ): CommandRequest {
    const walk = new ShapeWalk(this.shapes);
    const hasShape = walkCall(walk, method, call);
    const known = hasShape ? walk.shape.entry : undefined;
    if (known) return new CommandRequest(known, known, walk.parameters, documents, undefined);
    const request = this.connection.prepare({ db: call.db, body: method.command(call), documents });
    // A getter, or a field that BSON leaves out, can make the command differ from what the walk saw.
    if (hasShape && valuesEqual([...walk.parameters], [...request.parameters])) walk.shape.entry = request.prepared;
    return request;
  }
}

function walkCall<Options extends object>(walk: Walk, method: Method<Options>, call: MethodCall<Options>): boolean {
  const { selection, update, options, bson } = call;
  if (!walk.token(method.name) || !walk.token(call.db) || !walk.token(call.target)) return false;
  if (method.selection && !walkInput(walk, selection, method.selection, bson, 0)) return false;
  if (update !== undefined && !walkInput(walk, update, UPDATE, bson, 0)) return false;
  return options === undefined || walkOptions(walk, options, method.options ?? LITERAL, bson);
}

function walkOptions(walk: Walk, options: unknown, rules: ParameterRule, bson: BSONSerializeOptions): boolean {
  if (!isPlainObject(options) || !walk.token(END)) return false;
  for (const name in options) {
    if (GENERIC_OPTIONS.has(name)) continue;
    const rule = walk.name(name, rules);
    if (!rule || !walkInput(walk, options[name], rule, bson, 0)) return false;
  }
  return true;
}

/** Walks plain objects and arrays as they are, unless `toBSON` would replace them. It converts the rest to values. */
function walkInput(
  walk: Walk,
  input: unknown,
  rule: ParameterRule,
  bson: BSONSerializeOptions,
  depth: number,
): boolean {
  if (typeof input === "object" && input !== null && rule.takes !== "anything") {
    if (Array.isArray(input)) return !("toBSON" in input) && walkItems(walk, input, rule.below(ITEM), bson, depth + 1);
    const hasFields = isPlainObject(input) && (rule.takes === undefined || !takesDocument(firstKey(input)));
    if (hasFields) return !("toBSON" in input) && walkFields(walk, input, rule, bson, depth + 1);
    // A method may read an option without converting it, and so tell an `Int32` from the number that it stands for.
    if (rule === LITERAL && !(input instanceof Date || input instanceof RegExp)) return false;
  }
  if (input === undefined && !walk.token(undefined)) return false;
  const value = toValue(input, bson, depth - 1);
  return value === undefined ? input === undefined && walk.token(END) : walk.value(value, rule);
}

function walkFields(
  walk: Walk,
  fields: Document,
  outer: ParameterRule,
  bson: BSONSerializeOptions,
  depth: number,
): boolean {
  if (!walk.token(OBJECT)) return false;
  for (const name in fields) {
    const rule = walk.name(name, outer);
    if (!rule || name === "_bsontype" || !walkInput(walk, fields[name], rule, bson, depth)) return false;
  }
  return walk.token(END);
}

function walkItems(
  walk: Walk,
  items: readonly unknown[],
  rule: ParameterRule,
  bson: BSONSerializeOptions,
  depth: number,
): boolean {
  if (!walk.token(ARRAY)) return false;
  for (const item of items) if (!walkInput(walk, item ?? null, rule, bson, depth)) return false;
  return walk.token(END);
}

function isPlainObject(input: unknown): input is Document {
  return typeof input === "object" && input !== null && Object.getPrototypeOf(input) === Object.prototype;
}

function firstKey(fields: Document): string | undefined {
  for (const name in fields) return name;
  return undefined;
}
