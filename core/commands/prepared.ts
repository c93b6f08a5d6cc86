// Prepared commands: what is parsed of a command is kept by its shape, so that a later request brings only its constants.
// Both doors come through here. A shard keeps the physical plan under the id that a shape gets here.
import { DatabaseError } from "../base/errors.ts";
import type { Request } from "../base/request.ts";
import { type Doc, firstName, type Value } from "../base/values.ts";
import { checkDatabaseName } from "../cluster/config/namespace.ts";
import { NO_PARAMETERS, type ParameterRule, templateOf } from "../query/prepared/parameters.ts";
import { ShapeCache, ShapeWalk } from "../query/prepared/shape-cache.ts";
import { unknownField } from "./arguments.ts";
import type { CommandTable, PreparedCommand, StatementCache, StatementParser } from "./command.ts";
import { findCommand, isGenericField, namespaceOf } from "./dispatch.ts";
import { CommandRequest } from "./request.ts";

/** Marks a shape whose template does not parse. Its requests are parsed as they come, and so get the exact error. */
const INVALID = Symbol("invalid");

export class PreparedCommands implements StatementCache {
  private readonly commands = new ShapeCache<PreparedCommand | typeof INVALID>();
  private readonly statements = new ShapeCache<unknown>();
  private lastId = 0;

  constructor(private readonly table: CommandTable) {}

  /** Returns the request in its prepared form, if it can have one. It leaves all errors to the request's run. */
  match(request: Request): CommandRequest<PreparedCommand> {
    const { db, body } = request;
    const rule = this.table.get(firstName(body) ?? "")?.command.parameters;
    const walk = rule && walkCommand(new ShapeWalk(this.commands), request, rule);
    if (!rule || !walk) return CommandRequest.unprepared(request);
    walk.shape.entry ??= unlessInvalid(() => this.prepare(db, templateOf(ownFieldsOf(body), rule)));
    if (walk.shape.entry === INVALID) return CommandRequest.unprepared(request);
    return new CommandRequest(walk.shape.entry, walk.shape.entry, walk.parameters, request.documents, body);
  }

  parse<Text extends object, Statement>(
    parser: StatementParser<Text, Statement>,
    ns: string,
    text: Text,
  ): [Statement, readonly Value[]] {
    const walk = new ShapeWalk(this.statements);
    if (walk.token(parser.name) && walk.token(ns) && walkRecord(walk, text, parser.parameters)) {
      walk.shape.entry ??= unlessInvalid(() => parser.parse(recordTemplateOf(text, parser.parameters), ++this.lastId));
      // The walk began with the parser's name, so that parser made the entry.
      if (walk.shape.entry !== INVALID) return [walk.shape.entry as Statement, walk.parameters];
    }
    return [parser.parse(text), NO_PARAMETERS];
  }

  private prepare(db: string, text: Doc): PreparedCommand {
    const name = firstName(text) ?? "";
    const { command, parser, prepare } = findCommand(this.table, name);
    const args = parser.parse(text, name, (field) => field === name || unknownField(name, field));
    const value = text.get(name) ?? null;
    checkDatabaseName(db);
    const ns = namespaceOf(command.privilege.resource, db, value);
    return { db, name, text, args, value, ns, command: prepare(text, args, ++this.lastId) };
  }
}

function walkCommand<Entry>(
  walk: ShapeWalk<Entry>,
  { db, body }: Request,
  rule: ParameterRule,
): ShapeWalk<Entry> | undefined {
  if (!walk.token(db)) return undefined;
  for (const [name, value] of body) if (!isGenericField(name) && !walk.field(name, value, rule)) return undefined;
  return walk;
}

function walkRecord(walk: ShapeWalk<unknown>, record: object, rule: ParameterRule): boolean {
  for (const name in record) {
    const value: Value | undefined = record[name as keyof object];
    if (value !== undefined && !walk.field(name, value, rule)) return false;
  }
  return true;
}

function recordTemplateOf<Text extends object>(record: Text, rule: ParameterRule): Text {
  const given = Object.entries(record).filter(([, value]) => value !== undefined);
  return Object.fromEntries(templateOf(new Map(given), rule)) as Text;
}

function ownFieldsOf(body: Doc): Doc {
  return new Map([...body].filter(([name]) => !isGenericField(name)));
}

function unlessInvalid<T>(parse: () => T): T | typeof INVALID {
  try {
    return parse();
  } catch (error) {
    if (error instanceof DatabaseError) return INVALID;
    throw error;
  }
}
