// applyOps: oplog entries from elsewhere, applied one by one as ordinary writes. Applying one twice changes nothing.
import { splitBatch } from "../../base/batch.ts";
import { decode } from "../../base/decode.ts";
import { DatabaseError, fail, hasCode, toDatabaseError } from "../../base/errors.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, doc, firstName, isDoc, type Value } from "../../base/values.ts";
import { BOOKKEEPING_COLLECTIONS } from "../../cluster/config/config-store.ts";
import { checkNamespace, collectionOf, databaseOf } from "../../cluster/config/namespace.ts";
import { applyDiff } from "../../query/update/diff.ts";
import { flag, objects, oneOf, refused, required } from "../arguments.ts";
import { type Call, type CommandRunner, type Commands, command, reply } from "../command.ts";

const AS_THEY_ARE = new Set(["drop", "dropDatabase", "dropIndexes", "collMod", "convertToCapped"]);
const MAX_NESTING = 10;

class Applier {
  /** The caller of `applyOps` has every privilege, so this connection needs no login. */
  readonly connection: CommandRunner;

  constructor(
    private readonly call: Call,
    private readonly bypassDocumentValidation: boolean,
  ) {
    this.connection = call.service.connect({ member: call.operation.client.member });
  }

  async apply(entry: Doc, depth = 0): Promise<void> {
    const [op, ns, o] = ["op", "ns", "o"].map((name) => entry.get(name));
    this.call.operation.checkInterrupt();
    if (op === "n") return;
    if (typeof ns !== "string" || !isDoc(o))
      fail("IllegalOperation", "An operation needs the fields 'op', 'ns' and 'o'");
    // Another cluster's own records say nothing about this one.
    if (BOOKKEEPING_COLLECTIONS.has(op === "c" ? `${databaseOf(ns)}.${o.get("create")}` : ns)) return;
    if (op === "c") return this.applyCommand(databaseOf(ns), o, depth);
    checkNamespace(ns);
    const key = op === "u" ? entry.get("o2") : o;
    const id = isDoc(key) ? key.get("_id") : undefined;
    if (id === undefined) fail("NoSuchKey", `The operation on ${ns} has no _id`);
    const q = doc({ _id: { $eq: id } });
    if (op === "d") return this.write(ns, "delete", { deletes: [{ q, limit: 1 }] });
    if (op !== "i" && op !== "u") fail("BadValue", "An operation's 'op' must be i, u, d, c or n");
    const { router, operation } = this.call;
    const route = router.route(operation, ns);
    if (!(await route.primary.send({ kind: "describeCollection", ns })))
      fail("NamespaceNotFound", `cannot apply an operation to ${ns}: it does not exist`);
    const u = op === "u" && o.has("diff") && o.has("$v") ? await this.updated(ns, q, o.get("diff")) : o;
    const { bypassDocumentValidation } = this;
    if (u) await this.write(ns, "update", { updates: [{ q, u, upsert: op === "i" }], bypassDocumentValidation });
  }

  private async run(db: string, body: Doc): Promise<Reply> {
    return this.call.operation.waitFor(this.connection.run({ db, body }));
  }

  private async write(ns: string, name: string, fields: Parameters<typeof doc>[0]): Promise<void> {
    const { body } = await this.run(
      databaseOf(ns),
      doc({ [name]: collectionOf(ns), ...fields, writeConcern: { w: 1 } }),
    );
    const [error] = (body.get("writeErrors") ?? []) as Doc[];
    if (error) fail(error.get("code") as number, error.get("errmsg") as string);
  }

  /** Returns the document with the diff applied, or undefined if the document is gone. */
  private async updated(ns: string, filter: Doc, diff: Value | undefined): Promise<Doc | undefined> {
    if (!isDoc(diff)) fail("BadValue", "An update's 'diff' must be a document");
    const query = doc({ find: collectionOf(ns), filter, limit: 1, singleBatch: true, readConcern: { level: "local" } });
    const { cursor } = await this.run(databaseOf(ns), query);
    const [found] = cursor ? splitBatch(cursor.batch) : [];
    return found && applyDiff(decode(found), diff);
  }

  private async applyCommand(db: string, o: Doc, depth: number): Promise<void> {
    const name = firstName(o) ?? "";
    if (name === "applyOps") {
      if (depth >= MAX_NESTING) fail("FailedToParse", "Too many nested applyOps");
      for (const entry of objects.parse(o.get(name) ?? null, "applyOps", "applyOps") ?? [])
        await this.apply(entry, depth + 1);
      return;
    }
    const body = commandOf(name, o);
    try {
      if (body) await this.run(name === "renameCollection" ? "admin" : db, body);
    } catch (error) {
      if (!hasCode(error, "NamespaceExists", "NamespaceNotFound", "IndexNotFound")) throw error;
    }
  }
}

function commandOf(name: string, o: Doc): Doc | undefined {
  const without = (...names: string[]): Doc => new Map([...o].filter(([field]) => !names.includes(field)));
  if (AS_THEY_ARE.has(name)) return o;
  if (name === "create") return without("idIndex");
  if (name === "createIndexes") return doc({ createIndexes: o.get(name), indexes: [without(name)] });
  if (name === "commitIndexBuild") return doc({ createIndexes: o.get(name), indexes: o.get("indexes") });
  if (name === "startIndexBuild" || name === "abortIndexBuild") return undefined;
  if (name === "renameCollection") return without("stayTemp").set("dropTarget", Boolean(o.get("dropTarget")));
  return fail("CommandNotSupported", `applyOps cannot apply the command '${name}'`);
}

export const applyOpsCommands: Commands = {
  applyOps: command({
    arguments: {
      applyOps: required(objects),
      bypassDocumentValidation: flag,
      allowAtomic: flag,
      alwaysUpsert: refused,
      preCondition: refused,
      oplogApplicationMode: oneOf("ApplyOps"),
    },
    privilege: { action: "applyOps", resource: "cluster" },
    runsOn: "member",
    writes: true,
    async run(call, { applyOps: entries, bypassDocumentValidation = false }) {
      const applier = new Applier(call, bypassDocumentValidation);
      const results: boolean[] = [];
      call.operation.involve(call.router.visibleShards(call.operation)[0]);
      try {
        for (const entry of entries) {
          await applier.apply(entry);
          results.push(true);
        }
        return reply({ applied: results.length, results });
      } catch (thrown) {
        const { code, message } = toDatabaseError(thrown);
        throw new DatabaseError(code, message, {
          info: doc({ applied: results.length + 1, results: [...results, false] }),
        });
      } finally {
        applier.connection.close();
      }
    },
  }),
};
