// Applies a projection to a document's bytes: generated code computes the values, and an editor puts them in place.
import { BsonWriter } from "../../base/encode.ts";
import { decoded, elementsOrDecoded, FieldName, rawDocument } from "../../base/raw.ts";
import type { Doc, RawValue, Value } from "../../base/values.ts";
import { holdsPlaceholders } from "../annotations.ts";
import { keepsPlace, type QueryContext } from "../context.ts";
import { dependenciesOf } from "../expression/analysis.ts";
import { generateProgram } from "../expression/generated/program.ts";
import type { Result } from "../expression/operands.ts";
import { splitPath } from "../paths.ts";
import type { BytesChange } from "../rows/rows.ts";
import { abandon } from "../slicing.ts";
import { DocumentEditor } from "./editor.ts";
import type { ProjectedField, ProjectionTree } from "./parse.ts";

/** A change to one top-level field, which is made after the rest of the projection. */
export interface Finish {
  readonly name: string;
  /** True if it looks into no element of the field's array, so that those may be lazy. */
  readonly movesElements: boolean;
  change(value: Value, original: Doc | RawValue): Value;
}

/** Returns the value of an `$elemMatch` field. */
export type ElementMatch = (root: Doc | RawValue) => Result;

/** The parts of a find's projection that read raw documents as they do decoded ones. */
export interface FindOperators {
  readonly elementMatches: ReadonlyMap<ProjectedField, ElementMatch>;
  readonly finishes: readonly Finish[];
}

const scratch = new BsonWriter();

/** Returns undefined if only decoded documents will do. */
export function projectionOnBytes(
  projection: ProjectionTree,
  context: QueryContext,
  { elementMatches, finishes }: FindOperators,
): BytesChange | undefined {
  const { kind, fields } = projection;
  if (fields.some((field) => needsDocuments(field, projection, context))) return undefined;
  const computed = fields.filter((field) => field.kind === "compute");
  const expressions = computed.map(({ expression }) => expression);
  const isLazy = expressions.map(() => true);
  const program = computed.length > 0 ? generateProgram(expressions, context, isLazy) : () => {};
  if (!program) return undefined;
  const editor = editorOf(projection, [...computed, ...elementMatches.keys()]);
  const matches = [...elementMatches.values()];
  const keepsPlaces = computed.map(({ path }) => keepsPlace(context, path.slice(path.lastIndexOf(".") + 1)));
  const values: Result[] = [];
  const project: BytesChange = (writer, bytes, at) => {
    program(bytes, at, values);
    for (let i = 0; i < matches.length; i++) values[computed.length + i] = matches[i](rawDocument(bytes, at));
    for (let i = 0; context.placeholders && i < computed.length; i++) {
      if (values[i] === undefined ? keepsPlaces[i] : holdsPlaceholders(values[i])) abandon();
    }
    editor.write(writer, bytes, at, values);
    // A compiled stage is kept, and a raw value would keep its whole batch.
    for (let i = 0; i < values.length; i++) values[i] = undefined;
  };
  if (finishes.length === 0) return project;
  const onlyFinishes = kind === "exclude" && fields.length === finishes.length;
  return finishing(onlyFinishes ? undefined : project, finishes);
}

/** Bytes have no placeholders (annotations.ts), and a value is computed only once, however many elements get it. */
function needsDocuments(field: ProjectedField, { kind, fields }: ProjectionTree, context: QueryContext): boolean {
  const parts = splitPath(field.path);
  if (field.kind === "compute") return parts.length > 1 && dependenciesOf(field.expression).isVolatile;
  if (kind !== "include") return context.placeholders === "all" && parts.some((name) => keepsPlace(context, name));
  const mayLeave = context.placeholders === "computed" && fields.some((each) => each.kind === "compute");
  return mayLeave && parts.slice(0, -1).some((name) => keepsPlace(context, name));
}

/** `valued` are the fields that get values, in the order of those. */
function editorOf({ kind, fields }: ProjectionTree, valued: readonly ProjectedField[]): DocumentEditor {
  const editor = new DocumentEditor(kind === "include" ? "include" : "amend");
  for (const field of fields) {
    const slot = valued.indexOf(field);
    if (slot >= 0) editor.set(splitPath(field.path), slot);
    else if (kind === "include" || field.kind === "drop") editor.name(splitPath(field.path));
  }
  return editor;
}

function finishing(project: BytesChange | undefined, finishes: readonly Finish[]): BytesChange {
  const names = [...new Set(finishes.map(({ name }) => name))].map((name) => new FieldName(name));
  const editor = new DocumentEditor("put");
  for (const { text } of names) editor.set([text]);
  return (writer, bytes, at) => {
    project?.(scratch.reset(), bytes, at);
    const original = rawDocument(bytes, at);
    const projected = project ? rawDocument(scratch.bytes) : original;
    const values = names.map((field) => {
      let value = field.in(projected);
      for (const { name, movesElements, change } of finishes) {
        if (name !== field.text || value === undefined) continue;
        value = change(movesElements ? elementsOrDecoded(value) : decoded(value), original);
      }
      return value;
    });
    editor.write(writer, projected.bytes, projected.at, values);
  };
}
